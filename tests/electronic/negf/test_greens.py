"""Green's functions against reference tables, published data and a quadrature over energy."""

import numpy as np
import pandas as pd
import pytest
from data import public, reference
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad, simpson
from scipy.special import expit

import nmefld_xr as nx
from nmefld_xr.electronic.negf import _greens

U_PER_PS = 6.350780  # one ħ/Å²


def system_of(model):
    return model._at(next(model._points()))


def tensor(results, name):
    return results[name] + 1j * results[f"{name}_imag"]


def assert_close(found, expected, share):
    assert abs(found - expected).max() <= share * abs(np.asarray(expected)).max()


def quadrature(system, x, omega):
    """Force, currents, populations and S_ij(±ω) from self-energies, on panels around each edge."""
    h, vertices = system.hamiltonian(x), system.hamiltonian.gradient(x)
    widths = [lead.coupling(x).conj().T @ lead.coupling(x) for lead in system.leads]
    centres = [*np.linalg.eigvals(h - 0.5j * sum(widths)).real, *(a.mu for a in system.leads)]
    offsets = np.r_[-np.geomspace(3e-4, 1e6, 45), 0, np.geomspace(3e-4, 1e6, 45)]
    edges = np.unique(np.add.outer(np.add.outer(centres, [-omega, 0, omega]), offsets))
    nodes, shares = np.polynomial.legendre.leggauss(5)
    energy = (edges[:-1, None] + np.diff(edges)[:, None] * (nodes + 1) / 2).ravel()
    weight = (np.diff(edges)[:, None] * shares).ravel() / (4 * np.pi)

    def densities(energy):
        e, inverse, gammas, filled = energy[:, None, None], 0, [], []
        for lead, width in zip(system.leads, widths, strict=True):
            shape = 1 / ((e - lead.mu) / lead.bandwidth + 1j)
            inverse = inverse - width / 2 * shape
            gammas.append(width * abs(shape) ** 2)
            filled.append(gammas[-1] * expit((lead.mu - e) / lead.kT))
        green = np.linalg.inv(inverse + e * np.eye(len(h)) - h)
        adjoint = green.conj().swapaxes(1, 2)
        n, spectral = green @ sum(filled) @ adjoint, green @ sum(gammas) @ adjoint
        flows = [f @ spectral - g @ n for f, g in zip(filled, gammas, strict=True)]
        return n, spectral - n, np.einsum("e,aemm->a", weight, flows).real

    n, _, current = densities(energy)
    density = np.einsum("e,emn->mn", weight, n)
    up, down = (
        np.einsum("e,iemn,jenm->ij", weight, vertices[:, None] @ p, vertices[:, None] @ n)
        for p in (densities(energy + omega)[1], densities(energy - omega)[1])
    )
    return {
        "adiabatic_force": -np.einsum("imn,nm->i", vertices, density).real,
        "current": current,
        "population": np.diag(density).real,
        "noise": (up.T + down) / 2,
        "dissipation": (up.T - down) / (2 * omega),
    }


def compare_with_quadrature(system, x, omega, share):
    x = np.atleast_1d(x).astype(float)
    found = _greens.spectra(system, x[None], np.array(omega))
    expected = [quadrature(system, x, each) for each in omega]
    friction = tensor(found, "friction_spectrum")[0]
    dissipation = (friction + friction.conj().swapaxes(1, 2)) / 2
    # The curl of the adiabatic force also does work, which the friction does not count again.
    near = x + 1e-3 * np.vstack([np.eye(len(x)), -np.eye(len(x))])
    slope = np.subtract(*np.split(_greens.spectra(system, near, OMEGA[:1])["adiabatic_force"], 2))
    dissipation -= (slope.T - slope) / 2e-3 / (2j * np.array(omega)[:, None, None])
    assert_close(dissipation, [each["dissipation"] for each in expected], share)
    assert_close(tensor(found, "noise_spectrum")[0], [each["noise"] for each in expected], share)
    for name in ("adiabatic_force", "current", "population"):
        np.testing.assert_allclose(found[name][0], expected[0][name], rtol=share, atol=share * 1e-3)


def random_model(seed, *, bias=True, moving=False, rotate=False):
    """Up to three complex sites and leads, two modes, and any bands and temperatures."""
    rng = np.random.default_rng(seed)
    sites, count = rng.integers(1, 4, size=2)

    def draw(*shape):
        return rng.normal(size=shape) + 1j * rng.normal(size=shape)

    basis = np.linalg.qr(draw(sites, sites))[0]
    basis = basis if rotate else np.eye(sites)
    h = draw(3, sites, sites) * np.array([0.08, 0.02, 0.02])[:, None, None]
    h = basis.conj().T @ (h + h.conj().swapaxes(1, 2)) @ basis
    leads = {}
    for index in range(count):
        v = draw(3, rng.integers(1, 3), sites) @ basis * 0.2
        mu, kT = (rng.uniform(-0.3, 0.3), rng.uniform(0.005, 0.05)) if bias else (0.05, 0.02)
        leads[f"lead{index}"] = nx.Lead(
            coupling=(lambda x, y, v=v: v[0] + 0.1 * (x * v[1] + y * v[2])) if moving else v[0],
            mu=mu,
            kT=kT,
            bandwidth=rng.choice([1.0, 10.0, np.inf]),
        )
    return nx.Model(
        modes=("x", "y"),
        hamiltonian=lambda x, y: h[0] + x * h[1] + y * h[2],
        potential=[nx.harmonic(0.03, mode="x"), nx.harmonic(0.05, mode="y")],
        leads=leads,
    )


seeds = st.integers(0, 10**6)
PLACE, OMEGA = np.array([[0.7, -0.4]]), np.array([0, 0.01, 0.05, 0.2, 0.6])


@pytest.mark.parametrize(("key", "rows"), list(reference("forces").groupby(["delta", "phi"])))
def test_reference_table(key, rows):
    model = nx.donor_acceptor(delta=key[0], phi=key[1])
    forces = nx.electronic_forces(model, x=rows.x.unique(), omega=rows.omega.unique())
    for name in ("friction_spectrum", "noise_spectrum"):
        assert_close(forces[name].values.ravel(), rows[name], 1e-5)
    rows = rows[rows.omega == 0]
    np.testing.assert_allclose(forces.adiabatic_force, rows.adiabatic_force, atol=1e-7)
    np.testing.assert_allclose(forces.current.sel(lead="left"), rows.current, atol=1e-7)


@pytest.mark.parametrize("gamma", [0.005, 0.1, 1.0])
@pytest.mark.parametrize("kT", [0.002, 0.02585, 0.3])
@pytest.mark.parametrize(("delta", "phi", "x"), [(0.1, 0.0, 3.0), (-0.1, 0.7, 8.7)])
def test_narrow_and_broad_levels_at_any_temperature(gamma, kT, delta, phi, x):
    system = system_of(nx.donor_acceptor(delta=delta, phi=phi, gamma=gamma, kT=kT))
    gap = 2 * np.hypot(delta, np.sqrt(2) * 0.01 * x)
    compare_with_quadrature(system, x, [1e-3, 0.03, gap, 0.7], 1e-6)


@given(seeds)
def test_random_models_against_quadrature(seed):
    compare_with_quadrature(system_of(random_model(seed)), PLACE[0], [0.03, 0.25], 1e-4)


@pytest.mark.parametrize("offset", [0, 1e-13, 1e-9, 1e-6, 1e-4])
def test_exceptional_point(offset):
    """Two resonances merge where the hopping is a quarter of the difference of the widths."""
    model = nx.Model(
        hamiltonian=[[0.05, "x"], ["x", 0.05]],
        leads={"a": nx.Lead([0.3, 0], kT=0.02, mu=0.1), "b": nx.Lead([0, 0.1], kT=0.02, mu=0.1)},
        potential=nx.harmonic(0.03),
    )
    system = system_of(model)

    def splitting(x):
        matrix = _greens.Extended.of(system, np.array([[x]])).hamiltonian[0]
        return abs(np.diff(sorted(np.linalg.eigvals(matrix), key=abs)[:2])[0])

    low, high = 0.0499, 0.0501
    for _ in range(80):
        inner = (2 * low + high) / 3, (low + 2 * high) / 3
        low, high = (
            (low, inner[1]) if splitting(inner[0]) < splitting(inner[1]) else (inner[0], high)
        )
    assert splitting(low) < 2e-4
    compare_with_quadrature(system, low + offset, [0.01, 0.1], 2e-5)


def test_exactly_defective_resonances():
    """A level in a band of half width 2Γ merges with the band's own pole."""
    lead = nx.Lead(0.25, kT=0.02, bandwidth=0.5)
    model = nx.Model(hamiltonian="0.02 * x", leads=lead, potential=nx.harmonic(0.03))
    compare_with_quadrature(system_of(model), 0.0, [0.01, 0.1], 1e-6)


@pytest.mark.parametrize("offset", [0, 1e-8, 2e-5, 4e-5])
def test_resonance_on_a_matsubara_pole(offset):
    kT, band = 0.02, 10.0
    gamma = 2 * np.pi * kT * (1 - np.pi * kT / band) * (1 + offset)
    lead = nx.Lead(gamma, kT=kT, bandwidth=band)
    model = nx.Model(hamiltonian="0.02 * x", leads=lead, potential=nx.harmonic(0.03))
    compare_with_quadrature(system_of(model), 0.0, [0.01, 0.1], 1e-6)


@given(seeds, st.booleans())
def test_charge_is_conserved_and_noise_is_semidefinite(seed, moving):
    system = system_of(random_model(seed, moving=moving))
    step = 1e-3 * np.eye(2)
    found = _greens.spectra(system, np.vstack([PLACE, PLACE + step, PLACE - step]), OMEGA)
    assert abs(found["current"].sum(axis=1)).max() < 1e-8
    charge = found["population"].sum(axis=1)
    filling = (charge[1:3] - charge[3:]) / 2e-3
    np.testing.assert_allclose(found["current_response"][0].sum(axis=0), filling, 1e-4, 1e-6)
    levels = np.linalg.eigvalsh(tensor(found, "noise_spectrum"))
    assert levels.min() > -1e-7 * levels.max()


@given(seeds, st.booleans())
def test_fluctuation_dissipation_theorem(seed, moving):
    found = _greens.spectra(system_of(random_model(seed, bias=False, moving=moving)), PLACE, OMEGA)
    friction = tensor(found, "friction_spectrum")[0]
    factor = np.r_[0.04, OMEGA[1:] / np.tanh(OMEGA[1:] / 0.04)][:, None, None]
    expected = factor * (friction + friction.conj().swapaxes(1, 2)) / 2
    assert_close(tensor(found, "noise_spectrum")[0], expected, 1e-6)


@given(seeds, st.booleans())
def test_the_site_basis_does_not_matter(seed, moving):
    one, other = (
        _greens.spectra(system_of(random_model(seed, moving=moving, rotate=rotate)), PLACE, OMEGA)
        for rotate in (False, True)
    )
    for name in ("friction_spectrum", "noise_spectrum"):
        assert_close(tensor(other, name), tensor(one, name), 1e-5)
    for name in ("adiabatic_force", "current", "current_response"):
        np.testing.assert_allclose(other[name], one[name], rtol=1e-5, atol=1e-7)


def test_kernels_transform_into_the_spectra():
    system = system_of(nx.two_mode_junction(phi=0.4, bandwidth=2.0))
    t = np.sinh(np.linspace(0, np.arcsinh(400), 3001))
    kernels, found = _greens.kernels(system, PLACE, t), _greens.spectra(system, PLACE, OMEGA)
    phase = np.exp(-1j * np.outer(OMEGA, t))[..., None, None]
    friction, half = (simpson(phase * kernels[name][0], x=t, axis=1) for name in kernels)
    assert abs(friction[0, 0, 1] - friction[0, 1, 0]) > 0.1 * abs(friction[0]).max()
    assert_close(tensor(found, "friction_spectrum")[0], friction, 1e-5)
    assert_close(tensor(found, "noise_spectrum")[0], half + half.conj().swapaxes(1, 2), 1e-5)


def test_responses_and_antisymmetric_friction_equal_the_hierarchy():
    """The second tier is exact for one-particle quantities."""
    model, grid = nx.two_mode_junction(phi=0.3, kT=0.05), {"x": [2.0], "y": [-1.0]}
    found = nx.electronic_forces(model, x=grid, omega=OMEGA, t=[0]).compute()
    settings = {"solver": "heom", "tier": 2, "poles": 8, "tolerance": 0.5}
    expected = nx.electronic_forces(model, x=grid, omega=OMEGA, t=[0], **settings).compute()
    names = "current_response", "population_response", "friction_spectrum", "friction_spectrum_imag"
    for name in names:
        assert_close(found[name].values, expected[name].values, 1e-3)


def level_with_moving_width(**band):
    lead = nx.Lead("0.4 * exp(-0.5 * x)", kT=0.02, **band)
    return system_of(nx.Model(hamiltonian="0.3 * x - 0.1", leads=lead, potential=nx.harmonic(0.1)))


@pytest.mark.parametrize("band", [{"bandwidth": 5.0}, {"cutoff": 2000.0}])
def test_force_of_a_moving_coupling_is_the_slope_of_the_grand_potential(band):
    (width,) = band.values()

    def grand_potential(x):
        """−kT Σ_n ln |1 − (ε + Σ(iω_n)) / iω_n|² + ε/2, with the far terms as an integral."""
        level, gamma = 0.3 * x - 0.1, 0.4 * np.exp(-0.5 * x)

        def term(w):
            shift = gamma * width / 2 / (w + width) / w
            return np.log1p(shift * (2 + shift) + (level / w) ** 2)

        step = 2 * np.pi * 0.02
        start = np.log(2000 * step)
        far = quad(lambda u: term(np.exp(u)) * np.exp(u), start, 40, epsabs=1e-13, limit=200)[0]
        return level / 2 - 0.02 * (term(step * (np.arange(2000) + 0.5)).sum() + far / step)

    force = _greens.spectra(level_with_moving_width(**band), np.array([[0.2]]), OMEGA[:1])
    expected = (grand_potential(0.199) - grand_potential(0.201)) / 0.002
    share = 1e-5 if "bandwidth" in band else 1e-3  # a cutoff leaves out terms in Γ ln W / W
    assert force["adiabatic_force"].item() == pytest.approx(expected, rel=share)


def test_kernels_of_a_wide_band_use_its_cutoff():
    x, t = np.array([[0.2]]), np.array([0, 0.1, 5])
    wide = _greens.kernels(level_with_moving_width(cutoff=20.0), x, t)
    lorentzian = _greens.kernels(level_with_moving_width(bandwidth=20.0), x, t)
    np.testing.assert_array_equal(wide["correlation"], lorentzian["correlation"])


def test_published_erpenbeck_thoss_friction():
    table = pd.read_csv(public("memory-friction/erpenbeck_thoss.csv"))
    table.columns = ["gamma", "x", "omega", "friction"]
    expected = table.set_index(["gamma", "x", "omega"]).friction.to_xarray()
    model = nx.erpenbeck_thoss(gamma=expected.gamma.values, kT=0.025852)
    forces = nx.electronic_forces(model, x=expected.x.values, omega=expected.omega.values)
    np.testing.assert_allclose(forces.friction_spectrum * U_PER_PS, expected, rtol=1e-3)


def test_published_no_au111_tensor():
    table = pd.read_csv(public("memory-friction/no_au111.csv"))
    table.columns = ["r", "z", "omega", "rr", "rz", "zz"]
    expected = table.set_index(["r", "z", "omega"]).to_xarray()
    grid = {"r": expected.r.values, "z": expected.z.values}
    forces = nx.electronic_forces(nx.no_au111(), x=grid, omega=expected.omega.values)
    friction = forces.friction_spectrum.compute() * U_PER_PS
    for name in expected.data_vars:
        found = friction.sel(mode=name[0], mode_other=name[1])
        np.testing.assert_allclose(found, expected[name], rtol=1e-3)


def test_one_level_on_a_wide_band_has_the_analytic_vertex():
    """|h′ + (Γ′/Γ)(E − h)|² weights the product of the two spectral functions."""
    level, gamma, omega = 0.3 * 0.2 - 0.1, 0.4 * np.exp(-0.1), 0.5
    energy = np.linspace(-1.5, 1.5, 6001)
    low, high = energy - omega / 2, energy + omega / 2
    integrand = (0.3 - 0.5 * (energy - level)) ** 2 * (expit(-low / 0.02) - expit(-high / 0.02))
    for each in (low, high):
        integrand *= gamma / ((each - level) ** 2 + gamma**2 / 4)
    found = _greens.spectra(level_with_moving_width(), np.array([[0.2]]), np.array([omega]))
    expected = simpson(integrand, x=energy) / (4 * np.pi * omega)
    assert found["friction_spectrum"].item() == pytest.approx(expected, rel=2e-5)


def test_a_level_far_from_the_fermi_energy_is_filled():
    lead = nx.Lead(0.1, kT=0.002)
    model = nx.Model(hamiltonian="-1000 * x", leads=lead, potential=nx.harmonic(0.03))
    found = _greens.spectra(system_of(model), np.array([[3.0]]), OMEGA)
    assert found["population"].item() == pytest.approx(1 - 0.1 / (2 * np.pi * 3000), abs=1e-6)

import numpy as np
import pytest
from data import reference
from hypothesis import given, settings
from hypothesis import strategies as st

import nmefld_xr as nx
from nmefld_xr.electronic.heom import _resolvent
from nmefld_xr.electronic.heom._equations import Equations
from nmefld_xr.electronic.heom._solver import check, plan, solve

OMEGA = np.array([0.0, 0.03, 0.1, 0.2, 0.35, 0.6, 1.5])
T = np.array([0.0, 1.0, 5.0, 20.0, 60.0, 1e4])
SPECTRA = ["friction_spectrum", "friction_spectrum_imag", "noise_spectrum"]
STATIC = ["adiabatic_force", "current", "population", "current_response", "population_response"]


def system_of(model):
    return model._at(next(model._points()))


def error(found, expected):
    return np.abs(np.asarray(found) - np.asarray(expected)).max() / np.abs(expected).max().item()


def junction(hamiltonian, left, right, *, phi=0.3, kT=0.05, bandwidth=5.0, **options):
    band = {"kT": kT, "bandwidth": bandwidth}
    return nx.Model(
        hamiltonian=hamiltonian,
        leads={
            "left": nx.Lead(coupling=left, mu=phi / 2, **band),
            "right": nx.Lead(coupling=right, mu=-phi / 2, **band),
        },
        **{"potential": nx.harmonic(0.03)} | options,
    )


def two_modes():
    def hamiltonian(x, y):
        hopping = 0.05 + 0.02 * x + 0.015j * y
        return [[0.1 + 0.01 * y, hopping], [np.conj(hopping), -0.05]]

    return junction(
        hamiltonian,
        lambda x: [0.25 + 0.02 * x, 0.05j],
        [0.0, 0.25],
        modes=("x", "y"),
        potential="0.015 * (x**2 + y**2)",
        mass=1 / 0.03,
    )


FREE = {
    "donor-acceptor": (lambda: nx.donor_acceptor(delta=0.1, phi=0.4), [0.0, 3.0]),
    "wide band": (lambda: nx.anderson_holstein(phi=0.3, bandwidth=np.inf), [-4.0, 1.0]),
    "narrow band": (lambda: nx.anderson_holstein(phi=0.1, bandwidth=np.pi * 0.02585), [-4.0]),
    "moving coupling": (
        lambda: junction("0.1 + 0.02 * x", ["0.3 * exp(-0.1 * x)"], [0.2]),
        [-2.0, 1.0],
    ),
    "Erpenbeck-Thoss": (lambda: nx.erpenbeck_thoss(phi=0.2, bandwidth=10.0), [2.0, 3.3]),
    "two modes": (two_modes, {"x": [1.0], "y": [-2.0]}),
}


@pytest.mark.parametrize("name", FREE)
def test_without_interaction_it_equals_greens_functions(name):
    make, x = FREE[name]
    heom, negf = (
        nx.electronic_forces(make(), x=x, omega=OMEGA, t=T, solver=solver).compute()
        for solver in ("heom", "negf")
    )
    names = [*STATIC, *SPECTRA, "friction", "correlation"]
    for each in names + ["noise_spectrum_imag"] * (name == "two modes"):
        assert error(heom[each], negf[each].values) < 1e-3, each
    assert (heom.truncation_error < 5e-4).all()


def test_tier_two_gets_the_noise_wrong_and_says_so():
    model, grids = nx.donor_acceptor(delta=0.1, phi=0.4), {"x": [3.0], "omega": [0.03], "t": [0]}
    exact = nx.electronic_forces(model, **grids).compute()
    with pytest.warns(nx.ConvergenceWarning, match="tier=2"):
        low = nx.electronic_forces(model, **grids, solver="heom", tier=2, poles=6).compute()
    assert error(low.friction_spectrum, exact.friction_spectrum.values) < 1e-4
    assert (low.noise_spectrum / exact.noise_spectrum).item() == pytest.approx(1.09, abs=0.01)
    assert low.truncation_error.item() > 0.01


@pytest.mark.parametrize("row", range(3))
def test_interacting_reference(row):
    groups = reference("forces_interacting").groupby(["delta", "phi", "interaction", "x"])
    (delta, phi, interaction, x), table = list(groups)[row]
    model = nx.donor_acceptor(delta=delta, phi=phi, interaction=interaction)
    forces = nx.electronic_forces(model, x=[x], omega=table.omega.values, t=[0]).compute()
    assert forces.attrs["forces_solver"] == "heom"
    for name in ("adiabatic_force", "friction_spectrum", "noise_spectrum"):
        assert error(forces[name].squeeze(), table[name].values) < 0.01, name


def interfering():
    return junction(
        lambda x: [[0.1, 0.04j + 0.02 * x], [-0.04j + 0.02 * x, -0.1 + 0.01 * x]],
        [0.3, 0.1j],
        [0.05, 0.3],
        interaction="0.2 + 0.01 * x",
    )


@pytest.mark.parametrize(
    ("make", "tier", "poles"),
    [
        (lambda: nx.donor_acceptor(delta=0.1, phi=0.4, interaction=0.1), 3, 2),
        (interfering, 4, 1),
        (lambda: nx.anderson_holstein(epsilon=-0.1, phi=0.2, interaction=0.3, spin=True), 2, 2),
    ],
)
def test_equals_qutip_at_equal_truncation(make, tier, poles):
    pytest.importorskip("qutip")
    from with_qutip import Forces

    system, x = system_of(make()), np.array([[3.0]])
    truncation = check(system, x, None, tier, poles)
    found, other = solve(system, x, OMEGA, T, truncation), Forces(system, truncation, x[0])
    friction, noise = np.transpose([other.spectra(omega) for omega in OMEGA])
    assert found["adiabatic_force"].item() == pytest.approx(other.mean, rel=1e-6)
    for name, expected in zip(SPECTRA, (friction.real, friction.imag, noise.real), strict=True):
        assert error(found[name].ravel(), expected) < 1e-6, name


@pytest.mark.parametrize("dense", [50, 10_000])
@pytest.mark.parametrize("transpose", [False, True])
def test_resolvent_solves_directly_and_by_iteration(dense, transpose, monkeypatch):
    monkeypatch.setattr(_resolvent, "DENSE", dense)
    system, x = system_of(interfering()), np.array([[1.0]])
    frozen = Equations(system, check(system, x, None, 3, 2)).at(x[0])
    b = np.random.default_rng(0).normal(size=(frozen.matrix.shape[0], 2))
    y = frozen.resolvent(0.2j).solve(b, transpose=transpose)
    matrix = frozen.matrix.T if transpose else frozen.matrix
    assert error(0.2j * y - matrix @ y, b) < 1e-8


def test_a_position_does_not_depend_on_its_batch():
    system, x = system_of(interfering()), np.array([[-2.0], [0.5], [3.0]])
    truncation = check(system, x, None, 2, 3)
    together, alone = (solve(system, each, OMEGA, T, truncation) for each in (x, x[1:2]))
    for name in [*STATIC, *SPECTRA, "friction", "correlation"]:
        np.testing.assert_array_equal(together[name][1], alone[name][0])


def test_the_estimated_error_is_the_real_one():
    system, x = system_of(nx.donor_acceptor(delta=0.1, phi=0.4, interaction=0.1)), np.array([[3.0]])
    truncation, omega = plan(system, x, tolerance=0.02), np.linspace(0, 1, 51)
    found = solve(system, x, omega, T, truncation)
    better = solve(system, x, omega, T, check(system, x, None, 4, 5))
    real = max(error(found[name], better[name]) for name in ("friction_spectrum", "noise_spectrum"))
    assert real / 2 < found["truncation_error"].item() < 0.02
    assert real < 0.02


def test_far_from_resonance_the_slow_spectra_are_right_too():
    model = nx.anderson_holstein(epsilon=1.0, phi=0.05)
    grids = {"x": [0.0], "omega": [0.03], "t": [0.0]}
    heom = nx.electronic_forces(model, **grids, solver="heom", tolerance=0.01).compute()
    exact = nx.electronic_forces(model, **grids).compute()
    for name in ("friction_spectrum", "noise_spectrum"):
        assert error(heom[name], exact[name].values) < 0.05, name


def random_junction(seed, rotation=None, **options):
    rng = np.random.default_rng(seed)
    h, slope, v = rng.normal(size=(3, 2, 2)) + 1j * rng.normal(size=(3, 2, 2))
    h, slope, v = 0.04 * (h + h.conj().T), 0.01 * (slope + slope.conj().T), 0.2 * np.eye(2) + v / 30
    u = np.eye(2) if rotation is None else rotation
    h, slope, v = u.conj().T @ h @ u, u.conj().T @ slope @ u, v @ u
    return system_of(junction(lambda x: h + x * slope, list(v[0]), list(v[1]), **options))


def at_origin(system, tier, poles):
    x = np.zeros((1, 1))
    return solve(system, x, OMEGA, T, check(system, x, None, tier, poles))


SEEDS = st.integers(0, 2**16)


@settings(max_examples=6)
@given(SEEDS, st.floats(0, 0.3), st.floats(0.05, 0.5))
def test_currents_sum_to_zero_and_noise_is_positive(seed, interaction, phi):
    found = at_origin(random_junction(seed, interaction=interaction, phi=phi), 3, 3)
    assert abs(found["current"].sum()) < 1e-9 * np.abs(found["current"]).max()
    assert found["current"][0, 0] > 0
    assert (found["noise_spectrum"] > 0).all()


@settings(max_examples=6)
@given(SEEDS, st.floats(0, 0.3))
def test_fluctuation_dissipation_at_equilibrium(seed, interaction):
    found = at_origin(random_junction(seed, interaction=interaction, phi=0.0), 3, 4)
    factor = np.append(0.1, OMEGA[1:] / np.tanh(OMEGA[1:] / 0.1))
    assert (
        error(found["friction_spectrum"].ravel() * factor, found["noise_spectrum"].ravel()) < 0.01
    )


@settings(max_examples=6)
@given(SEEDS, st.floats(0, np.pi), st.floats(0, np.pi))
def test_the_site_basis_does_not_matter(seed, angle, phase):
    cos, sin = np.cos(angle), np.sin(angle) * np.exp(1j * phase)
    rotation = np.array([[cos, -sin.conjugate()], [sin, cos]])
    one, other = (at_origin(random_junction(seed, each), 3, 2) for each in (None, rotation))
    for name in ("adiabatic_force", "current", *SPECTRA):
        assert error(one[name], other[name]) < 1e-5, name


def test_a_hierarchy_too_large_for_memory_is_refused_at_once():
    chain = 0.1 * (np.eye(9, k=1) + np.eye(9, k=-1))
    ends = np.eye(9)[[0, -1]] / 3
    model = junction(lambda x: chain + 0.01 * x * np.eye(9), *map(list, ends), interaction=0.1)
    with pytest.raises(nx.InputError, match=r"9 sites.*unknowns.*GB.*Reduce tier"):
        nx.electronic_forces(model, x=[0.0], omega=[0.0], t=[0.0], solver="heom")
    with pytest.raises(nx.InputError, match=r"tier=9 and poles=20.*GB"):
        nx.electronic_forces(nx.donor_acceptor(interaction=0.1), x=[0.0], tier=9, poles=20)


@pytest.mark.parametrize(
    "option",
    [{"tier": 0}, {"tier": 2.5}, {"poles": 100}, {"tolerance": 0}, {"tolerance": np.nan}],
    ids=str,
)
def test_bad_settings_are_named(option):
    with pytest.raises(nx.InputError, match=next(iter(option))):
        nx.electronic_forces(nx.donor_acceptor(interaction=0.1), x=[0.0], **option)


def test_a_coupling_that_breaks_the_assumed_charges_is_refused():
    def hamiltonian(x):
        return [[0.1 * x, max(x - 5, 0)], [max(x - 5, 0), 0.0]]

    system = system_of(junction(hamiltonian, [0.3, 0], [0, 0.3], interaction=0.1))
    truncation = check(system, np.zeros((1, 1)))
    with pytest.raises(nx.InputError, match=r"At x = \[6\.\]"):
        solve(system, np.array([[6.0]]), OMEGA, T, truncation)

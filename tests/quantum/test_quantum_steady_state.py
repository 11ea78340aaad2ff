import dask.array as da
import numpy as np
import pytest
import xarray as xr
from data import reference
from hypothesis import given, settings
from hypothesis import strategies as st

import nmefld_xr as nx
from nmefld_xr.electronic.heom._equations import Equations
from nmefld_xr.electronic.heom._truncation import lay_out
from nmefld_xr.quantum import _converge
from nmefld_xr.quantum._basis import Basis, Oscillator
from nmefld_xr.quantum._solve import steady_state

OSCILLATOR = Oscillator(0.0, 0.03, 1 / 0.03)


def fixed(model, size, stretch, tier, poles, noise=False):
    system = model._at(next(model._points()))
    truncation = lay_out(system, np.array([[-5.0], [5.0]]), tier, poles)
    basis = Basis(system, truncation.fock, OSCILLATOR, size, stretch)
    return steady_state(Equations(system, truncation), basis, noise), system, truncation, basis


def lopsided():
    """No parity: an anharmonic well, a complex hopping, and U and a coupling that move."""
    band = {"kT": 0.04, "bandwidth": 3.0}
    return nx.Model(
        hamiltonian=lambda x: [[0.1 + 0.01 * x, 0.03j + 0.02 * x], [0.02 * x - 0.03j, -0.1]],
        interaction="0.1 + 0.01 * x",
        leads={
            "left": nx.Lead(coupling=["0.3 * exp(0.03 * x)", 0.05], mu=-0.1, **band),
            "right": nx.Lead(coupling=[0, 0.3], mu=0.1, **band),
        },
        potential=[nx.harmonic(0.03), "1e-4 * x**3 + 2e-5 * x**4"],
    )


@pytest.mark.parametrize(
    ("make", "size", "tier", "symmetric"),
    [
        (lambda: nx.donor_acceptor(delta=-0.1, phi=0.4, interaction=0.1), 4, 3, True),
        (lambda: nx.donor_acceptor(delta=0.1, phi=0.4), 6, 1, True),
        (lopsided, 4, 2, False),
        (lambda: nx.anderson_holstein(phi=0.2, interaction=0.2, spin=True), 3, 2, False),
    ],
)
def test_equals_qutip_on_a_small_basis(make, size, tier, symmetric):
    pytest.importorskip("qutip")
    import with_qutip

    state, system, truncation, basis = fixed(make(), size, 1.0, tier, 1, noise=True)
    assert (basis.signs is not None) == symmetric
    lowering = np.diag(np.sqrt(np.arange(1, size)), 1)
    nodes, vectors = np.linalg.eigh((lowering + lowering.T) / np.sqrt(2))

    def of_position(function):
        pieces = zip(nodes[:, None], vectors.T, strict=True)
        return sum(np.kron(function(x), np.outer(v, v)) for x, v in pieces)

    one = np.eye(2**system.sites)
    vibration = np.kron(one, 0.03 * (lowering.T @ lowering + np.eye(size) / 2))
    vibration += of_position(lambda x: one * (system.potential(x[None]) - 0.015 * x**2))
    total = vibration + of_position(lambda x: with_qutip.hamiltonian(system, x))

    def generator(leads):
        def operators(lead):
            return of_position(lambda x: with_qutip.channels(system, lead, x)) * (lead in leads)

        return with_qutip.generator(system, truncation, total, operators)

    whole = generator(system.leads)
    rho = with_qutip.factorise(whole, len(total))[1]
    numbers = [np.kron(d.T @ d, np.eye(size)) for d in with_qutip.annihilators(system)]
    first = generator(system.leads[:1])
    current = with_qutip.expect(sum(numbers), first @ rho)
    noise = with_qutip.counted_noise(whole, first, np.diag(sum(numbers)).real)
    np.testing.assert_allclose(state.noise, noise, rtol=1e-5)
    assert state.excitation == pytest.approx(with_qutip.expect(vibration, rho) / 0.03, rel=1e-6)
    assert state.population == pytest.approx([with_qutip.expect(n, rho) for n in numbers], rel=1e-6)
    assert state.current == pytest.approx([current, -current], rel=1e-6)


@pytest.mark.parametrize(
    ("make", "plain", "stretched"),
    [(lambda: nx.donor_acceptor(delta=0.0, phi=0.1), 24, 12), (lopsided, 14, 10)],
)
def test_stretching_the_basis_changes_no_converged_result(make, plain, stretched):
    one = fixed(make(), plain, 1.0, 2, 2)[0]
    other = fixed(make(), stretched, plain / stretched, 2, 2)[0]
    assert other.excitation == pytest.approx(one.excitation, rel=2e-4)
    assert other.current == pytest.approx(one.current, rel=2e-4)


@settings(max_examples=5)
@given(st.floats(-0.15, 0.15), st.floats(0.02, 0.06), st.floats(0, 0.2))
def test_weak_coupling_in_equilibrium_gives_the_bose_distribution(delta, kT, interaction):
    model = nx.donor_acceptor(delta=delta, kT=kT, interaction=interaction, coupling=5e-4)
    thermal = 0.5 / np.tanh(0.015 / kT)
    state = fixed(model, 6, 2 * thermal, 4, 4)[0]
    assert state.excitation == pytest.approx(thermal, rel=0.01)
    assert abs(state.current.sum()) < 1e-10


def test_an_anharmonic_well_in_real_units_reaches_its_thermal_energy():
    depth, steepness, mass, kT = 2.0, 1.5, 2400.0, 0.04
    model = nx.Model(
        hamiltonian="0.05 + 0.02 * (x - 1.2)",
        leads=nx.Lead(0.1, kT=kT),
        potential=nx.morse(depth, steepness, centre=1.2),
        mass=mass,
        length_unit="angstrom",
    )
    frequency = steepness * np.sqrt(2 * depth / mass)
    quanta = frequency * (np.arange(30) + 0.5)
    levels = quanta - quanta**2 / (4 * depth)
    expected = np.average(levels, weights=np.exp(-levels / kT)) / frequency
    result = nx.quantum_steady_state(model, tolerance=2e-3).compute()
    assert result.converged
    assert result.excitation.item() == pytest.approx(expected, rel=2e-3)


def compare_with_the_energy_balance(delta, phi):
    table = reference("steady_state").set_index(["delta", "phi"])
    result = nx.quantum_steady_state(nx.donor_acceptor(delta=delta, phi=phi)).compute()
    assert result.converged
    assert result.excitation.item() == pytest.approx(table.exact[delta, phi], rel=0.1)
    assert result.excitation_error < 0.01 * result.excitation
    return result


def test_a_hot_vibration_converges_with_a_small_basis():
    result = compare_with_the_energy_balance(0.1, 0.4)
    assert result.basis_size <= 24
    assert result.basis_levels > 100


@pytest.mark.long
@pytest.mark.parametrize("delta", [-0.1, 0.0, 0.1])
@pytest.mark.parametrize("phi", [0.0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7])
def test_every_bias_of_the_paper(delta, phi):
    compare_with_the_energy_balance(delta, phi)


@pytest.mark.long
def test_far_from_resonance_no_runaway_is_invented():
    model = nx.anderson_holstein(epsilon=1.0, phi=0.05)
    result = nx.quantum_steady_state(model, tolerance=0.03).compute()
    assert result.converged
    assert result.excitation.item() == pytest.approx(
        float(nx.energy_balance(model).excitation), rel=0.03
    )


def test_sweeps_are_lazy_and_a_selection_computes_only_itself(monkeypatch):
    solved, solve = [], _converge.Problem.solve
    monkeypatch.setattr(_converge.Problem, "solve", lambda self: solved.append(1) or solve(self))
    options = {"basis": 8, "tier": 2, "poles": 2, "tolerance": 0.5}
    result = nx.quantum_steady_state(nx.donor_acceptor(delta=-0.1, phi=[0.1, 0.2, 0.3]), **options)
    assert isinstance(result.excitation.data, da.Array)
    assert result.current.dims == ("phi", "lead")
    assert result.population.dims == ("phi", "site")
    assert not solved
    selected = result.sel(phi=0.2).compute()
    assert len(solved) == 1
    alone = nx.quantum_steady_state(nx.donor_acceptor(delta=-0.1, phi=0.2), **options).compute()
    xr.testing.assert_identical(selected, alone)


def test_a_basis_too_small_is_never_returned_as_converged():
    model = nx.donor_acceptor(delta=0.1, phi=0.7)
    with pytest.warns(nx.ConvergenceWarning, match="basis is too small"):
        result = nx.quantum_steady_state(model, basis=4, tier=2, poles=3).compute()
    assert not result.converged
    assert np.isnan(result.excitation)


def test_a_tier_too_low_is_reported():
    with pytest.warns(nx.ConvergenceWarning, match="from tier=2"):
        result = nx.quantum_steady_state(nx.donor_acceptor(), basis=10, tier=2).compute()
    assert not result.converged
    assert result.tier_error > 0.03


def slope():
    leads = nx.Lead(0.1, kT=0.025)
    return nx.Model(hamiltonian="0.01 * x", leads=leads, potential="exp(-x)", mass=30)


def narrow():
    leads = nx.Lead(0.1, kT=0.025)
    return nx.Model(
        hamiltonian="0.01 * x", leads=leads, potential=nx.harmonic(0.03), limits=(-2, 2)
    )


@pytest.mark.parametrize(
    ("make", "options", "message"),
    [
        (nx.donor_acceptor, {"basis": 2000}, r"basis=2000.*GB.*Reduce basis"),
        (nx.donor_acceptor, {"tier": 9, "poles": 20}, r"tier=9.*GB"),
        (nx.donor_acceptor, {"basis": 2}, "basis must"),
        (nx.donor_acceptor, {"tolerance": -1}, "tolerance must"),
        (lambda: nx.donor_acceptor(coupling=[0.01, 0]), {}, "does not couple"),
        (nx.two_mode_junction, {}, "one mode"),
        (slope, {}, "with a well"),
        (narrow, {}, "limits"),
        (xr.Dataset, {}, "Expected a model"),
    ],
)
def test_bad_input_is_refused_before_any_work(make, options, message):
    with pytest.raises(nx.InputError, match=message):
        nx.quantum_steady_state(make(), **options)


@pytest.mark.long
def test_the_noise_in_equilibrium_is_that_of_the_conductance():
    """Johnson and Nyquist: S = 2 k_BT dI/dV, whatever the vibration does."""
    model = nx.anderson_holstein(epsilon=0.05, coupling=0.02, phi=[0.0, 0.001])
    result = nx.quantum_steady_state(model, basis=8, tier=4, poles=4, tolerance=0.05).compute()
    slope = result.current.isel(lead=0).diff("phi").item() / 0.001
    np.testing.assert_allclose(result.total_noise.sel(phi=0), 2 * 0.02585 * slope, rtol=0.01)
    assert result.fano_factor.sel(phi=0).isnull().all()
    biased = result.sel(phi=0.001)
    np.testing.assert_allclose(biased.fano_factor * abs(biased.current), biased.total_noise)


def test_the_means_do_not_wait_for_the_noise(monkeypatch):
    monkeypatch.setattr("nmefld_xr.quantum._solve._System.noise", None)
    result = nx.quantum_steady_state(nx.anderson_holstein(phi=0.1), tolerance=0.05)
    assert result.drop_vars(n for n in result if "noise" in n or "fano" in n).compute().converged

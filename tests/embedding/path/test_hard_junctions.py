"""Molecules whose memory no balanced truncation over the whole grid can hold."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import nmefld_xr as nx
from nmefld_xr.balance.orbits._floquet import floquet
from nmefld_xr.embedding.path._reduced import Memory
from nmefld_xr.embedding.path._reduction import _reflected

STRICT = pytest.mark.filterwarnings("error::nmefld_xr.ConvergenceWarning")


def wire(h, slope, gamma, bias, frequency, kT):
    leads = {
        name: nx.Lead((gamma * np.eye(len(h))[end]).tolist(), mu=mu, kT=kT, bandwidth=10)
        for name, end, mu in (("left", 0, bias / 2), ("right", -1, -bias / 2))
    }
    return nx.Model(
        hamiltonian=lambda x: h + slope * x, leads=leads, potential=nx.harmonic(frequency)
    )


def chain(sites):
    h, slope = -0.2 * (np.eye(sites, k=1) + np.eye(sites, k=-1)), np.zeros((sites, sites))
    slope[sites // 2 - 1, sites // 2] = slope[sites // 2, sites // 2 - 1] = 0.01
    return wire(h, slope, gamma=0.3, bias=0.1, frequency=0.03, kT=0.025)


def three_sites():
    h = np.array([[0.2, 0.2, 0], [0.2, -0.1, 0.3], [0, 0.3, -0.35]])
    slope = 0.03 * (np.eye(3, k=1) + np.eye(3, k=-1))
    return wire(h, slope, gamma=0.8, bias=0.6, frequency=0.08, kT=0.002)


def cold_and_broad():
    return nx.donor_acceptor(delta=-0.2, phi=0.25, kT="10 K", gamma=0.07, coupling=0.012)


def hubbard():
    return nx.anderson_holstein(epsilon=-0.05, interaction=0.2, spin=True, phi=0.3, gamma=0.025)


@STRICT
@pytest.mark.parametrize(
    ("model", "excitation"),
    [
        (lambda: chain(20), 1.69),
        (three_sites, 2.11),
        (cold_and_broad, 1.00),
        pytest.param(hubbard, 4.74, marks=pytest.mark.long),
    ],
)
def test_the_steady_state_is_that_of_quantum_theory(model, excitation):
    """The Hubbard level's value is the quantum solver's, and the others the golden rule's.

    For three sites its rates are averaged over the motion. At the minimum alone they give 1.92,
    but their ratio falls from 3.5 to 1.3 between 1.5 oscillator lengths to either side of it.
    The quantum theory of fourth order gives 2.12.
    """
    model = model()
    memory = nx.path_memory(model, forces=nx.electronic_forces(model, transport=False))
    result = nx.steady_state(nx.propagate(memory, 256, initial="stationary")).compute()
    allowed = 0.05 * excitation + 3 * float(result.excitation_error)
    assert float(result.excitation) == pytest.approx(excitation, abs=allowed)


@STRICT
@pytest.mark.long
@pytest.mark.parametrize("sites", [20, 100])
def test_trajectories_on_a_long_chain_follow_the_golden_rule(sites):
    result = nx.steady_state(nx.propagate(nx.path_memory(chain(sites)), 512)).compute()
    assert result.reliable
    assert float(result.excitation) == pytest.approx(1.69, rel=0.05)


@settings(max_examples=4)
@given(st.integers(0, 10**6))
def test_any_molecule_has_a_stable_memory_with_the_friction_of_floquet_theory(seed):
    rng = np.random.default_rng(seed)
    sites = rng.integers(4, 7)
    bonds, slope = np.diag(rng.uniform(0.1, 0.3, sites - 1), 1), np.diag(rng.normal(size=sites))
    h = np.diag(rng.uniform(-0.3, 0.3, sites)) + bonds + bonds.T
    model = wire(h, 0.01 * slope, gamma=0.4, bias=0.0, frequency=0.04, kT=0.01)
    memory = nx.path_memory(model, forces=nx.electronic_forces(model, transport=False)).compute()
    assert np.linalg.eigvals(memory.memory_drift.values).real.max() < 0
    balance = nx.energy_balance(memory, amplitude=[1.0, 2.0]).compute()
    exact = [floquet(model._at({}), float(balance.orbit_centre), 0.04, a)[0] for a in (1.0, 2.0)]
    np.testing.assert_allclose(balance.effective_friction, exact, rtol=0.02)


@STRICT
def test_the_error_is_recorded_where_nothing_is_warned_of():
    model, omega = chain(12), [0.03]
    forces = nx.electronic_forces(model, transport=False)
    memory = nx.path_memory(model, forces=forces).compute()
    found = nx.reconstruct(memory, omega=omega).friction_spectrum.squeeze()
    missed = abs(found / forces.friction_spectrum.sel(omega=0.03) - 1)
    well = {"x": slice(-4, 2)}
    assert max(missed.sel(well).max(), memory.friction_vibration_error.sel(well).max()) < 0.02
    assert memory.friction_vibration_error.max() > 0.02
    assert (memory.friction_vibration_error <= missed + 1e-6).all()


def test_a_state_that_is_bound_far_from_the_well_is_filled_and_harmless():
    """At x = −64 the middle bond holds a state whose leak is below rounding."""
    forces = nx.electronic_forces(chain(40), x=[-64.0], omega=[0.0, 0.03], transport=False)
    levels, states = np.linalg.eigh(chain(40)._at({}).hamiltonian(np.array([-64.0])))
    # All but a few per cent of this force come from the bound state, which lies far below μ.
    closed = -2 * 0.01 * (states[19] * states[20].conj()).real[levels < 0].sum()
    assert forces.adiabatic_force.values[0] == pytest.approx(closed, rel=0.01)
    assert (forces.noise_spectrum >= 0).all()


def test_a_hierarchy_that_falls_back_on_the_second_attempt_keeps_its_friction(monkeypatch):
    model = nx.donor_acceptor(delta=-0.1, phi=0.4, interaction=0.2, gamma=0.3, kT=0.01)
    options = {"tier": 2, "poles": 4, "t": [0.0], "transport": False}
    with pytest.warns(nx.ConvergenceWarning, match="tier=2"):
        forces = nx.electronic_forces(model, x=np.linspace(-8, 8, 9), **options).compute()
    monkeypatch.setattr("nmefld_xr.embedding.path._path_memory.everywhere", lambda *_: None)
    memory = nx.path_memory(model, forces=forces).compute()
    found = nx.reconstruct(memory, x=[-2.0, 0.0], omega=[0.03]).friction_spectrum
    np.testing.assert_allclose(found, forces.friction_spectrum.sel(found.indexes), rtol=0.015)
    assert np.linalg.eigvals(memory.memory_drift.values).real.max() < 0


def test_a_repair_mirrors_growing_modes_and_leaves_the_others():
    turn = np.random.default_rng(0).normal(size=(3, 3))
    drift = turn @ np.array([[0.1, 1, 0], [-1, 0.1, 0], [0, 0, -2]]) @ np.linalg.inv(turn)
    repaired = _reflected(Memory(drift[None], np.ones((1, 3, 1)), np.ones((1, 1, 3))), 0.0)
    levels = np.sort_complex(np.linalg.eigvals(repaired.drift[0]).round(9))
    np.testing.assert_allclose(levels, [-2, -0.1 - 1j, -0.1 + 1j])

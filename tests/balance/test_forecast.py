"""The steady state that diffusion among the true orbits gives, against independent values."""

import numpy as np
import pytest
from data import reference
from double_wells import KT, X, boltzmann, double_well
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import nmefld_xr as nx
from nmefld_xr.balance import basins

SLOW_MODE = {"frequency": 0.002, "kT": 0.005, "gamma": 0.025, "bandwidth": np.inf}


def expected(embedding):
    """What `propagate` records before any trajectory runs."""
    run = nx.propagate(embedding, 1, duration=100.0)
    names = [name for name in run.data_vars if name.startswith(("expected", "well", "hopping"))]
    return run[[*names, "mode_frequency"]].compute()


@settings(max_examples=8, derandomize=True, deadline=None, phases=[Phase.generate])
@given(st.floats(0.7, 40), st.floats(-4, 4), st.floats(-0.9, 0.9))
def test_any_friction_gives_boltzmanns_distribution_in_equilibrium(barrier, tilt, ripple):
    found = expected(double_well(barrier, tilt, 1 + ripple * np.sin(3 * X)))
    energy, _ = boltzmann(barrier, tilt)
    assert found.expected_excitation * found.mode_frequency == pytest.approx(energy, rel=0.01)


def test_wells_at_two_temperatures_are_weighed_by_their_rates():
    """With weak damping each well is thermal up to the barrier, where the densities meet."""
    barrier, cold, hot = 12, KT, 1.25 * KT
    # Without friction near the top, an orbit feels only its own well's temperature.
    friction = 0.01 * np.clip(abs(X) - 0.3, 0, None) ** 3
    noise = 2 * friction * np.where(X > 0, hot, cold)
    weights = expected(double_well(barrier, 0, friction, noise=noise)).well_weight
    x = np.linspace(0, 2, 4000)
    depth = barrier * KT * (1 - (x**2 - 1) ** 2)
    left, right = (np.sqrt(kT) * np.exp(depth / kT).sum() for kT in (cold, hot))
    assert weights.where(X > 0).sum() == pytest.approx(right / (left + right), rel=0.02)


@pytest.mark.parametrize(("delta", "phi"), [(0.1, 0.7), (0, 0.1)])
def test_true_orbits_come_within_two_percent_of_the_quantum_solver(delta, phi):
    """On bare harmonic orbits the second point is 5% low."""
    right = reference("quantum_transport").set_index(["delta", "phi"]).excitation[delta, phi]
    found = expected(nx.path_memory(nx.donor_acceptor(delta=delta, phi=phi)))
    assert found.expected_excitation == pytest.approx(right, rel=0.02)


@pytest.mark.parametrize(
    ("epsilon", "coupling", "right", "cold"), [(0.45, 0.03, 110.9, 2.68), (0.3, 0.027, 177.7, 2.85)]
)
def test_the_balance_finds_every_well_of_a_level(epsilon, coupling, right, cold):
    """The right values are Boltzmann's averages over the potential of mean force."""
    model = nx.anderson_holstein(epsilon=epsilon, coupling=coupling, **SLOW_MODE)
    balance = nx.energy_balance(nx.path_memory(model)).compute()
    assert balance.excitation == pytest.approx(right, rel=0.003)
    assert balance.first_well_excitation == pytest.approx(cold, rel=0.02)
    assert balance.reliable
    assert balance.doubt == ""
    assert balance.second_well_amplitude == pytest.approx(2**0.5 * coupling / 0.002, rel=0.06)


def test_shallow_dips_and_plateaus_are_no_wells():
    x, y = np.meshgrid(*[np.linspace(-2, 2, 41)] * 2, indexing="ij")
    rough = np.maximum((x**2 - 1) ** 2 + (y - x / 2) ** 2, 0.05) + 0.04 * np.cos(23 * x + 17 * y)
    drains = basins(rough, 0.2)
    assert len(np.unique(drains)) == 2
    assert len(np.unique(drains[(x > 0.5) & (abs(y - x / 2) < 0.5)])) == 1
    assert len(np.unique(basins(rough, 1.5))) == 1

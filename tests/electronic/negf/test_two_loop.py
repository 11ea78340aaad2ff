"""The heating of fourth order, against the golden rule, Floquet theory and detailed balance."""

import numpy as np
import pytest

import nmefld_xr as nx
from nmefld_xr.balance.orbits import floquet
from nmefld_xr.electronic.negf import spectra, two_loop

FREQUENCY, KT = 0.06, 0.015


def ring(bias, bandwidth):
    """Three sites around a magnetic flux, so that nothing is symmetric."""
    h = np.array([[0.1, 0.08, 0.05j], [0.08, -0.05, 0.12], [-0.05j, 0.12, 0.2]])
    slope = np.array([[0.02, 0.01, 0], [0.01, 0, 0], [0, 0, -0.015]])
    band = {"kT": KT, "bandwidth": bandwidth}
    model = nx.Model(
        hamiltonian=lambda x: h + slope * x,
        potential=nx.harmonic(FREQUENCY),
        leads={
            "left": nx.Lead([0.15, 0, 0], mu=bias / 2, **band),
            "right": nx.Lead([0, 0, 0.1], mu=-bias / 2, **band),
        },
    )
    return model._at(next(iter(model._points())))


@pytest.mark.parametrize("bandwidth", [2.0, np.inf])
def test_the_first_order_is_the_golden_rule(bandwidth):
    system = ring(0.4, bandwidth)
    found = two_loop(system, 0.3, FREQUENCY)
    exact = spectra(system, np.array([[0.3]]), np.array([FREQUENCY]))
    assert found.loss[0] == pytest.approx(exact["friction_spectrum"].item() * FREQUENCY, rel=1e-3)
    assert found.gain[0] == pytest.approx(exact["noise_spectrum"].item() / 2, rel=1e-3)


def test_the_loss_changes_with_the_action_as_on_classical_orbits():
    """A thermal state has ⟨J²⟩ = 2J², which doubles the slope of the friction on an orbit."""
    system, actions = ring(0.4, 10.0), np.array([1e-4, 4e-3])
    rates = [floquet(system, 0.3, FREQUENCY, np.sqrt(2 * action)) for action in actions]
    friction = np.diff(rates, axis=0)[0, 0] / np.ptp(actions)
    found = two_loop(system, 0.3, FREQUENCY)
    assert found.loss[1] == pytest.approx(2 * friction * FREQUENCY, rel=0.01)


def test_the_commutator_restores_detailed_balance():
    found, action = two_loop(ring(0.0, 10.0), 0.3, FREQUENCY), 0.5 / np.tanh(FREQUENCY / 2 / KT)
    terms = (found.gain - found.loss * action) * [1, action, 1]
    assert abs(terms[1]) > 0.002 * found.gain[0]
    assert terms[1] + terms[2] == pytest.approx(0, abs=0.01 * abs(terms[1]))

"""A weakly coupled vibration that the current heats stops only where it sweeps the levels."""

import pytest
from scipy.optimize import brentq

import nmefld_xr as nx
from nmefld_xr.balance.orbits import floquet


def test_the_default_grid_holds_the_limit_cycle_of_a_very_weak_coupling():
    """The electrons feel only λx, so the cycle without exact friction grows as 1/λ."""
    strong = nx.donor_acceptor(delta=0.1, phi=0.7, coupling=0.01)
    system = strong._at(next(iter(strong._points())))
    amplitude = 50 * brentq(lambda a: floquet(system, 0.0, 0.03, a)[0], 12, 20, rtol=1e-3)
    weak = nx.donor_acceptor(delta=0.1, phi=0.7, coupling=0.01 / 50)
    memory = nx.path_memory(weak, forces=nx.electronic_forces(weak, transport=False))
    balance = nx.energy_balance(memory).compute()
    assert balance.reliable
    assert balance.excitation == pytest.approx(amplitude**2 / 2, rel=0.03)

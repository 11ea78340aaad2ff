import numpy as np
import pytest
from data import reference
from hypothesis import given, settings
from hypothesis import strategies as st
from junctions import random_junction

import nmefld_xr as nx
from nmefld_xr.balance.orbits._floquet import floquet


@pytest.mark.parametrize(("delta", "phi"), [(0.1, 0.4), (-0.1, 0.7)])
def test_the_curves_match_the_reference(delta, phi):
    rows = reference("energy_balance").query("delta == @delta and phi == @phi")
    model = nx.donor_acceptor(delta=delta, phi=phi)
    balance = nx.energy_balance(model, amplitude=rows.amplitude.to_numpy()).compute()
    for name in ("friction", "noise"):
        peak = rows[name].abs().max()
        np.testing.assert_allclose(balance[f"effective_{name}"], rows[name], atol=1e-3 * peak)


def test_every_steady_state_matches_the_reference():
    table = reference("steady_state").set_index(["delta", "phi"]).to_xarray()
    balance = nx.energy_balance(nx.donor_acceptor(delta=table.delta.values, phi=table.phi.values))
    balance = balance.compute()
    np.testing.assert_allclose(balance.excitation, table.exact, rtol=1e-3)
    assert balance.reliable.all()
    assert not balance.metastable.any()


@settings(max_examples=10)
@given(st.integers(0, 10**6), st.floats(-5, 5))
def test_a_small_orbit_feels_the_forces_at_its_frequency(seed, centre):
    model = random_junction(seed)
    forces = nx.electronic_forces(model, x=[centre], omega=[0.03]).squeeze(["x", "omega"])
    friction, noise = floquet(model._at({}), centre, 0.03, 1e-3)
    np.testing.assert_allclose(noise, forces.noise_spectrum, rtol=1e-3)
    np.testing.assert_allclose(friction, forces.friction_spectrum, atol=1e-3 * noise / 0.03)


def test_a_cold_narrow_resonance_is_resolved():
    model = nx.donor_acceptor(delta=0.012, phi=0.05, kT=0.002, gamma=0.005)
    forces = nx.electronic_forces(model, x=[0.0], omega=[0.03]).squeeze(["x", "omega"])
    found = floquet(model._at(next(model._points())), 0.0, 0.03, 1e-4)
    np.testing.assert_allclose(found, [forces.friction_spectrum, forces.noise_spectrum], rtol=1e-3)


@pytest.mark.filterwarnings("ignore:.*not reliable")
def test_orbits_stay_within_the_range_of_an_anharmonic_model():
    balance = nx.energy_balance(nx.erpenbeck_thoss()).compute()
    outside = balance.amplitude > balance.orbit_centre - 1.25
    assert outside.any()
    np.testing.assert_array_equal(np.isnan(balance.effective_friction), outside)


def test_too_many_harmonics_are_refused():
    with pytest.raises(nx.InputError, match="harmonics"):
        nx.energy_balance(nx.donor_acceptor(), amplitude=[1e4]).compute()


def test_an_interaction_is_refused():
    with pytest.raises(nx.InputError, match="path_memory"):
        nx.energy_balance(nx.donor_acceptor(interaction=0.1))

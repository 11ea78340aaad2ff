"""Default grids hold every well of the mean force, wherever the electrons put it."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

import nmefld_xr as nx
from nmefld_xr.electronic.survey import visited

SLOW = {"frequency": 0.002, "kT": 0.005, "gamma": 0.025, "bandwidth": np.inf}


@settings(max_examples=10)
@given(st.floats(0.02, 0.4), st.floats(0.3, 1.5), st.sampled_from([-1, 1]))
def test_the_well_of_a_filled_level_is_on_the_grid(coupling, depth, sign):
    """It lies at x = −√2 λ/Ω, and exists while ε is below twice the polaron shift λ²/Ω."""
    epsilon, well = depth * coupling**2 / 0.002, -sign * np.sqrt(2) * coupling / 0.002
    model = nx.anderson_holstein(epsilon=epsilon, coupling=sign * coupling, **SLOW)
    x, room = nx.electronic_forces(model).x.values, 4 * np.sqrt(0.005 / 0.002)
    assert x[0] < min(well, 0) - room
    assert x[-1] > max(well, 0) + room
    low, high = visited(model, model._at(next(model._points())))[1][0]
    assert low < well < high


def test_a_level_that_never_fills_leaves_the_grid_as_it_is():
    model = nx.anderson_holstein(epsilon=20.0, coupling=0.12, **SLOW)
    assert nx.electronic_forces(model).x.values[[0, -1]].tolist() == [-64, 64]


def test_a_well_off_both_axes_is_on_the_grid():
    model = nx.Model(
        hamiltonian="1.2 + 0.06 * x + 0.04 * y",
        modes=("x", "y"),
        potential=[nx.harmonic(0.002, mode="x"), nx.harmonic(0.002, mode="y")],
        leads=nx.Lead(0.1, kT=0.005),
    )
    forces = nx.electronic_forces(model)
    assert forces.x[0] < -0.06 / 0.002 - 8
    assert forces.y[0] < -0.04 / 0.002 - 8


def test_an_attraction_that_fills_both_spins_has_its_well_on_the_grid():
    model = nx.anderson_holstein(epsilon=11.0, coupling=0.07, spin=True, interaction=-6.0, **SLOW)
    assert nx.electronic_forces(model).x[0] < -2 * np.sqrt(2) * 0.07 / 0.002 - 8


def test_the_step_serves_the_stiffest_well():
    """The filled level adds the curvature 0.016 to the bare 0.002, so Ω triples in its well."""
    model = nx.Model(
        hamiltonian="0.008 * (x + 30)**2 - 1.2",
        potential=nx.harmonic(0.002),
        leads=nx.Lead(0.01, kT=0.005),
    )
    assert float(nx.electronic_forces(model).fastest_rate) >= 0.99 * 0.006

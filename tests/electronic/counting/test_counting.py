import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from junctions import random_junction
from scattering_theory import golden_rule, landauer
from scipy.interpolate import CubicSpline
from scipy.special import expit, jv

import nmefld_xr as nx
from nmefld_xr.electronic import heom
from nmefld_xr.electronic.counting._keldysh import by_poles
from nmefld_xr.electronic.counting._tilted import by_hierarchy
from nmefld_xr.schema import COUNTING, INELASTIC


def system_of(model):
    return model._at(next(model._points()))


def three_leads():
    def lead(site, mu, kT):
        return nx.Lead(gamma=[0.1 * (site == 0), 0.2 * (site == 1)], mu=mu, kT=kT, bandwidth=2.0)

    return nx.Model(
        hamiltonian=lambda x: [[0.05 + 0.01 * x, 0.04], [0.04, -0.02]],
        leads={"a": lead(0, 0.1, 0.01), "b": lead(1, -0.1, 0.03), "c": lead(1, 0.02, 0.02)},
        potential=nx.harmonic(0.03),
    )


def merged_resonances():
    """At x = 0 the hopping is a quarter of the widths' difference: an exceptional point."""
    band = {"kT": 0.02, "bandwidth": np.inf}
    return nx.Model(
        hamiltonian=lambda x: [[0.01 * x, 0.025], [0.025, 0.0]],
        leads={
            "left": nx.Lead(gamma=[0.2, 0], mu=0.1, **band),
            "right": nx.Lead(gamma=[0, 0.1], mu=-0.1, **band),
        },
        potential=nx.harmonic(0.03),
    )


def assert_landauer(model, x, tolerance):
    forces = nx.electronic_forces(model, x=[x], omega=[0.0, 0.03], t=[0.0]).isel(x=0)
    current, noise = landauer(system_of(model), x)
    np.testing.assert_allclose(forces.electronic_noise, noise, rtol=tolerance)
    np.testing.assert_allclose(forces.current, current, atol=tolerance * noise.max())


@pytest.mark.parametrize(
    "model",
    [
        nx.donor_acceptor(delta=0.1, phi=0.4),
        nx.anderson_holstein(epsilon=0.05, phi=0.0),
        nx.anderson_holstein(epsilon=0.05, phi=0.3, kT=0.001, spin=True),
        three_leads(),
    ],
)
def test_the_electrons_own_noise_is_that_of_scattering_theory(model):
    assert_landauer(model, 2.0, 1e-7)


def test_resonances_that_merge_keep_the_noise():
    assert_landauer(merged_resonances(), 0.0, 1e-5)


@settings(max_examples=6, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.floats(-5, 5))
def test_the_noise_of_any_junction_is_that_of_scattering_theory(seed, x):
    assert_landauer(random_junction(seed), x, 1e-5)


def test_the_hierarchy_and_the_greens_functions_give_the_same_kernels():
    """Two modes, of which one moves a coupling. Without interactions tier 4 is exact."""
    band = {"kT": 0.04, "bandwidth": 1.0}
    model = nx.Model(
        modes=("x", "y"),
        hamiltonian=[["0.05 + 0.02 * x - 0.01 * y"]],
        leads={
            "left": nx.Lead(gamma=["0.1 * exp(0.1 * y)"], mu=0.1, **band),
            "right": nx.Lead(gamma=[0.05], mu=-0.1, **band),
        },
        potential=[nx.harmonic(0.03, mode="x"), nx.harmonic(0.05, mode="y")],
    )
    system, x = system_of(model), np.array([[0.7, -0.4]])
    modes = np.array([[0.8, -0.3], [0.6, 1.0]]), np.array([0.03, 0.05])

    def everything(electrons):
        return electrons.static(1) | electrons.inelastic(*modes) | electrons.counted(1, *modes)

    exact = by_poles(system, x, everything, 1e-9)
    found = by_hierarchy(system, x, everything, heom.check(system, x, None, 4, 5))
    for name, values in exact.items():
        np.testing.assert_allclose(found[name], values, atol=2e-3 * abs(values).max(), err_msg=name)


def test_in_equilibrium_the_noise_with_interactions_is_that_of_the_conductance():
    model = nx.anderson_holstein(
        epsilon=-0.03, interaction=0.1, spin=True, gamma=0.002, phi=[0, 1e-3]
    )
    forces = nx.electronic_forces(
        model, x=[1.0], omega=[0.0], t=[0.0], tier=2, poles=3, tolerance=0.5
    )
    forces = forces[["current", "electronic_noise"]].isel(x=0, lead=0).compute()
    conductance = float(forces.current.diff("phi")[0]) / 1e-3
    assert float(forces.electronic_noise[0]) == pytest.approx(2 * 0.02585 * conductance, rel=0.01)


def thermal_mean(forces, name, excitation):
    """The full mean of a table in a Gaussian state, for a coupling too weak to soften the well."""
    x, weight = np.polynomial.hermite_e.hermegauss(24)
    squared_speed = excitation * float(forces.mode_frequency) ** 2
    table = forces[name] + forces[f"{name}_commutator"] + squared_speed * forces[f"{name}_path"]
    return weight @ CubicSpline(forces.x, table)(x * np.sqrt(excitation)) / weight.sum()


@pytest.mark.parametrize("phi", [0.03, 0.06, 0.1, 0.14, 0.3])
def test_at_weak_coupling_the_tables_give_the_golden_rule(phi):
    junction = {"frequency": 0.1, "gamma": 0.5, "kT": 0.1 / 12, "coupling": 0.002}
    model = nx.donor_acceptor(delta=0.0, phi=phi, bandwidth=np.inf, **junction)
    forces = nx.electronic_forces(model, x=np.linspace(-12, 12, 25)).compute()
    excitation, current, _ = golden_rule(phi, **junction)
    step = golden_rule(0.14, **junction)[1]
    found = thermal_mean(forces, "current", excitation)
    np.testing.assert_allclose(found, [current, -current], rtol=2e-3, atol=1e-3 * step)


def floquet_current(amplitude, level, slope, gamma, phi, kT, frequency):
    """Tien and Gordon's current through a level on wide bands that swings harmonically."""
    energy, n = np.linspace(-2, 2, 8001), np.arange(-60, 61)[:, None]
    window = expit((phi / 2 - energy) / kT) - expit((-phi / 2 - energy) / kT)
    lines = gamma**2 / ((energy - level - n * frequency) ** 2 + gamma**2)
    weights = jv(n[:, 0], slope * amplitude / frequency) ** 2
    return weights @ np.trapezoid(lines * window, energy) / (2 * np.pi)


@pytest.mark.parametrize("solver", ["negf", "heom"])
def test_the_path_term_holds_on_orbits_too_fast_for_second_order(solver):
    junction = {"gamma": 0.03, "phi": 0.2, "kT": 0.02, "frequency": 0.05}
    model = nx.anderson_holstein(epsilon=0.05, coupling=1e-4, bandwidth=np.inf, **junction)
    slope = 1e-4 * np.sqrt(2)
    settings = {"tier": 2, "poles": 6, "tolerance": 0.5} if solver == "heom" else {}
    grid = np.linspace(-0.4, 0.4, 41) / slope
    forces = nx.electronic_forces(model, x=grid, solver=solver, **settings)
    tables = forces[["current", "current_path"]].isel(lead=0).compute()
    phase = np.pi * (np.arange(200) + 0.5) / 200
    amplitudes, errors = np.linspace(0.01, 0.39, 20), []
    for amplitude in amplitudes / slope:
        x, v = amplitude * np.cos(phase), 0.05 * amplitude * np.sin(phase)
        adiabatic = CubicSpline(grid, tables.current)(x).mean()
        path = (CubicSpline(grid, tables.current_path)(x) * v**2).mean()
        exact = floquet_current(amplitude, 0.05, slope, **junction)
        errors.append([adiabatic / exact - 1, (adiabatic + path) / exact - 1])
    # The exact current wiggles between the orbits that were solved, so an ensemble is the measure.
    for width in (0.03, 0.08, 0.15):
        thermal = amplitudes * np.exp(-((amplitudes / width) ** 2) / 2)
        without, mended = np.average(errors, axis=0, weights=thermal)
        # The lag has 8 harmonics here, and 64 steps get the last of them to a fifth.
        assert abs(mended) < abs(without) / 3


def test_the_tables_can_be_left_out():
    model = nx.donor_acceptor(phi=0.2)
    new = {*INELASTIC, *COUNTING}
    assert new <= set(nx.electronic_forces(model))
    assert not new & set(nx.electronic_forces(model, transport=False))


@pytest.mark.parametrize(
    "model", [nx.erpenbeck_thoss(), nx.anderson_holstein(coupling=0.0, phi=0.1), three_leads()]
)
def test_the_tables_are_finite_and_conserve_charge(model):
    forces = nx.electronic_forces(model)[[*INELASTIC, *COUNTING]].compute()
    assert all(np.isfinite(table).all() for table in forces.values())
    for name in ("current_path", "current_commutator"):  # an orbit's state repeats to 1e-5
        assert abs(forces[name].sum("lead")).max() < 1e-5 * (1e-3 + abs(forces[name]).max())

import dask
import numpy as np
import pytest
import xarray as xr
from data import reference
from hypothesis import given, settings
from hypothesis import strategies as st
from junctions import random_junction

import nmefld_xr as nx
from nmefld_xr.balance.orbits._floquet import floquet
from nmefld_xr.embedding.path._orbitals import Orbitals

JUNCTION = nx.donor_acceptor(delta=0.1, phi=0.4)


def used_states(memory):
    drive = memory.memory_input.transpose("state", ...).values
    return int(np.any(drive.reshape(len(drive), -1), axis=1).sum())


def friction_of(dataset):
    return (dataset.friction_spectrum + 1j * dataset.friction_spectrum_imag).values


@settings(max_examples=15)
@given(st.integers(0, 10**6), st.floats(-10, 10))
def test_the_unreduced_equations_give_the_friction_of_greens_functions(seed, x):
    model, omega = random_junction(seed), np.array([0.0, 0.03, 0.3])
    expected = friction_of(nx.electronic_forces(model, x=[x], omega=omega))[0]
    orbitals = Orbitals(model._at({}), np.array([[x]]), 0.3)
    (drive,), (output,), (right, left) = (
        orbitals.drive,
        orbitals.output,
        orbitals.snapshots(0, omega),
    )
    for found in (output @ right, drive.T @ left):
        np.testing.assert_allclose(found[:, 0, 0], expected, atol=5e-4 * abs(expected).max())
    (matrix,) = orbitals.project(*[np.eye(len(drive))] * 2)
    residual = 1j * omega[1] * right[1] - matrix @ right[1] - drive
    assert abs(residual).max() < 1e-9 * abs(drive).max()
    root = np.sqrt(orbitals.metric)
    weighted = root[:, None] * matrix / root
    assert np.linalg.eigvalsh(weighted + weighted.T).max() < 1e-14 * abs(weighted).max()


@pytest.mark.filterwarnings("ignore::nmefld_xr.ConvergenceWarning")
@settings(max_examples=4)
@given(st.integers(0, 10**6))
def test_the_friction_over_a_cycle_is_that_of_floquet_theory(seed):
    model, amplitude = random_junction(seed), [0.5, 4.0, 12.0]
    memory = nx.path_memory(model, x=np.linspace(-20, 20, 61), tolerance=3e-3, noise_poles=4)
    balance = nx.energy_balance(memory, amplitude=amplitude).compute()
    exact = [floquet(model._at({}), float(balance.orbit_centre), 0.03, a)[0] for a in amplitude]
    np.testing.assert_allclose(balance.effective_friction, exact, atol=0.01 * np.abs(exact).max())


@pytest.mark.parametrize(("delta", "phi"), [(0.1, 0.4), (-0.1, 0.7)])
def test_a_few_stable_states_give_the_reference_friction(delta, phi):
    rows = reference("energy_balance").query("delta == @delta and phi == @phi")
    memory = nx.path_memory(nx.donor_acceptor(delta=delta, phi=phi)).compute()
    balance = nx.energy_balance(memory, amplitude=rows.amplitude.to_numpy()).compute()
    peak = rows.friction.abs().max()
    np.testing.assert_allclose(balance.effective_friction, rows.friction, atol=0.01 * peak)
    assert not balance.metastable
    assert used_states(memory) <= 10
    assert max(memory.friction_error.max(), memory.path_error) <= 0.01
    slowest = -np.linalg.eigvals(memory.memory_drift.values).real.max(axis=-1)
    np.testing.assert_allclose(memory.memory_decay_rate, slowest)
    assert slowest.min() > 0


@pytest.mark.filterwarnings("error")
def test_the_lorentzian_band_is_kept():
    """Its level shift matters where the friction is small: a wide band gives 105."""
    expected = reference("steady_state").query("delta == 0 and phi == 0.7").exact.item()
    memory = nx.path_memory(nx.donor_acceptor(delta=0.0, phi=0.7, bandwidth=[10.0, np.inf]))
    narrow, wide = nx.energy_balance(memory).excitation.values
    assert narrow == pytest.approx(expected, rel=0.03)
    assert wide > 1.15 * narrow


def test_a_tighter_tolerance_takes_more_states_and_is_met():
    forces = nx.electronic_forces(JUNCTION, omega=np.linspace(0, 0.3, 31))
    exact, counts = friction_of(forces), []
    for tolerance in (0.1, 1e-3):
        memory = nx.path_memory(JUNCTION, forces=forces, tolerance=tolerance)
        found = friction_of(nx.reconstruct(memory, omega=forces.omega.values))
        assert abs(found - exact).max() <= 1.1 * tolerance * abs(exact).max()
        counts.append(used_states(memory))
    assert counts[0] < counts[1]


def test_a_weak_friction_in_the_well_survives_beside_a_level_crossing():
    model = nx.erpenbeck_thoss()
    forces = nx.electronic_forces(model)
    omega, well = [float(forces.mode_frequency)], {"x": 1.78, "method": "nearest"}
    exact = forces.friction_spectrum.sel(omega=omega, method="nearest").compute()
    found = nx.reconstruct(nx.path_memory(model, forces=forces), omega=omega).friction_spectrum
    assert exact.sel(**well) < 1e-3 * exact.max()
    np.testing.assert_allclose(found.sel(**well), exact.sel(**well), rtol=0.03)


def test_two_modes_keep_the_whole_tensor():
    model, axis = nx.two_mode_junction(phi=0.3), np.linspace(-12, 12, 9)
    forces = nx.electronic_forces(model, x={"x": axis, "y": axis})
    memory = nx.path_memory(model, forces=forces)
    forces = forces.sel(omega=slice(0.3))
    exact = friction_of(forces)
    found = friction_of(nx.reconstruct(memory, omega=forces.omega.values))
    peak = abs(exact).max()
    assert abs(exact - exact.swapaxes(-1, -2)).max() > 0.1 * peak
    np.testing.assert_allclose(found, exact, atol=0.011 * peak)


@pytest.mark.filterwarnings("error:The path memory")
def test_a_mode_that_is_free_of_the_electrons_changes_nothing():
    axis, omega = np.linspace(-16, 16, 17), [0.03, 0.2]
    model = nx.two_mode_junction(phi=0.4, second_coupling=0.0)
    memory = nx.path_memory(model, x={"x": axis, "y": axis[::4]})
    found = friction_of(nx.reconstruct(memory, omega=omega).sel(y=8.0))
    expected = friction_of(nx.electronic_forces(JUNCTION, x=axis, omega=omega))
    np.testing.assert_allclose(found[..., 0, 0], expected, atol=0.01 * abs(expected).max())
    assert abs(found[..., 1, :]).max() < 1e-9 * abs(expected).max()


@pytest.mark.filterwarnings("ignore:The energy balance")
def test_a_mirrored_half_of_a_well_gives_the_memory_of_the_whole():
    def friction(limits, boundary):
        model = nx.Model(
            hamiltonian="0.1 * cos(pi * x / 10) - 0.05",
            leads=nx.Lead(0.1, kT=0.03),
            potential="0.3 * (1 - cos(pi * x / 10))",
            mass=1 / 0.03,
            limits=limits,
            boundary=boundary,
        )
        memory = nx.path_memory(model, noise_poles=4)
        return nx.energy_balance(memory, amplitude=[1.0, 4.0]).effective_friction.values

    np.testing.assert_allclose(friction((0, 10), "mirror"), friction((-10, 10), "periodic"), 0.02)


@pytest.mark.filterwarnings("ignore:HEOM at tier=2")  # it misses only the noise
def test_the_hierarchy_gives_the_memory_of_greens_functions():
    model = nx.Model(
        hamiltonian="0.05 + 0.01 * x",
        leads={
            "left": nx.Lead("0.1 * (1 + 0.3 * tanh(x / 8))", kT=0.03, mu=0.1, bandwidth=2.0),
            "right": nx.Lead(0.05, kT=0.03, mu=-0.1, bandwidth=2.0),
        },
        potential=nx.harmonic(0.03),
    )
    x, amplitude = np.linspace(-16, 16, 17), [1.0, 12.0]
    forces = nx.electronic_forces(model, x=x, solver="heom", tier=2, poles=6)
    memory = nx.path_memory(model, forces=forces, noise_poles=4)
    balance = nx.energy_balance(memory, amplitude=amplitude).compute()
    exact = [floquet(model._at({}), float(balance.orbit_centre), 0.03, a)[0] for a in amplitude]
    np.testing.assert_allclose(balance.effective_friction, exact, rtol=0.01)


def test_an_interacting_memory_gives_the_reference_friction():
    model = nx.donor_acceptor(delta=0.1, phi=0.4, interaction=0.1)
    rows = reference("forces_interacting").query("phi == 0.4 and omega <= 0.3")  # up to 10 Ω
    forces = nx.electronic_forces(model, x=[0.0, 3.0, 6.0], tier=3, poles=5, t=[0.0])
    memory = nx.path_memory(model, forces=forces)
    found = nx.reconstruct(memory, omega=rows.omega.to_numpy()).friction_spectrum.sel(x=3.0)
    peak = rows.friction_spectrum.abs().max()
    np.testing.assert_allclose(found, rows.friction_spectrum, atol=0.02 * peak)


def test_electrons_that_do_not_feel_the_mode_leave_no_memory():
    memory = nx.path_memory(nx.donor_acceptor(coupling=0.0), x=np.linspace(-5, 5, 5))
    assert used_states(memory) == 0
    assert memory.friction_error.max() == 0


def test_it_is_lazy_and_a_point_does_not_depend_on_the_sweep():
    def refuse(*_, **__):
        raise AssertionError("computed")

    model, x = nx.donor_acceptor(delta=0.1, phi=[0.0, 0.4]), np.linspace(-20, 20, 21)
    with dask.config.set(scheduler=refuse):
        swept = nx.path_memory(model, x=x)
        selected = nx.path_memory(model, forces=nx.electronic_forces(model, x=x).sel(phi=0.4))
    alone = nx.path_memory(JUNCTION, x=x).memory_drift.compute()
    xr.testing.assert_identical(swept.memory_drift.sel(phi=0.4).compute(), alone)
    xr.testing.assert_identical(selected.memory_drift.compute(), alone)


def test_too_few_states_are_reported():
    with pytest.warns(nx.ConvergenceWarning, match=r"4 states misses the tolerance.* at x="):
        error = nx.path_memory(JUNCTION, states=4).friction_error.compute()
    assert error.max() > 0.01


def test_equations_that_grow_are_repaired_and_the_cost_is_reported(monkeypatch):
    monkeypatch.setattr(
        Orbitals, "project", lambda _, trial, test: [0.1 * test.T @ trial] * np.ones((3, 1, 1))
    )
    with pytest.warns(nx.ConvergenceWarning, match="misses the tolerance"):
        memory = nx.path_memory(JUNCTION, x=[-1.0, 0.0, 1.0]).compute()
    assert np.linalg.eigvals(memory.memory_drift.values).real.max() < 0
    assert memory.friction_vibration_error.min() > 0.5


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tolerance": 0}, "tolerance"),
        ({"tolerance": float("nan")}, "tolerance"),
        ({"states": 2.5}, "states"),
        ({"states": 10**6}, "GB"),
        ({"noise": "filtre"}, "Did you mean 'filter'"),
        ({"solver": "exact"}, "solver"),
        ({"x": [1.0, 0.0]}, "sorted"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(nx.InputError, match=message):
        nx.path_memory(JUNCTION, **options)


def test_forces_must_belong_to_the_model():
    forces = nx.electronic_forces(JUNCTION)
    with pytest.raises(nx.InputError, match="Expected a model"):
        nx.path_memory(forces)
    with pytest.raises(nx.InputError, match="another model"):
        nx.path_memory(nx.anderson_holstein(), forces=forces)
    with pytest.raises(nx.InputError, match=r"phi=0\.4"):
        nx.path_memory(nx.donor_acceptor(delta=0.1, phi=0.5), forces=forces)
    with pytest.raises(nx.InputError, match="either"):
        nx.path_memory(JUNCTION, forces=forces, x=[0.0, 1.0])


def test_an_edited_friction_is_refused():
    forces = nx.electronic_forces(JUNCTION, x=np.linspace(-8, 8, 9))
    forces["friction_spectrum"] = forces.friction_spectrum.copy(
        data=2 * forces.friction_spectrum.data
    )
    with pytest.raises(nx.InputError, match="friction_spectrum is not that of the model"):
        nx.path_memory(JUNCTION, forces=forces).memory_drift.compute()

"""The default start reaches the steady state, and never distorts a time without saying so."""

import numpy as np
import pytest
import xarray as xr
from double_wells import KT, MASS, X, boltzmann, double_well

import nmefld_xr as nx

pytestmark = pytest.mark.filterwarnings("error::nmefld_xr.ConvergenceWarning")

SLOW_MODE = {"frequency": 0.002, "kT": 0.005, "gamma": 0.025, "bandwidth": np.inf}


def settle(embedding, trajectories=64, **options):
    return nx.steady_state(nx.propagate(embedding, trajectories, seed=1, **options)).compute()


def oscillator(friction):
    """Classical, with Ω = k_BT/5, and an energy that relaxes in 200 / `friction`."""
    forces = nx.read_forces(
        friction,
        x=np.linspace(-20, 20, 41),
        potential=nx.harmonic(0.005),
        mass=200.0,
        temperature=KT,
        noise="classical",
    )
    return nx.markovian(forces)


@pytest.mark.parametrize("epsilon", [0.45, 0.48])
def test_a_bistable_level_fills_both_wells(epsilon):
    """At 0.48 the far well holds none of 32 trajectories, and a sixth of the energy."""
    embedding = nx.path_memory(nx.anderson_holstein(epsilon=epsilon, coupling=0.03, **SLOW_MODE))
    x = np.linspace(-40, 20, 6001)
    level = epsilon + 2**0.5 * 0.03 * x
    energies = np.linspace(-60, 60, 24001) * 0.005
    fermi_slope = 1 / np.cosh(energies / 0.01) ** 2
    filled = 0.5 + np.arctan((energies - level[::10, None]) / 0.025) / np.pi
    force = 2**0.5 * 0.03 * np.interp(x, x[::10], filled @ fermi_slope / fermi_slope.sum())
    weight = np.exp(-(0.001 * x**2 + np.cumsum(force) * 0.01 - force * 0.005) / 0.005 + 50)
    quantum = 0.5 / np.tanh(0.2) - 2.5
    right = np.average(x**2 / 2, weights=weight) + 1.25 + quantum
    result = settle(embedding, 32)
    assert result.excitation_error < 0.06 * right
    assert abs(result.excitation - right) < 3 * result.excitation_error + 0.003 * right
    assert result.reliable
    assert result.stationary_start


def test_wells_from_a_file_get_their_weights():
    energy, right = boltzmann(25, 1.5)
    ensemble = nx.propagate(double_well(25, 1.5), 100, seed=1).compute()
    result = nx.steady_state(ensemble).compute()
    assert abs(result.vibrational_energy - energy) < 3 * result.vibrational_energy_error
    assert (ensemble.final_position > 0).mean() == pytest.approx(right, abs=0.02)
    assert result.reliable


@pytest.mark.parametrize(("barrier", "friction"), [(20, 5.0), (0, 1e-5)])
def test_two_modes_settle_with_two_wells_or_with_weak_damping(barrier, friction):
    grid = {"x": np.linspace(-2, 2, 41), "y": np.linspace(-1, 1, 21)}

    def potential(x, y):
        along = KT * (barrier * (x**2 - 1) ** 2 + 0.7 * x) if barrier else 1.3 * x**2
        return along + 3.1 * (1 + 0.3 * x * (barrier > 0)) * y**2 + 0.2 * x * y

    surface = xr.DataArray(potential(grid["x"][:, None], grid["y"]), grid)
    unit = xr.DataArray(np.eye(2), {"mode": list(grid), "mode_other": list(grid)})
    forces = nx.read_forces(
        friction * xr.ones_like(surface) * unit,
        potential=surface,
        mass=MASS,
        temperature=KT,
        noise="classical",
    )
    energy = potential(np.linspace(-2, 2, 801)[:, None], np.linspace(-1, 1, 401))
    energy -= energy.min()
    right = KT + np.average(energy, weights=np.exp(-energy / KT))
    result = settle(nx.markovian(forces))
    assert abs(result.vibrational_energy.sum() - right) < 3 * result.vibrational_energy_error.sum()
    assert result.reliable
    assert (result.acceleration > 1000) == (friction < 1)


def test_a_weakly_damped_mode_reaches_its_steady_state():
    """5.34(5) is from golden-rule rates. The energy relaxes in 6·10⁸ ħ/eV."""
    level = {"epsilon": -0.25, "phi": 0.15, "gamma": 0.03, "kT": 0.007}
    model = nx.anderson_holstein(frequency=0.005, coupling=0.001, **level)
    result = settle(nx.path_memory(model), 128)
    assert abs(result.excitation - 5.34) < 3 * np.hypot(result.excitation_error, 0.05)
    assert result.excitation_error < 0.15
    assert result.acceleration > 1000
    assert 0 < result.start_bias < 0.005
    assert result.reliable


def test_noise_far_above_the_vibration_limits_the_scaling():
    """A weak line at 200 Ω would add a tenth to the energy at the full factor of 5000."""
    variance, rate = 2e-4, np.array([1e3, 0.05 + 1j])
    # The line's phase makes it vanish at low frequencies, where the first pole gives white noise.
    weight = [1e3 * np.sqrt(2 * KT * 2e-7), np.sqrt(0.2 * variance) * (1 - 0.05j)]
    memory = oscillator(2e-7).drop_vars("markovian_noise")
    memory["filter_rate"] = "noise_pole", rate
    memory["filter_weight"] = ("x", "noise_pole"), np.tile(weight, (41, 1))
    record = nx.propagate(memory, 1)[["acceleration", "start_bias"]].compute()
    # Far above Ω the nucleus is free, and a force of variance c at ω gives ⟨p²⟩ = c / ω².
    added = record.acceleration.item() * variance / (2 * 200.0) / (1.1 * KT)
    assert record.start_bias.item() == pytest.approx(added, rel=0.15)
    assert 0.002 < added < 0.005


def test_scaled_friction_gives_the_true_lifetime_and_no_silent_correlation():
    ensemble = nx.propagate(oscillator(2e-7), 64, seed=1).compute()
    result = nx.vibrational_lifetime(ensemble).compute()
    assert abs(result.lifetime - 1e9) < 4 * result.lifetime_error < 4e8
    with pytest.warns(nx.ConvergenceWarning, match="scaled by 5e"):
        nx.energies(ensemble).excitation.compute()


@pytest.mark.parametrize(
    "given", [{"duration": 1e4}, {"initial": "wigner"}, {"stop": (-15, 15)}, {"interval": 1e3}]
)
def test_an_explicit_run_keeps_its_cold_start_and_its_friction(given):
    ensemble = nx.propagate(oscillator(2e-7), 1, **given)
    assert ensemble.acceleration == 1
    assert not ensemble.stationary_start


def test_only_the_points_that_need_it_are_prepared():
    parts = [oscillator(each).assign_coords(drag=each) for each in (2.0, 2e-7)]
    options = {"trajectories": 16, "duration": 2e4, "seed": 1}
    both = nx.propagate(xr.concat(parts, "drag", data_vars="all"), initial="auto", **options)
    assert both.stationary_start.values.tolist() == [False, True]
    options["dt"], options["interval"] = both.ensemble_dt, both.ensemble_interval
    for index, initial in enumerate(["wigner", "auto"]):
        alone = nx.propagate(parts[index], initial=initial, **options)
        np.testing.assert_array_equal(both.position[index], alone.position)


def test_a_stationary_start_needs_a_grid_without_stops():
    with pytest.raises(nx.InputError, match="no stop"):
        nx.propagate(oscillator(1.0), initial="stationary", stop=(-9, 9))


@pytest.mark.parametrize("initial", ["thermal", "wigner", "thermal-wigner"])
def test_a_start_in_a_flat_bottomed_well(initial):
    """By the virial theorem U = c x⁴ holds half the kinetic energy, in any stationary state."""
    forces = nx.read_forces(1.0, x=X, potential=5 * X**4, mass=MASS, temperature=KT)
    start = nx.propagate(nx.markovian(forces), 4096, initial=initial, duration=1.0, dt=1.0)
    x, p = (start[name][:, 0].values.astype(float) for name in ("position", "momentum"))
    excess = 5 * x**4 - p**2 / (4 * MASS)
    assert abs(excess.mean()) < 4 * excess.std() / 64
    if initial == "thermal":
        assert np.mean(p**2 / MASS) == pytest.approx(KT, rel=4 * 2**0.5 / 64)


def test_a_thermal_start_stays_in_its_own_well():
    ensemble = nx.propagate(double_well(1.5, 0.2), 512, initial="thermal", duration=1.0, dt=1.0)
    assert ensemble.position[:, 0].max() < 0.05

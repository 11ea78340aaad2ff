import warnings

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm

import nmefld_xr as nx
from nmefld_xr.analysis.surface._endings import proportion
from nmefld_xr.schema import Status

MASS, KT = 30.0, 0.025


def flat(friction, kT=KT, boundary="open"):
    x = np.linspace(0, 10, 11)
    return nx.markovian(nx.read_forces(friction, x=x, boundary=boundary, mass=MASS, temperature=kT))


@pytest.fixture(scope="module")
def beam():
    """Weak friction over a distance of 9, so that the noise is a small Gaussian kick."""
    incoming = nx.Beam(position=9.0, energy=[1.0, 4.0])
    return nx.propagate(flat(0.02), 2000, initial=incoming, duration=100.0, dt=0.1).compute()


def test_splitting_probability():
    """A diffusing particle leaves at the top with the probability (x + λ) / (L + 2λ)."""
    friction, count = 6.0, 2000
    momentum = np.random.default_rng(0).normal(0, np.sqrt(MASS * KT), count)
    start = {"position": 3.0, "momentum": momentum}
    ensemble = nx.propagate(flat(friction), count, initial=start, duration=4e4, dt=0.5)
    result = nx.outcomes(ensemble)
    assert all(each.chunks is not None for each in result.data_vars.values())
    top = result.compute().sel(exit_side="above")
    milne = 1.46 * np.sqrt(MASS * KT) / friction
    assert (
        abs(top.exit_probability - (3 + milne) / (10 + 2 * milne)) < 4 * top.exit_probability_error
    )
    assert (top.sticking, top.desorption, top.n_undecided) == (0, 1, 0)
    assert 0 < top.sticking_error < 1 / count


def test_energy_loss_of_a_beam(beam):
    result = nx.energy_loss(beam, bins=np.linspace(-0.3, 0.5, 33)).compute()
    for energy in beam.beam_energy.values:
        point = result.sel(beam_energy=energy)
        p = np.sqrt(2 * MASS * energy)
        mean = energy - (p - 0.02 * 9) ** 2 / (2 * MASS) - 0.02 * KT * 9 / p
        assert abs(point.mean_energy_loss - mean) < 4 * point.mean_energy_loss_error
        # The fluctuation theorem ties the width to the mean.
        expected = np.diff(norm.cdf(np.linspace(-0.3, 0.5, 33), mean, np.sqrt(2 * KT * mean)))
        error = np.sqrt(expected / 2000) + 1 / 2000
        assert (abs(point.loss_density * 0.025 - expected) < 4 * error).all()
    own = nx.energy_loss(beam, bins=10, mode="x").compute()
    np.testing.assert_allclose(own.energy_loss, result.energy_loss, atol=1e-12)
    np.testing.assert_allclose(own.loss_density.sum("bin") * own.loss.diff("bin").mean("bin"), 1)


def test_no_loss_without_friction_on_the_adiabatic_surface():
    x = np.linspace(0, 10, 101)
    data = {"x": x, "friction": 1e-12, "potential": 3 * np.exp(-x), "adiabatic_force": -0.01 * x}
    forces = nx.read_forces(data, boundary="open", mass=MASS, temperature=KT)
    incoming = nx.Beam(position=5.0, energy=1.0)
    ensemble = nx.propagate(nx.markovian(forces), 4, initial=incoming, duration=300.0, dt=0.05)
    assert abs(nx.energy_loss(ensemble).mean_energy_loss) < 1e-4
    kinetic = nx.energy_loss(ensemble, mode="x").mean_energy_loss
    assert float(kinetic) == pytest.approx(0.375 - 3 * (np.exp(-5) - np.exp(-10)), abs=1e-4)


def test_trajectories_in_flight_are_not_called_stuck_silently():
    incoming = nx.Beam(position=9.0, energy=1.0)
    short = nx.propagate(flat(0.02), 50, initial=incoming, duration=10.0, dt=0.1)
    with pytest.warns(nx.ConvergenceWarning, match="50 count as stuck"):
        assert nx.outcomes(short).compute().n_undecided == 50
    with pytest.warns(nx.ConvergenceWarning, match="No trajectory left"):
        assert np.isnan(nx.energy_loss(short).compute().mean_energy_loss)


def test_failures_widen_the_error(beam):
    point = beam.isel(beam_energy=0).copy(deep=True)
    point["status"][:200] = Status.OVERFLOWED
    with pytest.warns(nx.ConvergenceWarning, match="200 overflowed"):
        result = nx.outcomes(point).compute()
    assert (result.n_counted, result.n_overflowed, result.desorption) == (1800, 200, 1)
    assert result.desorption_error >= 0.1
    point["final_time"][0] = np.nan
    with pytest.raises(nx.StoreError, match="unfinished"):
        nx.outcomes(point).compute()


@given(st.floats(0.001, 0.999), st.integers(20, 2000))
def test_error_bars_cover_the_truth(truth, total):
    share, error = proportion(np.random.default_rng(0).binomial(total, truth, 2000), total)
    assert np.mean(abs(share - truth) < 4 * error) > 0.94


def test_morse_levels_survive_an_elastic_collision():
    grid = {"r": np.linspace(-1.5, 3, 91), "z": np.linspace(0, 6, 31)}
    forces = nx.read_forces(
        1e-12 * np.eye(2),
        x=grid,
        potential=[nx.morse(2.0, 0.7, mode="r"), lambda z: 3 * np.exp(-z)],
        boundary={"z": "open"},
        mass={"r": 200.0, "z": 400.0},
        temperature=KT,
    )
    incoming = nx.Beam(position=5.0, energy=1.0, mode="z", level=[0, 12])
    ensemble = nx.propagate(nx.markovian(forces), 32, initial=incoming, duration=400.0, dt=0.2)
    result = nx.vibrational_distribution(ensemble, levels=15).compute()
    assert abs(result.final_level - result.beam_level).max() < 0.02
    assert (result.level_probability.sel(vibrational_level=result.beam_level) == 1).all()
    exits = nx.outcomes(ensemble).exit_probability
    assert (exits.sel(mode="z", exit_side="above") == 1).all()
    with pytest.warns(nx.ConvergenceWarning, match="above the 5 levels"):
        assert nx.vibrational_distribution(ensemble, levels=5).outside_bins.values.tolist() == [
            0,
            1,
        ]


def test_levels_against_the_morse_formula():
    depth, steepness, x = 2.0, 0.7, np.linspace(-1.5, 6, 151)
    options = {"boundary": "open", "mass": 200.0, "temperature": KT}
    forces = nx.read_forces(1e-12, x=x, potential=nx.morse(depth, steepness), **options)
    quanta = steepness * np.sqrt(2 * depth / 200) * (np.array([0, 3.3, 20, 30]) + 0.5)
    energy = np.append(quanta - quanta**2 / (4 * depth), 2.5)
    start = {"position": 0.0, "momentum": np.sqrt(400 * energy)}
    ensemble = nx.propagate(nx.markovian(forces), 5, initial=start, duration=500.0, dt=0.1)
    with warnings.catch_warnings(action="error"):
        result = nx.vibrational_distribution(ensemble, levels=40).compute()
    np.testing.assert_allclose(result.final_level, [0, 3.3, 20, 30, np.nan], atol=0.01)
    assert (result.n_counted, result.n_unbound) == (4, 1)


def test_an_ensemble_without_tables():
    cells = nx.on_the_fly(nx.donor_acceptor(delta=0.1, phi=0.0), method="markovian")
    start = {"position": 0.0, "momentum": 3.0}
    ensemble = nx.propagate(cells, 8, initial=start, stop=(None, 2.0), duration=100.0)
    assert nx.outcomes(ensemble).desorption == 1
    climbed = nx.energy_loss(ensemble, mode="x").mean_energy_loss
    assert float(climbed) == pytest.approx(0.03 * 2.0**2 / 2, rel=0.1)


def test_a_selection_gives_the_same(beam):
    for function in (nx.outcomes, nx.energy_loss):
        whole, part = function(beam).sel(beam_energy=4), function(beam.sel(beam_energy=4))
        xr.testing.assert_identical(whole.compute(), part.compute())


def test_bad_input(beam):
    for call, cause in (
        (lambda: nx.outcomes(flat(1.0)), "Expected an ensemble"),
        (lambda: nx.outcomes(beam.isel(trajectory=slice(0))), "no trajectory"),
        (lambda: nx.energy_loss(beam.isel(t=slice(1, None))), "t = 0"),
        (lambda: nx.energy_loss(beam, bins=[1, 0]), "increasing"),
        (lambda: nx.energy_loss(beam, bins=0), "bins"),
        (lambda: nx.energy_loss(beam, mode="z"), "Unknown mode"),
        (lambda: nx.energy_loss(beam.drop_vars("bare_force")), "tables"),
        (lambda: nx.vibrational_distribution(beam, levels=0), "levels"),
    ):
        with pytest.raises(nx.InputError, match=cause):
            call()

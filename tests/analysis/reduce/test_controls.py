"""Control variates lower the error bar of a steady state, and leave its mean and trajectories."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import nmefld_xr as nx
from nmefld_xr.analysis.reduce import controlled, summed

KT, OMEGA = 0.05, 0.03
X = np.linspace(-12, 12, 49)
TIMES = {"duration": 1.5e5, "dt": 2, "interval": 100}


def potential(x):
    return OMEGA / 2 * x**2 + 4e-4 * x**4


def bath(kind):
    """Friction that depends on position, in classical equilibrium."""
    omega = np.linspace(0, 1.5, 151)
    friction = np.outer(0.004 * (1 + X**2 / 8), 1 / (1 + (omega / 0.1) ** 2))
    friction = xr.DataArray(friction, {"x": X, "omega": omega}, name="friction_spectrum")
    options = {"mass": 1 / OMEGA, "temperature": KT, "noise": "classical"}
    forces = nx.read_forces(friction, potential=potential(X), **options)
    return (nx.markovian(forces) if kind == "white" else nx.decompose(forces)).compute()


@pytest.mark.parametrize("kind", ["white", "filter"])
def test_a_thermal_energy_is_found_with_a_far_smaller_error(kind):
    x = np.linspace(-12, 12, 2001)
    exact = KT / 2 + np.average(potential(x), weights=np.exp(-potential(x) / KT))
    ensemble = nx.propagate(bath(kind), 64, seed=1, initial="stationary", **TIMES).compute()
    plain, found, small = (
        nx.steady_state(each).compute()
        for each in (ensemble.drop_vars("control_variate"), ensemble, summed(ensemble))
    )
    error = float(found.vibrational_energy_error)
    assert error < plain.vibrational_energy_error / 3
    step_bias = (2 * 2 * OMEGA) ** 2 / 8 * exact  # at twice the harmonic frequency
    assert abs(found.vibrational_energy - exact) < 4 * error + step_bias
    assert_allclose(small.vibrational_energy, found.vibrational_energy, rtol=1e-9)
    assert_allclose(found.energy_drift, plain.energy_drift)
    means = ensemble.control_variate.mean("t")
    assert (abs(means.mean("trajectory")) < 4 * means.std("trajectory") / 8).all()


def test_their_bits_do_not_depend_on_the_chunks():
    def run(**chunks):
        times = TIMES | {"duration": 2e4}
        return nx.propagate(white, 20, seed=1, initial="stationary", chunks=chunks, **times)

    white = bath("white")
    xr.testing.assert_equal(run().control_variate, run(trajectory=7, t=33).control_variate)


def test_the_fit_adds_no_bias_and_its_error_bar_is_honest():
    """A skewed control, on which the sums depend nonlinearly, biases an ordinary regression."""
    rng, edges, scores = np.random.default_rng(1), np.arange(9), []
    for _ in range(400):
        control = rng.exponential(size=(1, 32, 8)) - 1
        sums = 3 * control + 0.3 * (control**2 - 1) + rng.standard_normal(control.shape)
        means = controlled(sums, control, edges).mean(axis=-1)
        scores.append((means.mean(), means.std(ddof=1) / 32**0.5))
    values, errors = np.transpose(scores)
    assert abs(values.mean()) < 4 * values.std() / 20
    assert values.std() == pytest.approx(np.sqrt(np.mean(errors**2)), rel=4 / 800**0.5)
    assert values.std() < 0.1


@pytest.mark.long
@pytest.mark.parametrize(("delta", "phi"), [(0.0, 0.1), (0.1, 0.6), (-0.1, 0.6)])
def test_a_junction_keeps_its_mean_and_gets_the_error_bar_of_its_scatter(delta, phi):
    memory = nx.path_memory(nx.donor_acceptor(delta=delta, phi=phi))
    ensemble = nx.propagate(memory, 48 * 32, seed=3, initial="stationary").compute()
    plain = nx.steady_state(ensemble.drop_vars("control_variate")).compute()
    sets = (ensemble.isel(trajectory=slice(first, first + 32)) for first in range(0, 48 * 32, 32))
    results = (nx.steady_state(each).compute() for each in sets)
    values, errors = np.transpose([(each.excitation, each.excitation_error) for each in results])
    assert abs(values.mean() - plain.excitation) < 4 * plain.excitation_error
    assert values.std(ddof=1) == pytest.approx(np.sqrt(np.mean(errors**2)), rel=4 / 94**0.5)

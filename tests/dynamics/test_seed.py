"""Runs that share their noise do not pass for independent ones."""

import warnings

import numpy as np
import pytest
import xarray as xr

import nmefld_xr as nx

BATH = {"mass": 1 / 0.03, "temperature": 0.025, "noise": "classical"}
X = np.linspace(-30, 30, 13)
WHITE = nx.markovian(nx.read_forces(0.3, x=X, potential=nx.harmonic(0.03), **BATH))


def run(**options):
    return nx.propagate(WHITE, 16, duration=2e4, dt=2, interval=100, **options)


def ending(ensemble):
    return {"position": ensemble.final_position, "momentum": ensemble.final_momentum}


def test_each_continuation_has_new_noise_and_is_the_same_when_repeated(tmp_path):
    nx.save(run(), tmp_path / "first.zarr")
    chain = [nx.load(tmp_path / "first.zarr")]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for _ in range(2):
            chain.append(run(initial=ending(chain[-1])).compute())
    assert chain[0].ensemble_seed == 0
    # Shared noise would draw the trajectories together within a few hundred ħ/eV.
    correlation = np.corrcoef([each.position.values.ravel() for each in chain])
    assert abs(correlation - np.eye(3)).max() < 0.15
    xr.testing.assert_identical(run(initial=ending(chain[0])), chain[1])


def test_a_continuation_that_may_repeat_its_noise_says_so():
    first = run(seed=5).compute()
    with pytest.warns(nx.ConvergenceWarning, match="same seed, 5"):
        run(initial=ending(first), seed=5)
    with pytest.warns(nx.ConvergenceWarning, match="Give a seed"):
        run(initial={name: each.values for name, each in ending(first).items()})


@pytest.mark.parametrize("statistic", [nx.steady_state, nx.autocorrelation])
def test_joined_runs_with_one_seed_are_noticed_whatever_their_starts_and_labels(statistic):
    first = run(initial="thermal")
    for seed in (None, 1):
        second = run(seed=seed, initial={"position": 1, "momentum": 0})
        second = second.assign_coords(trajectory=second.trajectory + 16)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            statistic(xr.concat([first, second], "trajectory", data_vars="all")).compute()
        said = any("16 of 32 trajectories have the same noise" in str(w.message) for w in caught)
        assert said == (seed is None)


def test_copies_of_trajectories_that_ended_are_noticed():
    escapes = run(stop=(-9, 1.5))
    with pytest.warns(nx.ConvergenceWarning, match="same noise"):
        nx.outcomes(xr.concat([escapes, escapes], "trajectory", data_vars="minimal")).compute()

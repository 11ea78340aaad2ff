"""Runs to a target error, without samples, and on a grid that has to grow."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from data import reference
from stores import fingerprint
from studies import STUDY, nmefld, run

import nmefld_xr as nx
from nmefld_xr.study import _groups
from nmefld_xr.study._sizes import next_size

TARGET = STUDY.partition("trajectories")[0] + "seed = 1\ntarget_error = 0.003\n"


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def result(store):
    return nx.load(store, group="steady_state").isel(method=0).compute()


def points(store):
    folders = Path(store, "markovian/ensemble").glob("point-*")
    found = (nx.load(store, group=f"markovian/ensemble/{each.name}") for each in folders)
    return {each.phi.item(): each for each in found}


@pytest.mark.parametrize("draw", ["exponential", "normal", "lognormal"])
def test_the_stopping_rule_moves_the_mean_by_far_less_than_its_error(draw):
    rng, target, means = np.random.default_rng(0), 0.05, []
    sample, truth = {
        "exponential": (rng.standard_exponential, 1),
        "normal": (lambda n: rng.normal(1, 1, n), 1),
        "lognormal": (lambda n: rng.lognormal(0, 0.8, n), np.exp(0.32)),
    }[draw]
    for _ in range(4000):
        values, wanted = np.empty(0), 64
        while wanted > len(values):
            values = np.append(values, sample(wanted - len(values)))
            error = values.std(ddof=1) / np.sqrt(wanted) / values.mean()
            wanted = next_size(wanted, error, target, True, np.inf)
        assert error <= target
        means.append(values.mean() / truth)
    # The bias is of the order of target², on top of the noise of this test.
    assert abs(np.mean(means) - 1) < 2 * target**2 + 4 * np.std(means) / np.sqrt(len(means))


def test_each_point_meets_the_target_with_a_run_of_its_own_and_extends():
    run(TARGET, "a.zarr")
    found, first = result("a.zarr"), points("a.zarr")
    assert (found.excitation_error <= 0.003 * found.excitation).all()
    exact = reference("steady_state").query("delta == 0.1 and phi in (0, 0.4)").markovian.values
    assert (abs(found.excitation - exact) < 0.03 * exact + 3 * found.excitation_error).all()
    assert first[0.0].t[-1] > 2 * first[0.4].t[-1]  # a thermal distribution is far broader
    assert "position" not in first[0.0]
    assert "already holds" in run(TARGET, "a.zarr")
    assert "forces.png" in nmefld("plot", "a.zarr")

    sums = first[0.0].sums.values
    run(TARGET.replace("0.003", "0.002").replace("0.0,", "0.0, 0.2,"), "a.zarr")
    found = result("a.zarr")
    assert found.phi.values.tolist() == [0, 0.2, 0.4]
    assert (found.excitation_error <= 0.002 * found.excitation).all()
    longer = points("a.zarr")[0.0].sums.values
    assert longer.shape[1] > sums.shape[1]
    np.testing.assert_array_equal(longer[:, : sums.shape[1] - 1], sums[:, :-1])  # the whole spans
    assert "target_error" in run(STUDY.replace("0.0,", "0.0, 0.2,"), "a.zarr", status=1)


def test_a_run_that_is_stopped_between_its_rounds_ends_as_one_that_was_not(monkeypatch):
    def failing(plans, advance):
        rounds.extend(plan for plan in plans[:1] if "point-" in plan._path)
        if len(rounds) == 2:
            raise OSError("interrupted")
        run_plans(plans, advance)

    rounds, run_plans = [], _groups.run_plans
    with monkeypatch.context() as patch:
        patch.setattr(_groups, "run_plans", failing)
        run(TARGET, "a.zarr", status=1)
    run(TARGET, "a.zarr")
    run(TARGET, "b.zarr")
    xr.testing.assert_identical(result("a.zarr"), result("b.zarr"))


def test_with_a_duration_the_trajectories_grow():
    run(TARGET.replace("[0.0, 0.4]", "0.0") + "duration = 2e5", "a.zarr")
    found, ensemble = result("a.zarr"), points("a.zarr")[0.0]
    assert found.excitation_error <= 0.003 * found.excitation
    assert (ensemble.t[-1], ensemble.sizes["trajectory"] > 32) == (2e5, True)
    assert "in place of a size" in run(STUDY + "target_error = 0.01", "b.zarr", status=1)


def test_a_store_without_samples_has_the_same_statistics_and_extends():
    run(STUDY, "all.zarr")
    run(STUDY + "samples = false", "sums.zarr")
    for name in ("excitation", "excitation_error", "current"):
        np.testing.assert_allclose(result("sums.zarr")[name], result("all.zarr")[name], rtol=1e-9)
    assert not Path("sums.zarr/markovian/ensemble/position").exists()
    larger = STUDY.replace("32", "48").replace("2e4", "2.4e4") + "samples = false"
    run(larger, "sums.zarr")
    run(larger, "once.zarr")
    assert fingerprint("sums.zarr") == fingerprint("once.zarr")
    assert "samples was false" in run(larger.replace("false", "true"), "sums.zarr", status=1)


def test_a_grid_that_trajectories_outgrow_is_widened_and_the_run_redone():
    """The start lies far outside the stationary distribution, which the default grid is for."""
    study = STUDY.replace("[0.0, 0.4]", "0.0") + "initial = {position = 0, momentum = 80}"
    assert "the run is redone" in run(study, "a.zarr")
    ensemble = nx.load("a.zarr", group="markovian/ensemble")
    assert not ensemble.status.any()
    assert abs(ensemble.position).max() > 70
    assert "already holds" in run(study, "a.zarr")

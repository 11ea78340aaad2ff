"""The first seeds of the survey of random junctions, which `make survey` runs in full."""

import importlib
import sys
import warnings
from pathlib import Path

import pytest

import nmefld_xr as nx

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="it limits CPU time by a signal")


@pytest.fixture
def survey(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "benchmarks")
    return importlib.import_module("survey")


@pytest.mark.parametrize("seed", [2, 3, 5, 8])
def test_a_junction_with_every_default_is_reliable_and_right(survey, seed):
    """These are the first seeds that take seconds, and to which the golden rule applies."""
    record = survey.run(seed)
    assert (record["outcome"], record.get("theory")) == ("reliable", "golden rule"), record
    assert not survey.is_wrong(record), record
    assert not record["warnings"]


def test_a_limit_cycle_that_a_cold_start_is_slow_to_reach_starts_stationary(survey):
    """From rest this one takes eight relaxation times to warm up, so it would still drift."""
    model = survey.Junction.of(1160).model()
    memory = nx.path_memory(model, forces=nx.electronic_forces(model, transport=False))
    result = nx.steady_state(nx.propagate(memory, 32)).compute()
    assert result.stationary_start
    assert result.reliable


def test_the_method_error_sees_a_vibration_that_ends_colder_than_its_leads(survey):
    """Its friction nearly vanishes in the well. Its kernels also outlast their default grid."""
    junction = survey.Junction.of(1169)
    forces = nx.electronic_forces(junction.model(), transport=False).compute()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        memory = nx.path_memory(junction.model(), forces=forces)
    result = nx.steady_state(nx.propagate(memory, 32)).compute()
    miss = abs(result.excitation - survey.REFERENCES["Boltzmann"](junction, forces))
    assert miss / 2 < result.excitation_method_error < 2 * miss

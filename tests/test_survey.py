"""The first seeds of the survey of random junctions, which `make survey` runs in full."""

import importlib
import sys
from pathlib import Path

import pytest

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

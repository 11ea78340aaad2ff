"""A store from the first release, which every later one must read."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from typer.testing import CliRunner

import nmefld_xr as nx
from nmefld_xr.cli import app

STORE = Path(__file__).parent / "format1" / "store.zip"
GROUPS = ["forces", "non-markovian/embedding", "non-markovian/ensemble", "steady_state"]


@pytest.mark.parametrize("group", GROUPS)
def test_it_reads_as_in_plain_xarray(tmp_path, group):
    shutil.unpack_archive(STORE, tmp_path)
    plain = xr.open_zarr(tmp_path, group=group)
    xr.testing.assert_equal(nx.load(STORE, group=group), plain)
    assert plain.attrs["nmefld_format"] == 1
    assert all({"units", "long_name"} <= plain[name].attrs.keys() for name in plain.variables)


def test_its_statistics_follow_from_its_samples():
    ensemble = nx.load(STORE, group="non-markovian/ensemble")
    stored = nx.load(STORE, group="steady_state").isel(method=0).compute()
    quanta = (ensemble.position**2 + ensemble.momentum**2) / 2
    late = quanta.where(quanta.t >= stored.settling_time).mean(["trajectory", "t"])
    np.testing.assert_allclose(late, stored.excitation, rtol=1e-5)
    again = nx.steady_state(ensemble).excitation
    assert np.all(abs(again - stored.excitation) < 2 * stored.excitation_error)


def test_its_embedding_can_be_propagated():
    embedding = nx.load(STORE, group="non-markovian/embedding")
    assert np.isfinite(nx.propagate(embedding, 16, duration=1e3).position).all()


def test_info_verifies_it():
    result = CliRunner().invoke(app, ["info", str(STORE), "--verify"], catch_exceptions=False)
    assert result.exit_code == 0
    assert result.output.count("complete") == len(GROUPS) + 1

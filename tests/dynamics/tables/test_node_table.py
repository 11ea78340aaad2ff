"""The cache of an on-the-fly embedding."""

import numpy as np
import pytest
import xarray as xr

import nmefld_xr as nx
from nmefld_xr.dynamics.tables import _node_table

SETTINGS = {"duration": 3e3, "seed": 3, "initial": "thermal"}
MODEL = nx.two_mode_junction(delta=-0.1, phi=0.3)


@pytest.fixture(scope="module")
def cells():
    return nx.on_the_fly(MODEL, spacing=0.5, method="markovian")


@pytest.fixture(scope="module")
def ensemble(cells):
    return nx.propagate(cells, 6, **SETTINGS).compute()


def test_trajectories_follow_those_on_a_grid_that_get_the_same_noise(ensemble):
    axis = np.linspace(-6, 6, 25)
    white = nx.markovian(nx.electronic_forces(MODEL, x={"x": axis, "y": axis}))
    timing = {"dt": ensemble.ensemble_dt, "interval": ensemble.ensemble_interval}
    gridded = nx.propagate(white, 6, **SETTINGS, **timing).compute()
    np.testing.assert_allclose(ensemble.position, gridded.position, atol=0.03)
    current = nx.electronic_observables(gridded).current.values
    np.testing.assert_allclose(ensemble.sampled_current, current, atol=0.03 * abs(current).max())


def test_neither_chunks_nor_a_cache_that_keeps_overflowing_change_a_bit(
    cells, ensemble, monkeypatch
):
    monkeypatch.setattr(_node_table, "SHARED_BYTES", 20_000)
    monkeypatch.setattr(_node_table, "WORKING_BYTES", 0)
    again = nx.propagate(cells, 6, chunks={"trajectory": 4, "t": 60}, **SETTINGS).compute()
    names = ["position", "momentum", "sampled_potential", "sampled_current", "sampled_population"]
    xr.testing.assert_identical(again[names], ensemble[names])
    assert 0 < _node_table._shared.size <= 20_000

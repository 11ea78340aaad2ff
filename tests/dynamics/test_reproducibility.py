import dask
import linear
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import nmefld_xr as nx
from nmefld_xr.dynamics import _propagate, _segment

RESULTS = ["position", "momentum", "status", "final_time", "final_position", "final_momentum"]


def varying(friction, noise):
    """An embedding whose every coefficient but the filter's rate depends on position."""
    embedding = linear.embedding(linear.random_variables(friction, noise))
    names = [
        name for name in embedding if name.startswith(("markov", "memory", "friction", "noise"))
    ]
    return embedding.assign({n: embedding[n] * (1 + 0.2 * np.sin(embedding.x / 9)) for n in names})


EMBEDDINGS = [varying("markovian", "white"), varying("poles", "ou"), varying("states", "filter")]


@given(
    embedding=st.sampled_from(EMBEDDINGS),
    size=st.integers(1, 40),
    chunks=st.fixed_dictionaries({"trajectory": st.integers(5, 40), "t": st.integers(4, 30)}),
    threads=st.integers(1, 3),
)
def test_bits_do_not_depend_on_chunks_threads_or_ensemble_size(embedding, size, chunks, threads):
    # An odd number of steps between samples, and stops that end some of the trajectories.
    settings = {"seed": 5, "duration": 300, "dt": 3, "interval": 15, "stop": (-1.2, 1.5)}
    whole = nx.propagate(embedding, 40, **settings).compute(scheduler="sync")
    part = nx.propagate(embedding, size, chunks=chunks, **settings).compute(num_workers=threads)
    whole = whole.isel(trajectory=slice(size))
    xr.testing.assert_identical(part[RESULTS], whole[RESULTS])
    np.testing.assert_array_equal(part.checkpoint[:, -1], whole.checkpoint[:, -1])


def test_the_interval_the_duration_and_recording_the_force_leave_a_trajectory_alone():
    plain = nx.propagate(EMBEDDINGS[1], 8, duration=600, dt=2, interval=6)
    other = nx.propagate(EMBEDDINGS[1], 8, duration=900, dt=2, interval=2, record_force=True)
    xr.testing.assert_equal(plain.position, other.position.sel(t=plain.t))


def test_seeds_and_sweep_points_get_independent_noise_that_a_selection_keeps():
    sweep = EMBEDDINGS[0].expand_dims(phi=[0.0, 0.1 + 0.2])
    first, second = (nx.propagate(sweep, 4096, seed=seed, duration=2e3).momentum for seed in (1, 2))
    for time in (0, -1):
        rows = np.vstack([first.isel(t=time), second.isel(t=time)])
        assert np.abs(np.corrcoef(rows) - np.eye(4)).max() < 4.5 / np.sqrt(4096)
    alone = nx.propagate(EMBEDDINGS[0].assign_coords(phi=0.3), 16, seed=1, duration=2e3)
    np.testing.assert_array_equal(alone.momentum, first[1, :16])


@pytest.mark.parametrize("whole", [False, True])
def test_only_what_is_asked_for_is_computed_and_each_table_once(monkeypatch, whole):
    tables, segments = [], []
    build, run = _propagate.grid_table, _segment.Segment.run

    def counted_table(*arguments):
        tables.append(arguments[-1].parameters)
        return build(*arguments)

    def counted_run(self, *arguments):
        segments.append(arguments[-1][0])
        return run(self, *arguments)

    monkeypatch.setattr(_propagate, "grid_table", counted_table)
    monkeypatch.setattr(_segment.Segment, "run", counted_run)
    chunks = {"trajectory": 16, "t": 101 if whole else 40}
    sweep = EMBEDDINGS[0].expand_dims(phi=[0.0, 0.1, 0.2])
    position = nx.propagate(sweep, 64, duration=1e4, chunks=chunks).position
    assert tables == segments == []
    with dask.config.set(scheduler="sync"):
        (position if whole else position.sel(phi=0.1, trajectory=slice(0, 31), t=5000)).compute()
    assert len(tables) == (3 if whole else 1)
    assert sorted(segments) == ([0] * 12 if whole else [0, 0, 40, 40])

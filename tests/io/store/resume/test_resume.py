import contextlib
import errno
import itertools
import json
import os
import time

import dask
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from stores import COMPUTED, fingerprint, killed_after, walk

import nmefld_xr as nx
from nmefld_xr.io.store.backend._folder import Folder
from nmefld_xr.io.store.backend._lock import locked
from nmefld_xr.io.store.resume import _missing_chunks


@pytest.fixture(autouse=True)
def _one_thread():
    with dask.config.set(scheduler="synchronous"):
        yield


def blocks_computed(dataset, path):
    COMPUTED.clear()
    nx.save(dataset, path)
    return [each for each in COMPUTED if "table" not in each]


def assert_as_one_run(dataset, path):
    nx.save(dataset, path.with_name("whole.zarr"), overwrite=True)
    assert fingerprint(path) == fingerprint(path.with_name("whole.zarr"))
    xr.testing.assert_identical(nx.load(path), dataset)


def test_a_repeated_save_computes_only_what_is_missing(tmp_path):
    path = tmp_path / "a.zarr"
    with killed_after(20):
        nx.save(walk(), path)
    stored = len(list(path.glob("checkpoint/c/*/*/*/0")))
    assert 0 < stored < 12
    assert len(blocks_computed(walk(), path)) == 12 - stored
    assert blocks_computed(walk(), path) == []
    assert_as_one_run(walk(), path)


@pytest.mark.parametrize("consolidated", [None, False])
@pytest.mark.filterwarnings("ignore:Object at")
def test_an_unfinished_store_has_no_data_in_plain_xarray(tmp_path, consolidated):
    with killed_after(50):
        nx.save(walk(samples=40), tmp_path / "a.zarr", group="ensemble")
    plain = xr.open_zarr(tmp_path / "a.zarr", group="ensemble", consolidated=consolidated)
    assert not plain.variables
    assert plain.attrs["nmefld_complete"] == 0
    with pytest.raises(nx.StoreError, match="unfinished"):
        nx.load(tmp_path / "a.zarr", group="ensemble")


@pytest.mark.parametrize(
    ("before", "after", "new_blocks"),
    [
        ({"samples": 8}, {"samples": 16}, 8),
        ({"samples": 10}, {"samples": 12}, 4),
        ({"samples": 3}, {"samples": 10}, 13),  # one of them twice, to refuse other physics early
        ({"trajectories": 8}, {"trajectories": 12}, 6),
        ({"trajectories": 6}, {"trajectories": 12}, 13),
        ({"phi": (0.0, 0.4)}, {"phi": (0.0, 0.2, 0.4)}, 6),
        ({"phi": (0.0, 0.4)}, {"phi": (0.4, 0.0)}, 0),
    ],
)
def test_extension_reuses_whole_chunks(tmp_path, before, after, new_blocks):
    nx.save(walk(**before), tmp_path / "a.zarr")
    assert len(blocks_computed(walk(**after), tmp_path / "a.zarr")) == new_blocks
    assert_as_one_run(walk(**after), tmp_path / "a.zarr")


def test_a_fixed_parameter_becomes_swept(tmp_path):
    nx.save(walk(0.4), tmp_path / "a.zarr")
    before = (tmp_path / "a.zarr/position/c/0/0").stat().st_ino
    nx.save(walk(), tmp_path / "a.zarr")
    assert (tmp_path / "a.zarr/position/c/1/0/0").stat().st_ino == before
    assert_as_one_run(walk(), tmp_path / "a.zarr")


@pytest.mark.parametrize("chunks", [(2, 4), (4, 3), (8, 5)])
def test_extension_with_other_chunks(tmp_path, chunks):
    nx.save(walk(), tmp_path / "a.zarr")
    longer = walk(trajectories=11, samples=17, chunks=chunks)
    nx.save(longer, tmp_path / "a.zarr")
    xr.testing.assert_identical(nx.load(tmp_path / "a.zarr"), longer)


@pytest.mark.long
def test_a_kill_before_any_step_of_an_extension(tmp_path):
    small, large = walk(0.4, 4, 6), walk((0.2, 0.4), 5, 9)
    nx.save(large, tmp_path / "whole.zarr")
    expected = fingerprint(tmp_path / "whole.zarr")
    for changes in itertools.count():
        path = tmp_path / f"{changes}.zarr"
        with killed_after(changes) as counter:
            nx.save(small, path)
            nx.save(large, path)
        if changes:
            with contextlib.suppress(nx.StoreError):
                seen = nx.load(path)
                assert seen.identical(small) or seen.identical(large)
        nx.save(large, path)
        assert fingerprint(path) == expected, changes
        if next(counter) <= changes:
            break


@given(st.lists(st.tuples(st.permutations([0.0, 0.2, 0.4]), st.integers(5, 70)), max_size=3))
def test_kills_between_reorderings(tmp_path_factory, attempts):
    path = tmp_path_factory.mktemp("kills") / "a.zarr"
    nx.save(walk((0.4, 0.0), 4, 6), path)
    for more, (phi, changes) in enumerate(attempts):
        with killed_after(changes):
            nx.save(walk(tuple(phi), 4, 6 + more), path)
    nx.save(walk((0.0, 0.2, 0.4), 4, 9), path)
    assert_as_one_run(walk((0.0, 0.2, 0.4), 4, 9), path)


@pytest.mark.parametrize("names", [["position"], ["position", "checkpoint", "status"]])
def test_batches_compute_nothing_twice(tmp_path, monkeypatch, names):
    monkeypatch.setattr(_missing_chunks, "_BATCH", 2)
    COMPUTED.clear()
    nx.save(walk(samples=30)[names], tmp_path / "a.zarr")
    blocks = [each for each in COMPUTED if "table" not in each]
    assert len(blocks) == len(set(blocks)) == 32
    xr.testing.assert_identical(nx.load(tmp_path / "a.zarr"), walk(samples=30)[names])


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (walk(seed=2), "ensemble_seed was 1 and is now 2"),
        (walk().assign_coords(kT=0.03), "kT was 0.025 and is now 0.03"),
        (walk((0.0, 0.2)), r"phi was \[0.0, 0.4\] and is now \[0.0, 0.2\]"),
        (walk(trajectories=4), "trajectory was 8 values"),
        (walk().assign_coords(t=2 * walk().t), "t was 10 values from 0.0 to 900.0"),
        (walk(gain=1.01), "values of position differ"),
        (walk(samples=20, gain=1.01), "values of position differ"),
        (walk().assign(mode_mass=walk().mode_mass.copy(data=[1, 2.0])), "values of mode_mass"),
        (walk().assign(position=walk().position.where(walk().t < 800)), "values of position"),
        (walk().drop_vars("status"), "status is in the store only"),
        (walk().assign(position=walk().position.astype(float)), "float32"),
    ],
)
def test_changed_physics_is_named_and_changes_nothing(tmp_path, other, message):
    nx.save(walk(), tmp_path / "a.zarr")
    before = fingerprint(tmp_path)
    with pytest.raises(nx.StoreError, match=message):
        nx.save(other, tmp_path / "a.zarr")
    assert fingerprint(tmp_path) == before


@pytest.mark.parametrize("harm", ["truncated", "damaged", "missing"])
def test_a_bad_chunk_is_named_and_mended(tmp_path, harm):
    path = tmp_path / "a.zarr"
    nx.save(walk(), path)
    chunk = path / "position/c/1/0/2"
    if harm == "missing":
        chunk.unlink()
    else:
        content = chunk.read_bytes()
        chunk.write_bytes(content[:20] if harm == "truncated" else content[::-1])
    with pytest.raises(nx.StoreError, match=f"position/c/1/0/2 is {harm}"):
        nx.load(path).position.mean().compute()
    named = pytest.warns(UserWarning, match="position/c/1/0/2")
    with contextlib.nullcontext() if harm == "missing" else named:
        assert blocks_computed(walk(), path) == [(0.4, 0, 8)]
    assert_as_one_run(walk(), path)


def test_a_dead_workers_half_written_file_is_removed(tmp_path):
    def litter(block):
        (tmp_path / "a.zarr/position").mkdir(exist_ok=True)
        (tmp_path / "a.zarr/position/c.1.partial").touch()
        return block

    dataset = walk()
    dataset["position"].data = dataset["position"].data.map_blocks(litter, meta=np.float32([[[]]]))
    nx.save(dataset, tmp_path / "a.zarr")
    assert_as_one_run(walk(), tmp_path / "a.zarr")


def test_a_lost_status_does_not_read_as_completed(tmp_path):
    nx.save(walk(), tmp_path / "a.zarr")
    (tmp_path / "a.zarr/status/c/0/0").unlink()
    assert xr.open_zarr(tmp_path / "a.zarr").status.values[0, 0] == -128


@pytest.mark.parametrize("name", ["a.zarr", "a.nc"])
def test_a_full_disk(tmp_path, monkeypatch, name):
    counter, replace = itertools.count(), os.replace

    def fill_up(*paths):
        if next(counter) > 20:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        replace(*paths)

    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", fill_up)
        with pytest.raises(nx.StoreError, match="Free some space"):
            nx.save(walk(), tmp_path / name)
    assert not list(tmp_path.rglob("*.partial"))
    assert len(blocks_computed(walk(), tmp_path / name)) < 12
    xr.testing.assert_identical(nx.load(tmp_path / name), walk())


@pytest.mark.parametrize("remote", [False, True])
def test_a_second_writer_is_refused(tmp_path, remote):
    path = f"memory://{tmp_path.name}" if remote else tmp_path / "a.zarr"
    with locked(Folder.at(path)), pytest.raises(nx.StoreError, match="Another process"):
        nx.save(walk(), path)
    nx.save(walk(), path)
    nx.save(walk((0.0, 0.2, 0.4)), path)
    xr.testing.assert_identical(nx.load(path), walk((0.0, 0.2, 0.4)))


def test_a_lease_from_another_host_runs_out(tmp_path):
    folder = Folder.at(f"memory://{tmp_path.name}")
    holder = {"host": "node17", "pid": 1}
    folder.write(".lock", json.dumps(holder | {"time": time.time()}).encode())
    with pytest.raises(nx.StoreError, match="node17"):
        nx.save(walk(), folder.name)
    folder.write(".lock", json.dumps(holder | {"time": time.time() - 61}).encode())
    nx.save(walk(), folder.name)
    assert folder.read(".lock") is None

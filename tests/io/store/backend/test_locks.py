"""Stores on servers and shared disks that fail, or lack locks."""

import errno
import json
import os
import socket
import threading
import time

import dask
import pytest
import s3
import xarray as xr
from fsspec.implementations.memory import MemoryFileSystem

import nmefld_xr as nx
from nmefld_xr.io.store.backend import Folder, _lock, locked


@pytest.fixture(autouse=True)
def _quick(monkeypatch):
    monkeypatch.setattr(_lock, "_SETTLING", 0)
    with dask.config.set(scheduler="synchronous"):
        yield


@pytest.fixture
def url(tmp_path):
    return f"memory://{tmp_path.name}/a.zarr"


def small(phi=(0.0, 0.4), during=None):
    """`during` is called while the dataset is computed."""
    dataset = xr.Dataset({"a": ("phi", [1 + each for each in phi])}, {"phi": list(phi)}).chunk(
        phi=1
    )
    if during:
        data = dataset.a.data
        dataset.a.data = data.map_blocks(lambda block: (during(), block)[1], meta=data)
    return dataset


def test_s3():
    with s3.server() as options:
        where = {"group": "a/b", "storage_options": options}
        nx.save(small(), "s3://runs/run1.zarr", **where)
        neighbour = Folder.at("s3://runs/run1.zarr", options).files()
        # As a pattern, this name matches the other store.
        nx.save(small([0.4]), path := "s3://runs/run[1].zarr", **where)
        opened = nx.load(path, **where)
        nx.save(small(), path, **where)
        xr.testing.assert_identical(opened, small([0.4]))
        with pytest.raises(nx.StoreError, match="values of a differ"):
            nx.save(2 * small(), path, **where)
        nx.save(2 * nx.load(path, **where), path, overwrite=True, storage_options=options)
        xr.testing.assert_identical(nx.load(path, storage_options=options), 2 * small())
        assert Folder.at("s3://runs/run1.zarr", options).files() == neighbour
        xr.testing.assert_equal(xr.open_zarr("s3://runs/run1.zarr", **where), small())
        with pytest.raises(nx.StoreError, match="absent"):
            nx.save(small(), "s3://absent/a.zarr", **where)


@pytest.mark.parametrize("name", ["run[1].zarr", "run?.zarr", "run*.zarr", "run[1].zip"])
@pytest.mark.parametrize("remote", [False, True])
def test_a_name_is_literal(tmp_path, remote, name):
    place = f"memory://{tmp_path.name}" if remote and "zip" not in name else tmp_path
    other = f"{place}/run1.{name.rpartition('.')[2]}"
    nx.save(small(), other)
    for phi in ([0.4], [0.0, 0.2, 0.4]):
        nx.save(2 * small(phi), f"{place}/{name}", overwrite="zip" in name)
    xr.testing.assert_identical(nx.load(f"{place}/{name}"), 2 * small(phi))
    xr.testing.assert_identical(nx.load(other), small())


def test_renewal_outlasts_a_connection_error(url, monkeypatch):
    monkeypatch.setattr(_lock, "LEASE", 0.06)
    pipe, calls, renewed = MemoryFileSystem.pipe_file, [], threading.Event()

    def flaky(*arguments, **options):
        calls.append(arguments)
        if len(calls) == 2:
            raise RuntimeError("Could not connect to the endpoint")
        pipe(*arguments, **options)
        if len(calls) > 2:
            renewed.set()

    monkeypatch.setattr(MemoryFileSystem, "pipe_file", flaky)
    with locked(Folder.at(url)):
        assert renewed.wait(60)


def test_a_writer_that_has_lost_its_lease_commits_nothing(url):
    nx.save(small(), url, group="first")

    def intrude():
        folder = Folder.at(url)
        folder.write(".lock", json.dumps(json.loads(folder.read(".lock")) | {"time": 0}).encode())
        nx.save(small().compute(), url, group="second")

    with pytest.raises(nx.StoreError, match="lost its lock"):
        nx.save(small([0.0], intrude), url, group="late")
    for group in ("first", "second"):
        xr.testing.assert_identical(nx.load(url, group=group), small())
    nx.save(small([0.0]), url, group="late")


def test_chunks_that_went_elsewhere_leave_the_store_unfinished(url, monkeypatch):
    pipe = MemoryFileSystem.pipe_file

    def elsewhere(self, path, *arguments, **options):
        pipe(self, path.replace("/a/c/1", "-elsewhere"), *arguments, **options)

    monkeypatch.setattr(MemoryFileSystem, "pipe_file", elsewhere)
    with pytest.raises(nx.StoreError, match="a/c/1 was written, and is not there"):
        nx.save(small(), url)
    with pytest.raises(nx.StoreError, match="unfinished"):
        nx.load(url)


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_a_disk_without_flock(tmp_path, monkeypatch, code):
    def flock(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", flock)
    nx.save(small([0.0]), path := tmp_path / "a.zarr")
    with locked(Folder.at(path)), pytest.raises(nx.StoreError, match="Another process"):
        nx.save(small(), path)
    killed = {"host": "node17", "pid": 2**22 + 1, "time": time.time()}
    (path / ".lock").write_text("a killed job's marker")
    (path / ".lease").write_text(json.dumps(killed))
    with pytest.raises(nx.StoreError, match=r"node17.*its lock ends in"):
        nx.save(small(), path)
    for since in ({"time": time.time() - 61}, {"host": socket.gethostname()}):
        (path / ".lease").write_text(json.dumps(killed | since))
        nx.save(small(), path)
    xr.testing.assert_identical(nx.load(path), small())
    assert not list(path.glob(".l*"))


def test_a_server_without_conditional_writes(url, monkeypatch):
    pipe = MemoryFileSystem.pipe_file

    def plain(self, path, value, mode="overwrite"):
        if mode == "create":
            raise OSError(errno.ENOSYS, "A header that you provided is not implemented")
        pipe(self, path, value)

    monkeypatch.setattr(MemoryFileSystem, "pipe_file", plain)
    with locked(Folder.at(url)), pytest.raises(nx.StoreError, match="Another process"):
        nx.save(small(), url)
    nx.save(small(), url)
    xr.testing.assert_identical(nx.load(url), small())


@pytest.mark.parametrize("call", ["cat_file", "pipe_file", "cp_file", "rm_file", "find", "ls"])
@pytest.mark.parametrize("error", [PermissionError("Access Denied"), RuntimeError("No route")])
def test_an_outage_or_a_denial_is_a_store_error(url, monkeypatch, call, error):
    def fail(*_, **__):
        raise error

    nx.save(small([0.4]), url)
    with monkeypatch.context() as patch:
        patch.setattr(MemoryFileSystem, call, fail)
        with pytest.raises(nx.StoreError, match=str(error)):
            nx.save(small(), url)
    assert nx.load(url).a.sel(phi=0.4) == 1.4
    nx.save(small(), url)
    xr.testing.assert_identical(nx.load(url), small())

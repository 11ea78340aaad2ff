"""A scheduler and workers as separate processes on loopback, which write to an S3 server."""

import contextlib
import http.server
import json
import os
import subprocess
import sys
import threading
import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import dask
import pytest
import s3
import xarray as xr
from distributed import Client, LocalCluster

import nmefld_xr as nx
from nmefld_xr.io.store.backend import Folder
from nmefld_xr.io.store.resume import _scheduler

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="these tests send POSIX signals")

LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


def until(condition):
    deadline = time.monotonic() + 300  # against a hang
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


class Cluster:
    """Each process has its own working folder and compile cache."""

    def __init__(self, folder, endpoint):
        self.folder, self.endpoint, self.processes = folder, endpoint, []
        file = folder / "scheduler.json"
        self.scheduler = self.start(endpoint, "scheduler", "--port", "0", "--scheduler-file", file)
        until(lambda: file.exists() and file.read_text().endswith("}"))
        self.address = json.loads(file.read_text())["address"]

    def start(self, endpoint, *arguments):
        (own := self.folder / str(len(self.processes))).mkdir()
        places = {"NUMBA_CACHE_DIR": own / "cache", "TMPDIR": own, "AWS_ENDPOINT_URL": endpoint}
        with (own / "log").open("w") as log:
            command = [sys.executable, "-m", "dask", *arguments, *LOOPBACK]
            process = subprocess.Popen(command, cwd=own, env=os.environ | places, stderr=log)
        self.processes.append(process)
        return process

    def add_worker(self, endpoint=None):
        options = ["--nthreads", "1", "--no-nanny"]
        return self.start(endpoint or self.endpoint, "worker", self.address, *options)

    def close(self):
        for process in self.processes:
            process.kill()
            process.wait()


@pytest.fixture
def cluster(tmp_path, monkeypatch):
    monkeypatch.setattr(_scheduler, "_WATCH", 0.2)
    with s3.server() as options:
        monkeypatch.setenv("AWS_ENDPOINT_URL", options["endpoint_url"])
        with contextlib.closing(Cluster(tmp_path, options["endpoint_url"])) as started:
            yield started


#: The endpoint comes from each process's environment, which an earlier test's instance lacks.
OWN = {"storage_options": {"skip_instance_cache": True}}


def test_workers_are_killed_and_added(cluster, recwarn):
    model = nx.Model(
        hamiltonian=lambda x, gate: gate + 0.02 * x,
        leads=nx.Lead(gamma=0.1, kT=0.025),
        potential=nx.harmonic(0.03),
        parameters={"gate": [0.0, 0.1]},
    )
    white = nx.markovian(nx.electronic_forces(model))
    ensemble = nx.propagate(white, 16, duration=2e4, interval=100, chunks={"t": 24})
    ensemble = ensemble[["position", "checkpoint", "status"]]
    samples = Folder.at("s3://runs/a.zarr/position/c", OWN["storage_options"])
    first = cluster.add_worker()
    with Client(cluster.address) as client, ThreadPoolExecutor(1) as pool:
        client.wait_for_workers(1)
        saving = pool.submit(nx.save, ensemble, "s3://runs/a.zarr", **OWN)
        until(lambda: samples.files() or saving.done())
        first.kill()
        until(lambda: saving.done() or any("all its workers" in str(w.message) for w in recwarn))
        assert not saving.done(), saving.exception()
        cluster.add_worker()
        saving.result()
    with dask.config.set(scheduler="synchronous"):
        xr.testing.assert_identical(nx.load("s3://runs/a.zarr", **OWN), ensemble)
    assert len(list(cluster.folder.glob("*/cache"))) == 2


class Empty(http.server.BaseHTTPRequestHandler):
    """Another endpoint, which has no objects."""

    def do_GET(self):
        self.send_error(404)

    do_HEAD = do_GET

    def log_message(self, *_):
        pass


@pytest.mark.long
def test_a_worker_at_another_endpoint_and_a_lost_scheduler(cluster):
    dataset = xr.Dataset({"a": ("b", [1.0, 2.0])}).chunk(b=1)
    with http.server.HTTPServer(("127.0.0.1", 0), Empty) as other, ThreadPoolExecutor(2) as pool:
        pool.submit(other.serve_forever)
        try:
            worker = cluster.add_worker(f"http://127.0.0.1:{other.server_port}")
            with Client(cluster.address, timeout=5) as client, warnings.catch_warnings(record=True):
                client.wait_for_workers(1, 300)
                with pytest.raises(nx.StoreError, match="same endpoint"):
                    nx.save(dataset, "s3://runs/b.zarr", **OWN)
                worker.kill()
                threading.Timer(3, cluster.scheduler.kill).start()
                with pytest.raises(nx.StoreError, match="cluster"):
                    nx.save(dataset, "s3://runs/b.zarr", **OWN)
        finally:
            other.shutdown()
    with pytest.raises(nx.StoreError, match="unfinished"):
        nx.load("s3://runs/b.zarr", **OWN)


@pytest.mark.long
def test_a_task_that_kills_its_workers_is_a_store_error(tmp_path):
    local = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    dataset = xr.Dataset({"a": ("b", [1.0])}).chunk()
    dataset.a.data = dataset.a.data.map_blocks(lambda block: os._exit(1), meta=dataset.a.data)
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        LocalCluster(n_workers=1, threads_per_worker=1, **local) as workers,
        Client(workers),
        warnings.catch_warnings(record=True),
        pytest.raises(nx.StoreError, match="workers died on one task"),
    ):
        nx.save(dataset, tmp_path / "a.zarr")

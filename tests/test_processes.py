"""Real processes on loopback: clusters, kills, full disks, and read-only installs."""

import os
import random
import re
import shutil
import signal
import socket
import subprocess
import sys
import threading
import time
from pathlib import Path

import dask
import pytest
import studies
import xarray as xr
from psutil import Process
from stores import fingerprint, walk
from typer.testing import CliRunner

import nmefld_xr as nx
from nmefld_xr.cli import app
from nmefld_xr.study._cluster import cluster

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="these tests send POSIX signals")

STUDY = studies.STUDY.replace("duration = 2e4", "duration = 1e5")


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    path = tmp_path_factory.mktemp("study") / "study.toml"
    path.write_text(STUDY)
    return path


def arguments(study, out, *options):
    return ["run", str(study), "--out", str(out), "--no-figures", *options]


def run_here(*given):
    return CliRunner().invoke(app, arguments(*given), catch_exceptions=False)


def start(*given, prelude="", **options):
    code = f"{prelude}\nfrom nmefld_xr.cli import main\nmain()"
    command = [sys.executable, "-c", code, *arguments(*given)]
    return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, **options)


@pytest.fixture(scope="module")
def expected(study):
    """The files of one uninterrupted run on threads."""
    assert run_here(study, study.with_suffix(".zarr")).exit_code == 0
    return fingerprint(study.with_suffix(".zarr"))


def count_files(folder):
    return sum(len(names) for _, _, names in os.walk(folder))


def test_one_thread_gives_the_same_bits(study, expected, tmp_path):
    with dask.config.set(scheduler="synchronous"):
        run_here(study, tmp_path / "a.zarr")
    assert fingerprint(tmp_path / "a.zarr") == expected


@pytest.mark.parametrize("kills", [3, pytest.param(20, marks=pytest.mark.long)])
def test_a_resume_after_kill_9_gives_the_same_bits(study, expected, tmp_path, kills):
    unfinished = 0
    for number, files in enumerate(random.Random(kills).sample(range(2, len(expected)), kills)):
        out = tmp_path / f"{number}.zarr"
        with start(study, out) as writer:
            while writer.poll() is None and count_files(out) < files:
                time.sleep(0.005)
            writer.send_signal(signal.SIGSTOP)
            try:
                plain = xr.open_datatree(out, engine="zarr") if (out / "zarr.json").exists() else {}
                if "steady_state" not in plain or "excitation" not in plain["steady_state"]:
                    unfinished += 1
                    assert "Another process is writing" in run_here(study, out).output
            finally:
                writer.kill()
        assert run_here(study, out).exit_code == 0
        assert fingerprint(out) == expected, f"killed at {files} files"
    assert unfinished > kills / 2


def test_a_resume_after_a_full_disk_gives_the_same_bits(study, expected, tmp_path):
    # The system cuts a write short at this size, as it does on a full disk.
    limit = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, 100_000))"
    with start(study, tmp_path / "a.zarr", prelude=limit) as writer:
        output = writer.communicate()[0].decode()
    assert writer.returncode == 1
    assert "Free some space" in output
    assert "Traceback" not in output
    run_here(study, tmp_path / "a.zarr")
    assert fingerprint(tmp_path / "a.zarr") == expected


@pytest.mark.long
@pytest.mark.parametrize("home", ["writable", "read-only"])
def test_two_workers_compile_at_once_from_a_read_only_installation(study, expected, tmp_path, home):
    package = tmp_path / "site" / "nmefld_xr"
    shutil.copytree(Path(nx.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    # Permissions do not stop root, but a file in the place of a folder does.
    for folder, _, _ in os.walk(package):
        Path(folder, "__pycache__").touch()
    (tmp_path / "read-only").touch()
    before = fingerprint(package)
    places = {
        "PYTHONPATH": package.parent,
        "HOME": tmp_path / home,
        "XDG_CACHE_HOME": tmp_path / home,
    }
    env = {key: value for key, value in os.environ.items() if key != "NUMBA_CACHE_DIR"} | places
    with start(study, tmp_path / "a.zarr", "--workers", "2", env=env, cwd=tmp_path) as writer:
        output = writer.communicate()[0].decode()
    assert writer.returncode == 0, output
    assert "Traceback" not in output
    assert re.search(r"dashboard.*http://127\.0\.0\.1:\d+/status", output, re.DOTALL)
    assert fingerprint(tmp_path / "a.zarr") == expected
    assert fingerprint(package) == before
    assert home == "read-only" or list((tmp_path / home).rglob("*.nbi"))


def test_an_unreachable_scheduler_fails_and_changes_nothing(study, tmp_path):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{closed.getsockname()[1]}"
        result = run_here(study, tmp_path / "a.zarr", "--scheduler", address)
    assert result.exit_code == 1
    assert f"Cannot reach the --scheduler {address}" in result.output
    assert not list(tmp_path.iterdir())


@pytest.fixture(scope="class")
def client(expected):
    from distributed import get_client

    with cluster(2, None, print):
        yield get_client()


class TestOnTwoWorkers:
    def test_nothing_listens_beyond_loopback(self, client):
        processes = [Process(), *map(Process, client.run(os.getpid).values())]
        sockets = [each for process in processes for each in process.net_connections()]
        assert {each.laddr.ip for each in sockets if each.status == "LISTEN"} == {"127.0.0.1"}

    def test_a_given_scheduler_gives_the_same_bits(self, client, study, expected, tmp_path):
        result = run_here(study, tmp_path / "a.zarr", "--scheduler", client.scheduler.address)
        assert result.exit_code == 0
        assert fingerprint(tmp_path / "a.zarr") == expected

    def test_no_worker_has_more_than_one_thread(self, client):
        from threadpoolctl import threadpool_info

        assert list(client.nthreads().values()) == [1, 1]
        pools = [pool for worker in client.run(threadpool_info).values() for pool in worker]
        assert {pool["num_threads"] for pool in pools} == {1}

    def test_persisted_and_shuffled_data(self, client, tmp_path):
        with dask.config.set(scheduler="synchronous"):
            values = walk().compute()
        persisted = values.chunk(trajectory=4, t=2).persist()
        with dask.config.set({"array.rechunk.method": "p2p"}):
            shuffled = persisted.chunk(trajectory=1, t=-1)
        for name, dataset in {"persisted": persisted, "shuffled": shuffled}.items():
            nx.save(dataset, tmp_path / name)
            xr.testing.assert_identical(nx.load(tmp_path / name).compute(), values)

    def test_a_store_that_workers_cannot_see_stays_unfinished(self, client, tmp_path):
        dataset = xr.Dataset({"a": ("b", [1.0, 2.0])}).chunk(b=1)
        with pytest.raises(nx.StoreError, match="all workers share"):
            nx.save(dataset, f"memory://{tmp_path.name}")
        with pytest.raises(nx.StoreError, match="unfinished"):
            nx.load(f"memory://{tmp_path.name}")

    def test_a_killed_worker_changes_nothing_in_a_model_with_callables(self, client, tmp_path):
        model = nx.Model(
            hamiltonian=lambda x, gate: gate + 0.02 * x,
            leads=nx.Lead(gamma=0.1, kT=0.025),
            potential=nx.harmonic(0.03),
            parameters={"gate": [0.0, 0.1]},
        )
        white = nx.markovian(nx.electronic_forces(model))
        ensemble = nx.propagate(white, 64, duration=2e5, chunks={"trajectory": 16, "t": 64})
        victim, killed_at = next(iter(client.run(os.getpid).values())), []
        samples = tmp_path / "a.zarr/position/c"

        def kill():
            while (files := count_files(samples)) < 40 and not killed_at:
                time.sleep(0.005)
            os.kill(victim, signal.SIGKILL)
            killed_at.append(files)

        threading.Thread(target=kill, daemon=True).start()
        try:
            nx.save(ensemble, tmp_path / "a.zarr")
        finally:
            killed_at.append(count_files(samples))
        assert killed_at[0] < killed_at[1]
        with dask.config.set(scheduler="threads"):
            nx.save(ensemble, tmp_path / "b.zarr")
        assert fingerprint(tmp_path / "a.zarr") == fingerprint(tmp_path / "b.zarr")

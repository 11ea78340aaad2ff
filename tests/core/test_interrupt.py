"""A computation that has ended leaves no task running. The time-outs only guard against hangs."""

import signal
import subprocess
import sys
import threading
import time

import pytest
import xarray as xr
from distributed import Client, LocalCluster
from hypothesis import given
from hypothesis import strategies as st

from nmefld_xr.core import map_points, slices

ENDLESS = """
import sys, nmefld_xr as nx
forces = nx.read_forces(0.3, x=range(-30, 31, 5), potential=nx.harmonic(0.03), mass=1 / 0.03,
                        temperature=0.025, noise="classical")
def run(duration):
    ensemble = nx.propagate(nx.markovian(forces), 512, duration=duration, interval=duration / 10)
    return ensemble.compute(scheduler=sys.argv[1])
run(1e3)
try:
    print("running", flush=True)
    run(1e10)
except KeyboardInterrupt:
    print(int(run(1e3).status.size))
"""
SWEEP = xr.Dataset(coords={"gate": [0, 1]})


@given(st.integers(0, 100), st.integers(0, 10**9), st.integers(1, 1000))
def test_slices_cover_the_steps_once(first, count, size):
    starts, ends = zip(*slices(first, first + count, size), strict=True)
    assert (*starts, first + count) == (first, *ends)


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.parametrize("scheduler", ["threads", "sync"])
def test_ctrl_c_ends_a_task_of_hours_and_frees_its_thread(scheduler):
    with subprocess.Popen(
        [sys.executable, "-c", ENDLESS, scheduler],
        stdout=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        try:
            assert process.stdout.readline() == "running\n"
            time.sleep(1)
            process.send_signal(signal.SIGINT)
            assert process.communicate(timeout=60)[0] == "512\n"
        finally:
            process.kill()


begun, ended = threading.Event(), threading.Event()


def endless(point):
    if point.parameters["gate"]:
        begun.wait(60)
        raise ValueError("a bad point")
    try:
        for _ in slices(0, 10**6, 1):
            begun.set()
            time.sleep(0.11)
    finally:
        ended.set()


def lazy(sweep):
    begun.clear()
    ended.clear()
    return map_points(endless, sweep, [], ["thermal_energy"], name="endless")["thermal_energy"].data


def test_an_error_at_one_point_ends_the_tasks_of_the_others():
    with pytest.raises(ValueError, match="a bad point"):
        lazy(SWEEP).compute(num_workers=2)
    assert ended.wait(60)


def test_a_cancelled_task_ends_on_its_worker():
    local = {"host": "127.0.0.1", "protocol": "tcp", "processes": False, "dashboard_address": None}
    local["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0", "dashboard": False}
    with LocalCluster(n_workers=1, **local) as cluster, Client(cluster) as client:
        future = client.compute(lazy(SWEEP.head(1)))
        assert begun.wait(60)
        future.cancel()
        assert ended.wait(60)

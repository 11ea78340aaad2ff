"""What the benchmarks of the integrator share."""

import os
import time
from contextlib import contextmanager

import dask

import nmefld_xr as nx
from nmefld_xr.dynamics._segment import Segment

TRAJECTORIES, DT = 512, 4.0


def one_core():
    """Confine this process, and every thread that it starts, to one core."""
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    dask.config.set(scheduler="sync")


def fastest(*runs, repeats=5, warm=False):
    """Each function's shortest time in seconds. They take turns, once they are `warm`."""
    times = [[] for _ in runs]
    for _ in range(repeats + (not warm)):
        for run, measured in zip(runs, times, strict=True):
            start = time.perf_counter()
            run()
            measured.append(time.perf_counter() - start)
    return [min(measured[-repeats:]) for measured in times]


def junction():
    """The biased junction, whose trajectories spread over |x| < 25."""
    return nx.donor_acceptor(delta=0.1, phi=0.4)


def propagation(embedding, steps, dt=DT, **settings):
    """A function that runs `propagate` with default sampling, from the graph to the arrays."""
    settings |= {"duration": steps * dt, "dt": dt}
    return lambda: nx.propagate(embedding, TRAJECTORIES, **settings).compute()


@contextmanager
def kernel_calls():
    """Collect (segment, table, work, seconds) for each run of the bare kernel."""
    calls, advance = [], Segment.advance

    def timed(segment, table, work, *arguments):
        start = time.perf_counter()
        advance(segment, table, work, *arguments)
        calls.append((segment, table, work, time.perf_counter() - start))

    Segment.advance = timed
    try:
        yield calls
    finally:
        Segment.advance = advance


def show(rows):
    for row in rows:
        print(*row, sep=" | ")

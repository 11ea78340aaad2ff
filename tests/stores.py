"""A small random walk with the graph and the variables of an ensemble, and helpers for stores."""

import contextlib
import hashlib
import itertools
from pathlib import Path

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from dask.base import tokenize
from dask.task_spec import Task, TaskRef

from nmefld_xr.io.store.backend import Folder

#: The (phi, first trajectory, first sample) of each block that this process has computed.
COMPUTED = []


def _table(phi):
    COMPUTED.append((phi, "table"))
    return phi


def _segment(phi, gain, rows, start, length, state):
    COMPUTED.append((phi, rows[0], start))
    state = np.array(rows, np.uint32) + int(1000 * phi) if state is None else state.reshape(-1)
    samples = np.empty((len(rows), length), np.float32)
    for i in range(length):
        state = state * np.uint32(1664525) + np.uint32(1013904223)
        samples[:, i] = gain * state / 2**32
    return {"position": samples[None], "checkpoint": state.reshape(1, -1, 1, 1)}


def _pick(block, name):
    return block[name]


def _status(checkpoint):
    return (checkpoint[..., 0, 0] % 3).astype(np.int8)


def walk(phi=(0.0, 0.4), trajectories=8, samples=10, *, chunks=(4, 4), seed=1, gain=1.0):
    """`gain` changes the samples and leaves no trace in the attributes, as a callable might."""
    token = tokenize(phi, trajectories, samples, chunks, seed, gain)
    values = np.atleast_1d(phi).tolist()
    rows, times = da.core.normalize_chunks(chunks, (trajectories, samples))
    graph = {}

    def add(name, index, function, *arguments):
        key = (f"{name}-{token}", *index)
        graph[key] = Task(key, function, *arguments)
        return TaskRef(key)

    for p, value in enumerate(values):
        table = add("table", (p,), _table, value)
        for i, height in enumerate(rows):
            state, these = None, range(i * chunks[0], i * chunks[0] + height)
            for k, length in enumerate(times):
                start = k * chunks[1]
                block = add("run", (p, i, k), _segment, table, gain, these, start, length, state)
                add("position", (p, i, k), _pick, block, "position")
                state = add("checkpoint", (p, i, k, 0), _pick, block, "checkpoint")
            add("status", (p, i), _status, state)

    def variable(name, dims, sizes, dtype):
        sizes = ((1,) * len(values), rows, *sizes)
        return ("phi", "trajectory", *dims), da.Array(graph, f"{name}-{token}", sizes, dtype)

    dataset = xr.Dataset(
        {
            "position": variable("position", ["t"], [times], np.float32),
            "checkpoint": variable(
                "checkpoint", ["segment", "word"], [(1,) * len(times), (1,)], np.uint32
            ),
            "status": variable("status", [], [], np.int8),
            "mode_mass": ("phi", 1 + np.array(values), {"units": "1"}),
        },
        {
            "phi": values,
            "kT": 0.025,
            "trajectory": np.arange(trajectories),
            "t": 100.0 * np.arange(samples),
            "segment": 100.0 * (np.cumsum(times) - 1),
        },
        {"stage": "ensemble", "ensemble_seed": seed},
    )
    return dataset if np.ndim(phi) else dataset.isel(phi=0)


def fingerprint(folder):
    """The digest of each file, apart from the note of which graph wrote an array."""
    return {
        path.relative_to(folder).as_posix(): hashlib.sha256(path.read_bytes()).hexdigest()
        for path in Path(folder).rglob("*")
        if path.is_file() and path.name != "graph"
    }


class Killed(BaseException):
    pass


@contextlib.contextmanager
def killed_after(changes):
    """Stop a writer just before one of its changes to the store."""
    counter = itertools.count()

    def guard(method):
        def guarded(*arguments):
            if next(counter) >= changes:
                raise Killed
            return method(*arguments)

        return guarded

    with pytest.MonkeyPatch.context() as patch, contextlib.suppress(Killed):
        for name in ("write", "copy", "move", "remove"):
            patch.setattr(Folder, name, guard(getattr(Folder, name)))
        yield counter

"""The dask graph of an ensemble: one task for each sweep point, chunk of trajectories and of time.

Each chunk of time starts from the checkpoint of the one before. A store that holds a checkpoint can
therefore stand in for all that came before it.
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize
from dask.task_spec import Task, TaskRef

from nmefld_xr.core import Key, block_array, box, picker, single_threaded
from nmefld_xr.errors import InputError, check_choice, check_count
from nmefld_xr.schema import MODE_DIMS, VARIABLES, Array, FloatArray, Layout

_CHUNKS = {"trajectory": 256, "t": 2048}
_MOST_TRAJECTORIES = _MOST_SAMPLES = 5 * 10**7
_MOST_STEPS, _MOST_WORK, _MOST_TASKS = 10**11, 10**16, 10**7


class Segments(Protocol):
    """What takes a chunk of trajectories through a run, a chunk of time at a time.

    `table` and `launch` are a sweep point's objects, and a checkpoint is (trajectory, word).
    """

    def start(self, table: Any, launch: Any, trajectories: Array) -> Any:
        """The state at t = 0 of the trajectories with these indices."""

    def resume(self, table: Any, checkpoint: Array) -> Any:
        """The state that the segment before left."""

    def run(self, table: Any, launch: Any, state: Any, indices: range, /) -> Mapping[str, Array]:
        """The samples with these indices, and the ``checkpoint`` (trajectory, 1, word) after."""

    def ends(self, checkpoint: Array, end: float, /) -> Mapping[str, Array]:
        """Each trajectory's final values, from its checkpoint at the time `end`."""


def _chunk_sizes(chunks: Mapping[str, int] | None) -> dict[str, int]:
    if not isinstance(chunks, Mapping | None):
        raise InputError(f"chunks must be a mapping such as {_CHUNKS}, not {chunks!r}.")
    return _CHUNKS | {
        check_choice("dimension in chunks", dim, _CHUNKS): check_count(f"chunks[{dim!r}]", size)
        for dim, size in (chunks or {}).items()
    }


def check_size(
    layout: Layout,
    trajectories: int,
    chunks: Mapping[str, int] | None,
    samples: int = 1,
    stride: int = 1,
) -> None:
    """Refuse a run that is far beyond any real one, before any memory is taken for it."""
    sizes, points = _chunk_sizes(chunks), math.prod(layout.sweep.values())
    tasks = points * -(-trajectories // sizes["trajectory"]) * -(-samples // sizes["t"])
    steps, shorter = (samples - 1) * stride, "a shorter duration"
    for count, most, what, advice in (
        (trajectories, _MOST_TRAJECTORIES, "trajectories", "fewer"),
        (samples, _MOST_SAMPLES, "samples a trajectory", f"a longer interval or {shorter}"),
        (steps, _MOST_STEPS, "steps a trajectory", f"a larger dt or {shorter}"),
        (steps * trajectories * points, _MOST_WORK, "steps in all", "a smaller run"),
        (tasks, _MOST_TASKS, "chunks", "a longer interval, larger chunks or fewer trajectories"),
    ):
        if count > most:
            raise InputError(
                f"The run has {count:.3g} {what}, and the limit is {most:.0e}. Use {advice}."
            )


def _run(segment: Segments, indices: range, tables: Array, launches: Array, before: Any) -> Array:
    """`before` is the range of the trajectories at first, and afterwards their checkpoint."""
    table, launch = tables.flat[0], launches.flat[0]
    with single_threaded():
        if isinstance(before, range):
            state = segment.start(table, launch, np.arange(before.start, before.stop))
        else:
            state = segment.resume(table, before.reshape(-1, before.shape[-1]))
        return box(segment.run(table, launch, state, indices), 0)


def _ends(segment: Segments, end: float, checkpoint: Array) -> Array:
    return box(segment.ends(checkpoint.reshape(-1, checkpoint.shape[-1]), end), 0)


@dataclass(frozen=True)
class _Links:
    """Makes a chain's tasks. A key ends in the chunk of trajectories and the chunk of time."""

    segment: Segments
    #: The name of the tables, and the axes of the sweep that they have.
    tables: tuple[str, tuple[int, ...]]
    launches: str
    checkpoints: str
    indices: str
    trajectories: range
    samples: range

    @staticmethod
    def _chunk(whole: range, index: int) -> range:
        start = index * whole.step
        return range(start, min(start + whole.step, whole.stop))

    def run(self, key: Key) -> Task:
        _, *point, rows, time = key
        before: Any = self._chunk(self.trajectories, rows)
        if time:
            before = TaskRef((self.checkpoints, *point, rows, time - 1, 0))
        table = TaskRef((self.tables[0], *(point[axis] for axis in self.tables[1])))
        indices, launch = TaskRef((self.indices, *key[1:])), TaskRef((self.launches, *point))
        return Task(key, partial(_run, self.segment), indices, table, launch, before)

    def sample_indices(self, key: Key) -> Task:
        """A task of its own, since dask takes those without inputs last.

        Were a checkpoint all that the next segment waits for, dask would run to the end of the
        chain before it reduced any samples, and hold them all.
        """
        chunk = self._chunk(self.samples, key[-1])
        return Task(key, range, chunk.start, chunk.stop)

    def ends(self, end: float, key: Key) -> Task:
        last = TaskRef((self.checkpoints, *key[1:], len(self.samples) - 1, 0))
        return Task(key, partial(_ends, self.segment, end), last)


def _part(pick: Callable[[Array], Array], source: str, axes: int, key: Key) -> Task:
    return Task(key, pick, TaskRef((source, *key[1 : 1 + axes])))


class Chain:
    """The lazy variables of a run of `segment`.

    `launches` has one object for each point of the `layout`'s sweep, and `tables` one for each
    point of its own dimensions `table_dims`.
    """

    def __init__(
        self,
        segment: Segments,
        tables: da.Array,
        table_dims: Sequence[str],
        launches: da.Array,
        layout: Layout,
        *,
        trajectories: int,
        times: FloatArray,
        chunks: Mapping[str, int] | None = None,
    ) -> None:
        check_size(layout, trajectories, chunks, len(times))
        sizes = _chunk_sizes(chunks)
        self._layout, self._times, self._inputs = layout, times, [tables, launches]
        rows, samples = (
            range(0, trajectories, sizes["trajectory"]),
            range(0, len(times), sizes["t"]),
        )
        self._chunks = {
            dim: (*(whole.step,) * (len(whole) - 1), whole.stop - whole[-1])
            for dim, whole in (("trajectory", rows), ("t", samples))
        } | {"segment": (1,) * len(samples)}
        axes = tuple(list(layout.sweep).index(dim) for dim in table_dims)
        self._token = tokenize(segment, tables.name, launches.name, rows, samples, times[-1])
        names = launches.name, f"checkpoint-{self._token}", f"indices-{self._token}"
        self._links = _Links(segment, (tables.name, axes), *names, rows, samples)

    def coordinates(self) -> dict[str, xr.Variable]:
        """``trajectory``, ``t`` and ``segment``."""
        values = {
            "trajectory": np.arange(self._links.trajectories.stop),
            "t": self._times,
            "segment": self._times[np.cumsum(self._chunks["t"]) - 1],
        }
        return {name: self._layout.coordinate(name, each) for name, each in values.items()}

    def variables(
        self, sampled: Mapping[str, str], final: Iterable[str], sizes: Mapping[str, int]
    ) -> dict[str, xr.Variable]:
        """The `sampled` variables with their types, ``checkpoint``, and the `final` ones.

        `sizes` gives the lengths of their other dimensions.
        """
        layout, links = self._layout, self._links
        chunks = {dim: (size,) for dim, size in sizes.items()} | self._chunks
        chunks |= dict.fromkeys(MODE_DIMS, (len(layout.modes),))
        chunks |= {dim: (1,) * size for dim, size in layout.sweep.items()}
        series = (*layout.sweep.values(), len(links.trajectories))
        runs, ends = f"propagate-{self._token}", f"ends-{self._token}"

        def variable(name: str, dtype: str | None, source: str, *rest: Any) -> xr.Variable:
            dims = (*layout.sweep, *VARIABLES[name].dimensions(layout.modes))
            task = partial(
                _part, picker(name, layout, dtype), source, len(series) + (source == runs)
            )
            blocks, dtype = [chunks[dim] for dim in dims], dtype or VARIABLES[name].dtype
            data = block_array(f"{name}-{self._token}", task, blocks, dtype, *rest)
            return xr.Variable(dims, data, VARIABLES[name].attrs(layout.length_unit))

        hidden = {
            runs: ((*series, len(links.samples)), links.run),
            links.indices: ((*series, len(links.samples)), links.sample_indices),
            ends: (series, partial(links.ends, float(self._times[-1]))),
        }
        checkpoint = variable("checkpoint", None, runs, self._inputs, hidden)
        return (
            {name: variable(name, kind, runs, [checkpoint.data]) for name, kind in sampled.items()}
            | {"checkpoint": checkpoint}
            | {name: variable(name, None, ends, [checkpoint.data]) for name in final}
        )

"""Compute some chunks of dask arrays, and hand each to a function on its worker.

The graph is walked back from those chunks, and the walk ends at any block that the store holds. A
stored checkpoint thus takes the place of all the time before it. The work goes to the scheduler in
batches, so that the scheduler's memory does not grow with the run.
"""

import itertools
import math
import uuid
from collections import defaultdict
from collections.abc import Callable, Container, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from operator import getitem
from typing import Any

import dask.array as da
import numpy as np
from dask.task_spec import Alias, DataNode, Task, TaskRef

from nmefld_xr.io.store.backend import Folder, Lease
from nmefld_xr.io.store.format import Index, StoredArray
from nmefld_xr.io.store.resume._matching import is_final, time_axis
from nmefld_xr.io.store.resume._scheduler import Scheduler
from nmefld_xr.io.store.resume._tracer import Key, Tracer, name_of
from nmefld_xr.schema import Array

#: Chunks in a batch, and series of time chunks that advance side by side, for each thread.
_BATCH = 1024
_WIDTH = 16


@dataclass(frozen=True)
class Target:
    """A dask array with the chunks of its stored array."""

    data: da.Array
    array: StoredArray
    folder: Folder
    sweep: Mapping[str, int]
    #: The chunks to compute, and those that can be read instead.
    wanted: Array
    stored: Array
    #: The files of the chunks that are not in their places.
    files: Mapping[Index, str]
    #: The path of its dataset, and the lease on its store.
    group: str
    lease: Lease | None


Chunk = tuple[Target, Index]
#: What is done with a block, as ``action(array, folder, index, file, block)``.
Action = Callable[[StoredArray, Folder, Index, str, Any], Any]


def _batches(targets: Sequence[Target], size: int, width: int) -> Iterator[list[Chunk]]:
    """The wanted chunks: a few series of time chunks at once, each in the order of time."""
    groups = defaultdict(list)
    for number, target in enumerate(targets):
        groups[target.group].append((number, target))
    rows, first = [], 0
    for members in groups.values():
        arrays, sweep = [target.array for _, target in members], members[0][1].sweep
        counts = (a.grid[a.dims.index("trajectory")] for a in arrays if "trajectory" in a.dims)
        series = max(counts, default=1)
        for number, target in members:
            array, flat = target.array, np.flatnonzero(target.wanted)
            indices = np.unravel_index(flat, array.grid or 1)
            at, point = dict(zip(array.dims, indices, strict=False)), np.zeros_like(flat)
            for dim, length in sweep.items():
                start = at[dim] * array.chunks[array.dims.index(dim)] if dim in at else 0
                point = point * length + start
            chain = first + point * series + at.get("trajectory", 0)
            time = 2**62 * is_final(array) if (axis := time_axis(array)) is None else indices[axis]
            rows.append(np.stack(np.broadcast_arrays(flat, number, chain, time, chain // width)))
        first += series * math.prod(sweep.values())
    table = np.concatenate(rows, axis=1)
    table = table[:2, np.lexsort(table)].T
    del rows
    for batch in np.array_split(table, math.ceil(len(table) / size) or 1):
        yield [
            (targets[n], tuple(map(int, np.unravel_index(flat, targets[n].array.grid))))
            for flat, n in batch
        ]


class _Walk:
    """Finds the tasks that a batch needs."""

    def __init__(self, targets: Sequence[Target]) -> None:
        self.tracer = Tracer(target.data for target in targets)
        self._names = {id(target): name_of(target.data) for target in targets}
        self._targets = {self._names[id(target)]: target for target in targets}
        # The next chunk of time depends on the task behind a checkpoint, and not on its alias.
        self._aliased: dict[Key, Chunk] = {}
        for target in (each for each in targets if "segment" in each.array.dims):
            indices = target.array.indices()
            while some := list(itertools.islice(indices, _BATCH)):
                chunks = [(target, index) for index in some]
                pairs = zip(self.keys(chunks), chunks, strict=True)
                self._aliased |= {key: chunk for key, chunk in pairs if key[0] not in self._targets}

    def keys(self, chunks: Sequence[Chunk]) -> list[Key]:
        """The keys of the tasks that compute `chunks`."""
        return self.tracer.resolved([(self._names[id(each)], *index) for each, index in chunks])

    def _stored(self, key: Key) -> Chunk | None:
        if isinstance(key, tuple) and key[0] in self._targets:
            target, index = self._targets[key[0]], key[1:]
        elif key in self._aliased:
            target, index = self._aliased[key]
        else:
            return None
        return (target, index) if target.stored[index] else None

    def trace(self, keys: set[Key], known: Container[Key]) -> tuple[dict[Key, Any], set[Key]]:
        """The tasks behind `keys`, and which `known` results they use."""
        nodes: dict[Key, Any] = {}
        used = set()
        while keys:
            wanted = []
            for key in keys:
                if stored := self._stored(key):
                    target, index = stored
                    file = target.files.get(index, "")
                    nodes[key] = Task(key, partial(target.array.read, target.folder, index, file))
                elif key in known:
                    used.add(key)
                else:
                    wanted.append(key)
            nodes |= self.tracer.nodes(wanted)
            inputs = (getattr(nodes[key], "dependencies", ()) for key in wanted)
            keys = {key for each in inputs for key in each if key not in nodes}
        return nodes, used


@dataclass(frozen=True)
class _Bundle:
    """Tasks that run as one and write their chunks, so that samples never leave their worker."""

    inputs: list[Key]
    steps: list[tuple[Key, Any]]
    actions: list[tuple[Key, Callable[[Any], Any]]]
    outputs: list[Key]
    lease: Lease | None

    def __call__(self, *inputs: Any) -> list[Any]:
        """The outputs, and last what the actions have returned."""
        values = dict(zip(self.inputs, inputs, strict=True))
        for key, node in self.steps:
            values[key] = node({each: values[each] for each in node.dependencies})
        if self.lease is not None:
            self.lease.check_from_worker()
        results = [action(values[key]) for key, action in self.actions]
        return [*(values[key] for key in self.outputs), results]


def _last(results: list[Any]) -> list[Any]:
    return results[-1:]


def _bundle(
    nodes: dict[Key, Any], chunks: Mapping[Key, list[Chunk]], kept: Container[Key], action: Action
) -> dict[Key, list[Chunk]]:
    """Put the actions into the graph `nodes`. Returns their keys, each with its chunks.

    A task that computes one block of several variables becomes one task with all their actions.
    """
    dependents = defaultdict(list)
    for key, node in nodes.items():
        for each in getattr(node, "dependencies", ()):
            dependents[each].append(key)
    blocks = defaultdict(list)
    for key in chunks:
        inputs = list(getattr(nodes[key], "dependencies", ()))
        shared = len(inputs) == 1 and inputs[0] not in chunks
        blocks[inputs[0] if shared else key].append(key)
    groups = []
    for source, keys in blocks.items():
        variables = {id(chunks[key][0][0]) for key in keys}
        if source in chunks or len(variables) < len(keys) or not isinstance(nodes[source], Task):
            groups += [[key] for key in keys]
        else:
            groups.append([source, *keys])
    ends: dict[Key, list[Chunk]] = {}
    token = uuid.uuid4().hex
    for number, keys in enumerate(groups):
        steps = [(key, nodes[key]) for key in keys if isinstance(nodes[key], Task | Alias)]
        inside = {key for key, _ in steps}
        inputs = list({*keys, *(each for _, node in steps for each in node.dependencies)} - inside)
        outputs = [k for k, _ in steps if k in kept or not inside.issuperset(dependents[k])]
        mine = [(key, *chunk) for key in keys for chunk in chunks.get(key, ())]
        actions: list[Any] = [
            (key, partial(action, t.array, t.folder, index, t.files.get(index, "")))
            for key, t, index in mine
        ]
        name = (f"write-{token}", number)
        for key in inside:
            del nodes[key]
        bundle = _Bundle(inputs, steps, actions, outputs, mine[0][1].lease)
        nodes[name] = Task(name, bundle, *map(TaskRef, inputs))
        nodes |= {key: Task(key, getitem, TaskRef(name), i) for i, key in enumerate(outputs)}
        # Only this small task's result is kept until the batch ends.
        done = (f"written-{token}", number) if outputs else name
        if outputs:
            nodes[done] = Task(done, _last, TaskRef(name))
        ends[done] = [(target, index) for _, target, index in mine]
    return ends


def compute_chunks(
    targets: Sequence[Target], action: Action, report: Callable[[Target, Index, Any], None]
) -> None:
    """Compute the wanted chunks. `report` hears what `action` has returned for each.

    A chunk counts as stored once its batch has run.
    """
    if not any(target.wanted.any() for target in targets):
        return
    walk, scheduler = _Walk(targets), Scheduler([target.data for target in targets])
    threads = scheduler.threads
    # A peer-to-peer rechunk passes its barrier once, so it cannot be cut into batches.
    single = any("p2p" in str(name) for name in walk.tracer.layers)
    batches = _batches(targets, 2**62 if single else _BATCH * threads, _WIDTH * threads)

    def prepare(batch: list[Chunk], known: Container[Key]) -> tuple[Any, Any, set[Key]]:
        chunks = defaultdict(list)
        for key, chunk in zip(walk.keys(batch), batch, strict=True):
            chunks[key].append(chunk)
        nodes, used = walk.trace(set(chunks), known)
        for target, index in batch:
            target.stored[index] = True  # by the time that the next batch runs
        return chunks, nodes, used

    def hear(key: Key, result: list[Any]) -> None:
        for (target, index), each in zip(ends[key], result[-1], strict=True):
            report(target, index, each)

    chunks, nodes, _ = prepare(next(batches), ())
    while chunks:
        # What two batches share, such as a sweep point's tables, is handed on.
        next_chunks, next_nodes, shared = prepare(next(batches, []), nodes)
        ends = _bundle(nodes, chunks, shared, action)
        values = scheduler.run(nodes, list(shared), ends, hear)
        chunks = next_chunks
        nodes = next_nodes | {key: DataNode(key, value) for key, value in values.items()}


def _write(array: StoredArray, folder: Folder, index: Index, file: str, block: Any) -> None:
    array.write(folder, index, block, file)


def write_missing(targets: Sequence[Target], advance: Callable[[int], None]) -> None:
    """Compute and write the wanted chunks. `advance` hears of the bytes written."""
    compute_chunks(targets, _write, lambda target, *_: advance(target.array.file_size))

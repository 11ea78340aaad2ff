"""Compute the missing chunks of dask arrays, and write them.

The graph is walked back from the missing chunks, and the walk ends at any block that the store
holds. A stored checkpoint thus takes the place of all the time before it. The work goes to the
scheduler in batches, so that the scheduler's memory does not grow with the run.
"""

import itertools
import math
import socket
import sys
import uuid
from collections import defaultdict
from collections.abc import Callable, Container, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from operator import getitem
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask._task_spec import convert_legacy_task
from dask.base import get_scheduler
from dask.blockwise import Blockwise
from dask.callbacks import Callback
from dask.highlevelgraph import HighLevelGraph
from dask.system import CPU_COUNT
from dask.task_spec import Alias, DataNode, GraphNode, Task, TaskRef

from nmefld_xr.errors import StoreError
from nmefld_xr.io.store.backend import Folder
from nmefld_xr.io.store.format import DRAFT, Index, StoredArray
from nmefld_xr.io.store.resume._matching import is_final
from nmefld_xr.schema import Array

Key = Any

#: Chunks in a batch, and series of time chunks that advance side by side, for each thread.
_BATCH = 1024
_WIDTH = 16


@dataclass(frozen=True)
class Target:
    """A dask array with the chunks of its stored array. `whole` marks those that are stored."""

    data: da.Array
    array: StoredArray
    folder: Folder
    whole: Array


Chunk = tuple[Target, Index]


def _batches(
    targets: Sequence[Target], sweep: Mapping[str, int], size: int, width: int
) -> Iterator[list[Chunk]]:
    """The missing chunks: a few series of time chunks at once, each in the order of time."""
    ensemble = [target.array for target in targets if "trajectory" in target.array.dims]
    series = max((a.grid[a.dims.index("trajectory")] for a in ensemble), default=1)
    rows = []
    for number, target in enumerate(targets):
        array, flat = target.array, np.flatnonzero(~target.whole)
        at = dict(zip(array.dims, np.unravel_index(flat, array.grid or 1), strict=False))
        point = np.zeros_like(flat)
        for dim, length in sweep.items():
            start = at[dim] * array.chunks[array.dims.index(dim)] if dim in at else 0
            point = point * length + start
        chain = point * series + at.get("trajectory", 0)
        time = at.get("t", at.get("segment", 2**62 if is_final(array) else 0))
        rows.append(np.stack(np.broadcast_arrays(flat, number, chain, time, chain // width)))
    table = np.concatenate(rows, axis=1)
    table = table[:2, np.lexsort(table)].T
    del rows
    for batch in np.array_split(table, math.ceil(len(table) / size) or 1):
        yield [
            (targets[n], tuple(map(int, np.unravel_index(flat, targets[n].array.grid))))
            for flat, n in batch
        ]


class _Tracer:
    """Finds the tasks that a batch needs. Those of other batches are never built."""

    def __init__(self, targets: Sequence[Target]) -> None:
        self.layers = HighLevelGraph.merge(*(target.data.dask for target in targets)).layers
        self._plain = [each for each in self.layers.values() if not isinstance(each, Blockwise)]
        self._targets = {target.data.name: target for target in targets}
        # The next chunk of time depends on the task behind a checkpoint, and not on its alias.
        self._aliased: dict[Key, Chunk] = {}
        for target in (each for each in targets if "segment" in each.array.dims):
            indices = target.array.indices()
            while some := list(itertools.islice(indices, _BATCH)):
                chunks = [(target, index) for index in some]
                self._aliased |= zip(self.keys(chunks), chunks, strict=True)

    def _layer(self, key: Key) -> Mapping[Key, Any] | None:
        name = key[0] if isinstance(key, tuple) and key else key
        if not isinstance(name, str):
            return None
        own = self.layers.get(name)
        if isinstance(own, Blockwise):
            return own if isinstance(key, tuple) else None
        if own is not None and key in own:
            return own
        return next((each for each in self._plain if key in each), None)

    def __contains__(self, key: Key) -> bool:
        # Legacy tasks do not mark their references, so each argument is looked up.
        return self._layer(key) is not None

    def _nodes(self, keys: Iterable[Key]) -> dict[Key, Any]:
        blocks, found = defaultdict(set), {}
        for key in keys:
            layer = self._layer(key)
            if isinstance(layer, Blockwise):
                blocks[key[0]].add(key[1:])
            else:
                found[key] = (layer or {})[key]
        for name, indices in blocks.items():
            # Indexing the layer itself would build all its tasks, and keep them.
            found |= self.layers[name]._cull(indices)  # type: ignore[attr-defined]
        for key, raw in found.items():
            if not (isinstance(raw, TaskRef) and raw.key == key):  # a persisted block's future
                node = convert_legacy_task(key, raw, self)
                found[key] = node if isinstance(node, GraphNode) else DataNode(key, node)
        return found

    def keys(self, chunks: Sequence[Chunk]) -> list[Key]:
        """The keys of the tasks that compute `chunks`."""
        keys: list[Key] = [(target.data.name, *index) for target, index in chunks]
        while True:
            nodes = self._nodes(k for k in keys if not isinstance(self._layer(k), Blockwise))
            aliases = {key: node.target for key, node in nodes.items() if isinstance(node, Alias)}
            if not aliases:
                return keys
            keys = [aliases.get(key, key) for key in keys]

    def _stored(self, key: Key) -> Chunk | None:
        if isinstance(key, tuple) and key[0] in self._targets:
            target, index = self._targets[key[0]], key[1:]
        elif key in self._aliased:
            target, index = self._aliased[key]
        else:
            return None
        return (target, index) if target.whole[index] else None

    def trace(self, keys: set[Key], known: Container[Key]) -> tuple[dict[Key, Any], set[Key]]:
        """The tasks behind `keys`, and which `known` results they use."""
        nodes: dict[Key, Any] = {}
        used = set()
        while keys:
            wanted = []
            for key in keys:
                if stored := self._stored(key):
                    target, index = stored
                    nodes[key] = Task(key, partial(target.array.read, target.folder, index))
                elif key in known:
                    used.add(key)
                else:
                    wanted.append(key)
            nodes |= self._nodes(wanted)
            inputs = (getattr(nodes[key], "dependencies", ()) for key in wanted)
            keys = {key for each in inputs for key in each if key not in nodes}
        return nodes, used


def _write(array: StoredArray, folder: Folder, index: Index, block: Any) -> None:
    # A worker would otherwise fill a folder of the same name on a disk of its own.
    group = folder.root.rpartition("/")[0]
    if not folder.fs.async_impl and not folder.fs.exists(f"{group}/{DRAFT}"):
        raise StoreError(
            f"A worker on {socket.gethostname()} cannot see {folder.name}. The store must be on a "
            "file system that all workers share."
        )
    array.write(folder, index, block)


@dataclass(frozen=True)
class _Bundle:
    """Tasks that run as one and write their chunks, so that samples never leave their worker."""

    inputs: list[Key]
    steps: list[tuple[Key, Any]]
    writes: list[tuple[Key, Callable[[Any], None]]]
    outputs: list[Key]

    def __call__(self, *inputs: Any) -> list[Any]:
        values = dict(zip(self.inputs, inputs, strict=True))
        for key, node in self.steps:
            values[key] = node({each: values[each] for each in node.dependencies})
        for key, write in self.writes:
            write(values[key])
        return [values[key] for key in self.outputs]


def _bundle(
    nodes: dict[Key, Any], chunks: Mapping[Key, list[Chunk]], kept: Container[Key]
) -> dict[Hashable, int]:
    """Put writes into the graph `nodes`. Returns their keys, each with its bytes.

    A task that computes one block of several variables becomes one task with all their writes.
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
    sizes: dict[Hashable, int] = {}
    token = uuid.uuid4().hex
    for number, keys in enumerate(groups):
        steps = [(key, nodes[key]) for key in keys if isinstance(nodes[key], Task | Alias)]
        inside = {key for key, _ in steps}
        inputs = list({*keys, *(each for _, node in steps for each in node.dependencies)} - inside)
        outputs = [k for k, _ in steps if k in kept or not inside.issuperset(dependents[k])]
        written = [(key, *chunk) for key in keys for chunk in chunks.get(key, ())]
        writes = [(key, partial(_write, t.array, t.folder, index)) for key, t, index in written]
        name = (f"write-{token}", number)
        bundle = _Bundle(inputs, steps, writes, outputs)  # type: ignore[arg-type]
        for key in inside:
            del nodes[key]
        nodes[name] = Task(name, bundle, *map(TaskRef, inputs))
        nodes |= {key: Task(key, getitem, TaskRef(name), i) for i, key in enumerate(outputs)}
        # Only this small task's result is kept until the batch ends.
        done = (f"written-{token}", number) if outputs else name
        if outputs:
            nodes[done] = Task(done, len, TaskRef(name))
        sizes[done] = sum(target.array.file_size for _, target, _ in written)
    return sizes


class _Scheduler:
    """The active client, or else dask's local scheduler."""

    def __init__(self, arrays: list[da.Array]) -> None:
        self.get: Any = get_scheduler(collections=arrays)
        owner = getattr(self.get, "__self__", None)
        distributed = sys.modules.get("distributed")
        self.client = owner if distributed and isinstance(owner, distributed.Client) else None

    @property
    def threads(self) -> int:
        if self.client is not None:
            return max(sum(self.client.nthreads().values()), CPU_COUNT)
        return int(dask.config.get("num_workers", None) or CPU_COUNT)

    def run(
        self,
        nodes: dict[Key, Any],
        sizes: Mapping[Hashable, int],
        kept: list[Key],
        advance: Callable[[int], None],
    ) -> dict[Key, Any]:
        """Run a graph, report the bytes of each write, and return the results `kept`."""
        if self.client is None:
            with Callback(posttask=lambda key, *_: advance(sizes.get(key, 0))):
                results = self.get(nodes, [*kept, *sizes])
            return dict(zip(kept, results, strict=False))
        from distributed import as_completed

        futures = self.client.get(nodes, [*kept, *sizes], sync=False)
        try:
            for future in as_completed(futures[len(kept) :], loop=self.client.loop):
                if future.status != "finished":
                    future.result()
                advance(sizes[future.key])
            return dict(zip(kept, self.client.gather(futures[: len(kept)]), strict=True))
        finally:
            self.client.cancel(futures)


def write_missing(
    targets: Sequence[Target], sweep: Mapping[str, int], advance: Callable[[int], None]
) -> None:
    """Compute and write each chunk that is not whole. `advance` hears of the bytes written."""
    if all(target.whole.all() for target in targets):
        return
    tracer, scheduler = _Tracer(targets), _Scheduler([target.data for target in targets])
    threads = scheduler.threads
    # A peer-to-peer rechunk passes its barrier once, so it cannot be cut into batches.
    single = any("p2p" in str(name) for name in tracer.layers)
    batches = _batches(targets, sweep, 2**62 if single else _BATCH * threads, _WIDTH * threads)

    def prepare(batch: list[Chunk], known: Container[Key]) -> tuple[Any, Any, set[Key]]:
        chunks = defaultdict(list)
        for key, chunk in zip(tracer.keys(batch), batch, strict=True):
            chunks[key].append(chunk)
        nodes, used = tracer.trace(set(chunks), known)
        for target, index in batch:
            target.whole[index] = True  # by the time that the next batch runs
        return chunks, nodes, used

    chunks, nodes, _ = prepare(next(batches), ())
    while chunks:
        # What two batches share, such as a sweep point's tables, is handed on.
        next_chunks, next_nodes, shared = prepare(next(batches, []), nodes)
        sizes = _bundle(nodes, chunks, shared)
        values = scheduler.run(nodes, sizes, list(shared), advance)
        chunks = next_chunks
        nodes = next_nodes | {key: DataNode(key, value) for key, value in values.items()}

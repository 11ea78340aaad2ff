"""dask arrays whose tasks are made only when they are asked for.

`blockwise` cannot say that a block follows from the one before it in the same array, and takes a
millisecond to set up. One `BlockLayer` holds a whole chain, in constant time and memory.
"""

import itertools
import math
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
from dask.base import tokenize
from dask.core import flatten
from dask.highlevelgraph import HighLevelGraph, Layer, MaterializedLayer
from dask.task_spec import Alias, Task, TaskRef

from nmefld_xr.core._interrupt import watch_computations

#: A name, and the index of a block.
Key = tuple[Any, ...]
#: The numbers of blocks along each axis, and the function that makes a block's task from its key.
Rule = tuple[tuple[int, ...], Callable[[Key], Task]]


class BlockLayer(Layer):
    """The blocks of one or more arrays, by name. They may depend on one another."""

    has_legacy_tasks = False

    def __init__(self, rules: Mapping[str, Rule]) -> None:
        super().__init__()
        self.rules = dict(rules)

    def __contains__(self, key: object) -> bool:
        if not (isinstance(key, tuple) and key and isinstance(key[0], str)):
            return False
        if key[0] not in self.rules or len(blocks := self.rules[key[0]][0]) != len(key) - 1:
            return False
        return all(0 <= index < count for index, count in zip(key[1:], blocks, strict=True))

    def __getitem__(self, key: Any) -> Task:
        if key not in self:
            raise KeyError(key)
        return self.rules[key[0]][1](key)

    def __iter__(self) -> Iterator[Key]:
        for name, (blocks, _) in self.rules.items():
            yield from itertools.product([name], *map(range, blocks))

    def __len__(self) -> int:
        return sum(math.prod(blocks) for blocks, _ in self.rules.values())

    def is_materialized(self) -> bool:
        return False

    def get_output_keys(self) -> Any:
        return self.keys()

    def cull(self, keys: set[Any], all_hlg_keys: Collection[Any]) -> tuple[Layer, dict[Any, Any]]:
        tasks: dict[Any, Task] = {}
        wanted = [key for key in keys if key in self]
        while wanted:
            if (key := wanted.pop()) not in tasks:
                tasks[key] = task = self.rules[key[0]][1](key)
                wanted += [each for each in task.dependencies if each in self]
        dependencies = {key: set(task.dependencies) for key, task in tasks.items()}
        return MaterializedLayer(tasks, annotations=self.annotations), dependencies


def block_array(
    name: str,
    task: Callable[[Key], Task],
    chunks: Sequence[tuple[int, ...]],
    dtype: Any,
    inputs: Sequence[da.Array],
    hidden: Mapping[str, Rule] | None = None,
) -> da.Array:
    """The array whose blocks are ``task(key)``. Those use blocks of `inputs`, or `hidden` ones."""
    watch_computations()
    layer = BlockLayer({name: (tuple(map(len, chunks)), task), **(hidden or {})})
    if getattr(da, "array_expr_enabled", bool)():
        return _planned(name, layer, chunks, dtype, inputs)
    graph = HighLevelGraph.from_collections(name, layer, dependencies=inputs)  # type: ignore[arg-type]
    return da.Array(graph, name, tuple(chunks), meta=np.empty((0,) * len(chunks), dtype))


def _planned(
    name: str,
    layer: BlockLayer,
    chunks: Sequence[tuple[int, ...]],
    dtype: Any,
    inputs: Sequence[Any],
) -> da.Array:
    """The same under ``array.query-planning``, whose arrays take graphs only from `persist`."""
    graph: dict[Any, Any] = dict(layer)
    for array in inputs:  # planning may rename their keys
        graph |= array.__dask_graph__()
        renamed = {(array.name, *key[1:]): key for key in flatten(array.__dask_keys__())}
        graph |= {key: Alias(key, target) for key, target in renamed.items() if key != target}
    # The name keeps this array's keys apart from those of another with the same shape.
    meta = np.empty((0,) * len(chunks), dtype)
    like = da.map_blocks(partial(str, name), chunks=tuple(chunks), meta=meta)
    graph |= {key: Alias(key, (name, *key[1:])) for key in flatten(like.__dask_keys__())}
    rebuild, arguments = like.__dask_postpersist__()
    return rebuild(graph, *arguments)


def _call(function: Callable[..., Any], sources: Sequence[tuple[str, Any]], key: Key) -> Task:
    keys = ((name, *(0 if a is None else key[1 + a] for a in axes)) for name, axes in sources)
    return Task(key, function, *map(TaskRef, keys))


def each_block(
    function: Callable[..., Any],
    sources: Sequence[tuple[da.Array, Sequence[int | None]]],
    chunks: Sequence[tuple[int, ...]],
    dtype: Any,
    name: str,
) -> da.Array:
    """Apply `function` to blocks. Each source comes with the result's axis for each of its own.

    None stands for an axis that has one block, and that the result lacks.
    """
    named = [(array.name, tuple(axes)) for array, axes in sources]
    name = f"{name}-{tokenize(function, named, [(len(c), c[:1], c[-1:]) for c in chunks])}"
    return block_array(
        name, partial(_call, function, named), chunks, dtype, [a for a, _ in sources]
    )

"""Operations on dask arrays whose every block is one Python object: a summary of some samples."""

import operator
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import dask.array as da
from dask.base import tokenize
from dask.task_spec import Task, TaskRef

from nmefld_xr.core import Key, block_array, box, each_block, single_threaded
from nmefld_xr.schema import Array


def _call(function: Callable[..., Any], ndim: int, *boxes: Array) -> Array:
    with single_threaded():
        return box(function(*(each.flat[0] for each in boxes)), ndim)


def apply(function: Callable[..., Any], *summaries: da.Array) -> da.Array:
    """Call `function` on each summary. Later arguments may lack the first one's last axes."""
    return each_block(
        partial(_call, function, summaries[0].ndim),
        [(each, range(each.ndim)) for each in summaries],
        summaries[0].chunks,
        object,
        getattr(function, "func", function).__name__.strip("_"),
    )


def _total(ndim: int, *boxes: Array) -> Array:
    return box(reduce(operator.add, (each.flat[0] for each in boxes)), ndim)


def _addition(source: str, axis: int, groups: Sequence[range], key: Key) -> Task:
    index = key[1:] if len(groups) > 1 else (*key[1 : 1 + axis], 0, *key[1 + axis :])
    terms = ((source, *index[:axis], each, *index[axis + 1 :]) for each in groups[index[axis]])
    return Task(key, partial(_total, len(key) - 1), *map(TaskRef, terms))


def add_up(summaries: da.Array, axis: int, fan_in: int = 16, skip: int = 0) -> da.Array:
    """Add the summaries along `axis` in a fixed tree, without the first `skip`. The axis goes."""
    axis %= summaries.ndim
    along, chunks = range(skip, summaries.numblocks[axis]), list(summaries.chunks)
    groups = [along[i : i + fan_in] for i in range(0, len(along), fan_in)]
    chunks[axis : axis + 1] = [(1,) * len(groups)] if len(groups) > 1 else []
    name = f"add-{tokenize(summaries.name, axis, fan_in, skip)}"
    task = partial(_addition, summaries.name, axis, groups)
    level = block_array(name, task, chunks, object, [summaries])
    return add_up(level, axis, fan_in) if len(groups) > 1 else level

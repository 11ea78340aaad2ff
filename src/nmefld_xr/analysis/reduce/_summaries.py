"""Operations on dask arrays whose every block is one Python object: a summary of some samples."""

import operator
from collections.abc import Callable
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


def _addition(source: str, totals: str, axis: int, along: range, key: Key) -> Task:
    """The total up to a place along the axis. The result's key has no place, and is the last."""
    index = key[1:] if key[0] == totals else (*key[1 : 1 + axis], len(along) - 1, *key[1 + axis :])
    before, place, after = index[:axis], index[axis], index[axis + 1 :]
    terms = [(totals, *before, place - 1, *after)] if place else []
    terms.append((source, *before, along[place], *after))
    return Task(key, partial(_total, len(key) - 1), *map(TaskRef, terms))


def add_up(summaries: da.Array, axis: int, skip: int = 0) -> da.Array:
    """Add the summaries along `axis`, without the first `skip`. The axis goes.

    They are added one after another. Given a tree, dask would propagate a whole run before it
    reduces the first block, and hold all the samples meanwhile.
    """
    axis %= summaries.ndim
    blocks, along = summaries.numblocks, range(skip, summaries.numblocks[axis])
    token = tokenize(summaries.name, axis, skip)
    task = partial(_addition, summaries.name, f"total-{token}", axis, along)
    totals = {f"total-{token}": ((*blocks[:axis], len(along) - 1, *blocks[axis + 1 :]), task)}
    chunks = (*summaries.chunks[:axis], *summaries.chunks[axis + 1 :])
    return block_array(f"add-{token}", task, chunks, object, [summaries], totals)

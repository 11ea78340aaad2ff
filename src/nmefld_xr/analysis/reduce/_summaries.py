"""Operations on dask arrays whose every block is one Python object: a summary of some samples."""

import itertools
import operator
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import dask.array as da
import numpy as np
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph

from nmefld_xr.core import box, single_threaded
from nmefld_xr.schema import Array


def no_objects(ndim: int) -> Array:
    """The `meta` of an array of summaries."""
    return np.empty((0,) * ndim, dtype=object)


def _call(function: Callable[..., Any], ndim: int, *boxes: Array) -> Array:
    with single_threaded():
        return box(function(*(each.flat[0] for each in boxes)), ndim)


def _total(*summaries: Any) -> Any:
    return reduce(operator.add, summaries)


def _array(name: str, layer: dict[Any, Any], blocks: Sequence[int], source: da.Array) -> da.Array:
    graph = HighLevelGraph.from_collections(name, layer, dependencies=[source])  # type: ignore[list-item]
    return da.Array(graph, name, tuple((1,) * n for n in blocks), meta=no_objects(len(blocks)))


def apply(function: Callable[..., Any], *summaries: da.Array) -> da.Array:
    """Call `function` on each summary. Later arguments may lack the first one's last axes."""
    axes = tuple(range(summaries[0].ndim))
    return da.blockwise(
        partial(_call, function, len(axes)),
        axes,
        *(item for each in summaries for item in (each, axes[: each.ndim])),
        align_arrays=False,
        token=getattr(function, "func", function).__name__.strip("_"),
        meta=no_objects(len(axes)),
    )


def add_up(summaries: da.Array, axis: int, fan_in: int = 16, skip: int = 0) -> da.Array:
    """Add the summaries along `axis` in a fixed tree, without the first `skip`. The axis goes."""
    axis %= summaries.ndim
    blocks, source = summaries.numblocks, summaries.name
    others, along = (*blocks[:axis], *blocks[axis + 1 :]), range(skip, blocks[axis])
    groups = [along[i : i + fan_in] for i in range(0, len(along), fan_in)]
    last = len(groups) == 1
    name = f"add-{tokenize(source, axis, fan_in, skip)}"
    add, layer = partial(_call, _total, len(blocks) - last), {}
    for index in itertools.product(*map(range, others)):
        before, after = index[:axis], index[axis:]
        for place, group in enumerate(groups):
            key = (name, *index) if last else (name, *before, place, *after)
            layer[key] = (add, *[(source, *before, each, *after) for each in group])
    if last:
        return _array(name, layer, others, summaries)
    level = _array(name, layer, (*others[:axis], len(groups), *others[axis:]), summaries)
    return add_up(level, axis, fan_in)

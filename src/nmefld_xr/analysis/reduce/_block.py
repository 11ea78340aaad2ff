"""A block of samples as a statistic's kernel sees it, and the task that hands it over."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
from dask.base import tokenize
from dask.task_spec import Task, TaskRef

from nmefld_xr.analysis.reduce._observables import Observer, pieces
from nmefld_xr.core import Key, block_array, box, single_threaded
from nmefld_xr.schema import Array, FloatArray

#: The size of a block, whatever the ensemble's chunks are.
BLOCK = {"trajectory": 256, "t": 2048}


@dataclass(frozen=True)
class Block:
    """Samples (component, trajectory, t), and the index of the first one in time."""

    observer: Observer
    samples: dict[str, Array]
    first: int

    @property
    def shape(self) -> tuple[int, ...]:
        """The numbers of trajectories and of times."""
        return next(iter(self.samples.values())).shape[1:]

    def observe(
        self, names: Sequence[str], trajectories: slice = slice(None), times: slice = slice(None)
    ) -> list[FloatArray]:
        """The quantities `names` of a part of the block, each as (component, trajectory, t)."""
        part = {name: values[:, trajectories, times] for name, values in self.samples.items()}
        return self.observer(part, names)

    def whole(self, name: str) -> FloatArray:
        """One quantity over the whole block."""
        slabs = [self.observe([name], rows)[0] for rows in pieces(*self.shape)]
        return np.concatenate(slabs, axis=1)

    def sums(self, names: Sequence[str], cuts: Array) -> FloatArray:
        """Sums (column, trajectory, part) over the parts of the block that start at `cuts`."""
        slabs = [
            np.concatenate([np.add.reduceat(v, cuts, axis=-1) for v in self.observe(names, rows)])
            for rows in pieces(*self.shape)
        ]
        return np.concatenate(slabs, axis=1)


def _summarise(
    kernel: Callable[[Block], Any], names: Sequence[str], offset: int, observer: Array, *data: Array
) -> Array:
    shape = data[0].shape[observer.ndim : observer.ndim + 2]
    samples = {
        name: np.moveaxis(values.reshape(*shape, -1)[:, max(-offset, 0) :], -1, 0)
        for name, values in zip(names, data, strict=True)
    }
    with single_threaded():
        return box(kernel(Block(observer.flat[0], samples, max(offset, 0))), observer.ndim + 2)


def _summary(
    summarise: Callable[..., Array], offsets: range, observers: str, arrays: Any, key: Key
) -> Task:
    """`arrays` are the names of the samples, each with its number of dimensions."""
    index = key[1:]
    blocks = (TaskRef((name, *index, *(0,) * (ndim - len(index)))) for name, ndim in arrays)
    function = partial(summarise, offsets[index[-1]])
    return Task(key, function, TaskRef((observers, *index[:-2])), *blocks)


def summarised(
    kernel: Callable[[Block], Any],
    observers: da.Array,
    samples: dict[str, da.Array],
    first: int,
    step: int,
) -> da.Array:
    """The kernel's summary of each block of `step` times, without the samples before `first`."""
    arrays = list(samples.values())
    named, blocks = [(a.name, a.ndim) for a in arrays], arrays[0].numblocks[: observers.ndim + 2]
    offsets = range(-first, step * blocks[-1] - first, step)
    summarise = partial(_summarise, kernel, tuple(samples))
    return block_array(
        f"summarise-{tokenize(summarise, offsets, observers.name, named)}",
        partial(_summary, summarise, offsets, observers.name, named),
        [(1,) * count for count in blocks],
        object,
        [observers, *arrays],
    )

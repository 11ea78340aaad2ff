"""The seed of a run, so that one which continues another does not repeat its noise."""

import hashlib
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr

from nmefld_xr.errors import check_count, warn

#: The attribute by which an ensemble's positions and momenta tell the seed that made them.
MARK = "seed"


def _leaves(initial: Any) -> Iterator[Any]:
    for value in initial.values() if isinstance(initial, Mapping) else ():
        yield from _leaves(value) if isinstance(value, Mapping) else [value]


def _earlier_seed(values: Any) -> int | None:
    """The seed of the run that `values` were taken from. Older stores do not mark theirs."""
    if not isinstance(values, xr.DataArray):
        return None
    if MARK in values.attrs:
        return int(values.attrs[MARK])
    final = values.name in ("final_position", "final_momentum")
    return (
        0 if final or (values.name in ("position", "momentum") and "t" in values.coords) else None
    )


def choose_seed(seed: int | None, initial: Any) -> int:
    """The given seed, or else 0, or for a continuation one that follows from the earlier run's.

    The default is never random, since a repeated script must find its own store again.
    """
    earlier = sorted({each for each in map(_earlier_seed, _leaves(initial)) if each is not None})
    if seed is not None:
        seed = check_count("seed", seed, 0)
        if any(getattr(each, "attrs", {}).get(MARK) == seed for each in _leaves(initial)):
            warn(
                f"initial comes from a run with the same seed, {seed}, whose noise this run "
                "repeats. Give another seed, or leave it out."
            )
        return seed
    if earlier:
        return int.from_bytes(hashlib.sha256(f"after {earlier}".encode()).digest()[:6], "little")
    leaves = list(_leaves(initial))
    if leaves and all(np.ndim(each) and len(np.unique(each)) > 6 for each in leaves):
        warn(
            "Runs without a seed share their noise. If initial comes from such a run, this one "
            "repeats it. Give a seed."
        )
    return 0

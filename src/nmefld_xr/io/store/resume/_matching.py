"""Whether a dataset continues a stored one, and which of their chunks correspond."""

import contextlib
import dataclasses
import hashlib
import json
import math
import re
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from nmefld_xr.io.store.format import Group, Index, StoredArray
from nmefld_xr.schema import Array

#: Numbers this close are the same setting. It covers rounding, and revisions of the constants.
_CLOSE = 1e-8

#: The dimensions of time in an ensemble. Along the last two, the last label ends with the run.
TIMES = ("t", "segment", "time_span")

#: Attributes that describe, and that a later version may word otherwise.
_PROSE = ("long_name", "meanings", "forces_assumed")
#: It changes with more sweep points. The forces from files are in memory, and compared by value.
_CHECKSUM = "forces_checksum"
_DIGEST = re.compile(r"#[0-9a-f]{12}\b")


def labels(group: Group, dim: str) -> Array:
    """The values along a dimension. A parameter that is not swept has one."""
    if dim in group.coordinates:
        return np.atleast_1d(group.labels[dim])
    return np.arange(group.sizes[dim])


def positions(old: Array, new: Array) -> Array:
    """Where each of the `old` labels is among the `new` ones, up to rounding, or −1."""
    old, new, floats = old.ravel(), new.ravel(), old.dtype.kind == new.dtype.kind == "f"
    if old.shape == new.shape and np.array_equal(old, new, equal_nan=floats):
        return np.arange(len(old))
    if not (index := pd.Index(new)).is_unique:
        return np.full(old.size, -1)
    at = index.get_indexer(old)
    free = np.setdiff1d(np.flatnonzero(np.isfinite(new)), at) if floats else at[:0]
    if free.size and (lost := np.flatnonzero((at < 0) & np.isfinite(old))).size:
        free = free[np.argsort(new[free])]
        nearest = free[pd.Index(new[free]).get_indexer(old[lost], method="nearest")]
        # A zero that comes from a range is off by the rounding of the range's ends.
        close = np.isclose(old[lost], new[nearest], _CLOSE, 1e-14 * abs(new[free]).max())
        close &= ~pd.Index(nearest).duplicated(keep=False)
        at[lost[close]] = nearest[close]
    return at


def with_stored_labels(new: Group, old: Group) -> Group:
    """`new` with the stored labels in place of those that differ from them by rounding."""
    values = dict(new.labels)
    for name in values.keys() & old.labels.keys():
        now, before = values[name], old.labels[name]
        if now.dtype.kind == before.dtype.kind == "f" and not np.array_equal(now, before):
            at = positions(before, now)
            values[name] = now.copy()
            values[name].flat[at[at >= 0]] = before.ravel()[at >= 0]
    return dataclasses.replace(new, labels=values)


def _brief(value: Any) -> str:
    if isinstance(value, np.ndarray):
        if value.size > 6:
            return f"{value.size} values from {value.flat[0]} to {value.flat[-1]}"
        value = value.item() if value.size == 1 else value.tolist()
    return "not given" if value is None else f"{value!r:.200}"


def changed_values(old: Any, new: Any, name: str = "") -> Iterator[str]:
    """Name each entry in which two nested mappings differ. JSON text is looked into."""
    if old == new or json.dumps(old, sort_keys=True) == json.dumps(new, sort_keys=True):
        return
    if isinstance(old, str) and isinstance(new, str) and old[:1] == new[:1] in ("{", "["):
        with contextlib.suppress(ValueError):
            old, new = json.loads(old), json.loads(new)
    if isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        old, new = dict(enumerate(old)), dict(enumerate(new))
    if isinstance(old, dict) and isinstance(new, dict):
        for key in {**old, **new}:
            yield from changed_values(old.get(key), new.get(key), f"{name}.{key}".lstrip("."))
    elif not (type(old) is type(new) is float and math.isclose(old, new, rel_tol=_CLOSE)):
        yield f"{name} was {_brief(old)} and is now {_brief(new)}"


def settings(attrs: Mapping[str, Any], digests: bool = True) -> dict[str, Any]:
    """The attributes that say what was computed.

    `digests` of functions and tables change with Python's version and with the last digits of a
    unit, so they are left out wherever the values themselves are compared.
    """
    kept = {key: value for key, value in attrs.items() if key not in (*_PROSE, _CHECKSUM)}
    if digests:
        return kept
    return {k: _DIGEST.sub("#", v) if isinstance(v, str) else v for k, v in kept.items()}


def changed_labels(old: Group, new: Group, *, growing: bool = True) -> Iterator[str]:
    """Name the coordinates of `new` that are not those of `old`, or more where they may grow."""
    free = set(new.layout.sweep) & set(new.coordinates)
    free |= {"trajectory", *TIMES} if "trajectory" in new.sizes else set()
    free |= {"t"} if "transmission" in new.arrays else set()  # a slower point adds times
    for name in dict.fromkeys([*old.coordinates, *old.sizes]):
        if name not in new.coordinates and name not in new.sizes:
            yield f"{name} is in the store only"
        elif name not in new.sizes and new.arrays[name].dims:
            continue  # it varies along a dimension, and is compared like a variable
        elif name not in TIMES[1:] or not growing:
            before, now = labels(old, name), labels(new, name)
            at = positions(before, now)
            grown = growing and name in free and np.all(at >= 0)
            if not grown and not np.array_equal(at, np.arange(len(now))):
                yield f"{name} was {_brief(before)} and is now {_brief(now)}"


def differences(old: Group, new: Group, *, digests: bool = True) -> list[str]:
    """Why `new` is not `old` with more time, trajectories, points, variables or attributes."""

    def changed(before: Mapping[str, Any], now: Mapping[str, Any], name: str) -> Iterator[str]:
        before, now = settings(before, digests), settings(now, digests)
        return changed_values(before, {key: now.get(key) for key in before}, name)

    found = [*changed_labels(old, new), *changed(old.attrs, new.attrs, "")]
    swept = set(new.layout.sweep) ^ set(old.layout.sweep)
    for name in old.arrays:
        if name not in new.arrays or (name in old.labels) != (name in new.labels):
            found.append(f"{name} is in the store only")
            continue
        forms = [
            {"type": array.dtype, "dimensions": " ".join(d for d in array.dims if d not in swept)}
            | dict(array.attrs)
            for array in (old.arrays[name], new.arrays[name])
        ]
        found += changed(forms[0], forms[1], name)
    return list(dict.fromkeys(found))


def only_appends(old: Group, new: Group) -> bool:
    """Whether the stored labels keep their positions along all dimensions but the sweep."""
    for dim in old.sizes.keys() - old.layout.parameters:
        at = positions(labels(old, dim), labels(new, dim))[: -1 if dim in TIMES[1:] else None]
        if not np.array_equal(at, np.arange(len(at))):
            return False
    return True


def time_axis(array: StoredArray) -> int | None:
    """The axis along which an ensemble's variable grows in time, if it has one."""
    axes = (axis for axis, dim in enumerate(array.dims) if dim in TIMES)
    return next(axes, None) if "trajectory" in array.dims else None


def is_final(array: StoredArray) -> bool:
    """Whether the array says how trajectories ended, which more time changes."""
    return "trajectory" in array.dims and time_axis(array) is None


def end(group: Group) -> list[Any]:
    """What marks the end of a run."""
    return [labels(group, dim)[-1:].tolist() for dim in TIMES[:2] if dim in group.sizes]


class Identities:
    """Names a chunk by its labels. Two layouts can share the chunks whose names agree."""

    def __init__(self, group: Group) -> None:
        self._group = group
        self._point = {
            each: group.labels[each].item()
            for each in group.layout.parameters
            if not group.arrays[each].dims
        }
        self._axes: dict[tuple[str, int], list[tuple[dict[str, Any], list[Any]]]] = {}

    def _axis(self, dim: str, chunk: int) -> list[tuple[dict[str, Any], list[Any]]]:
        if (dim, chunk) not in self._axes:
            values = labels(self._group, dim).tolist()
            unique = len(set(values)) == len(values)
            if chunk == 1 and dim in self._group.layout.parameters and unique:
                # An axis of length one leaves the bytes as they are, like a fixed parameter.
                self._axes[dim, chunk] = [({dim: value}, []) for value in values]
            else:
                self._axes[dim, chunk] = [
                    ({}, [dim, chunk, None if unique else i, digest(values[i : i + chunk])])
                    for i in range(0, len(values), chunk)
                ]
        return self._axes[dim, chunk]

    def of(self, name: str) -> Callable[[Index], str]:
        array = self._group.arrays[name]
        axes = [self._axis(*each) for each in zip(array.dims, array.chunks, strict=True)]
        common = [array.dtype, end(self._group) if is_final(array) else None]

        def identity(index: Index) -> str:
            parts = [axis[i] for axis, i in zip(axes, index, strict=True)]
            point = self._point | {key: value for swept, _ in parts for key, value in swept.items()}
            return digest([common, point, [other for _, other in parts if other]])

        return identity


def digest(value: Any) -> str:
    text = json.dumps(value, sort_keys=True, default=str)
    return hashlib.blake2b(text.encode(), digest_size=16).hexdigest()


def counterpart(old: Group, new: Group, name: str, index: Index) -> dict[str, Any] | None:
    """The part of the new variable that a chunk of the stored one stands for, if any."""
    array = old.arrays[name]
    if is_final(array) and end(old) != end(new):
        return None
    parts: Mapping[str, slice] = dict(zip(array.dims, array.region(index), strict=True))
    indexers: dict[str, Any] = {}
    for dim in new.arrays[name].dims:
        if dim not in old.sizes and dim not in old.coordinates:
            return None
        at = positions(labels(old, dim), labels(new, dim))[parts.get(dim, slice(None))]
        if np.any(at < 0):
            return None
        run = np.array_equal(at, at[0] + np.arange(len(at)))
        indexers[dim] = slice(at[0], at[-1] + 1) if run else at
    return indexers

"""Whether a dataset continues a stored one, and which stored chunks it can use."""

import contextlib
import hashlib
import json
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from nmefld_xr.io.store.format import Group, Index, StoredArray
from nmefld_xr.schema import Array


def labels(group: Group, dim: str) -> Array:
    """The values along a dimension. A parameter that is not swept has one."""
    if dim in group.coordinates:
        return np.atleast_1d(group.labels[dim])
    return np.arange(group.sizes[dim])


def _positions(old: Array, new: Array) -> Array:
    """Where each of the `old` labels is among the `new` ones, or −1."""
    if old.shape == new.shape and np.array_equal(old, new, equal_nan=old.dtype.kind == "f"):
        return np.arange(len(old))
    index = pd.Index(new.ravel())
    return index.get_indexer(old.ravel()) if index.is_unique else np.full(old.size, -1)


def _brief(value: Any) -> str:
    if isinstance(value, np.ndarray):
        if value.size > 6:
            return f"{value.size} values from {value.flat[0]} to {value.flat[-1]}"
        value = value.item() if value.size == 1 else value.tolist()
    return "not given" if value is None else f"{value!r:.200}"


def changed_values(old: Any, new: Any, name: str = "") -> Iterator[str]:
    """Name each entry in which two nested mappings differ. JSON text is looked into."""
    if json.dumps(old, sort_keys=True) == json.dumps(new, sort_keys=True) or old == new:
        return
    if isinstance(old, str) and isinstance(new, str) and old[:1] == new[:1] == "{":
        with contextlib.suppress(ValueError):
            old, new = json.loads(old), json.loads(new)
    if isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        old, new = dict(enumerate(old)), dict(enumerate(new))
    if isinstance(old, dict) and isinstance(new, dict):
        for key in {**old, **new}:
            yield from changed_values(old.get(key), new.get(key), f"{name}.{key}".lstrip("."))
    else:
        yield f"{name} was {_brief(old)} and is now {_brief(new)}"


def differences(old: Group, new: Group) -> list[str]:
    """Why `new` is neither `old` nor `old` with more time, trajectories or sweep values."""
    found = []
    growing = set(new.layout.sweep) & set(new.coordinates)
    if "trajectory" in new.sizes:
        growing |= {"trajectory", "t", "segment"}
    for name in dict.fromkeys([*old.coordinates, *old.sizes]):
        if name not in new.coordinates and name not in new.sizes:
            found.append(f"{name} is in the store only")
        elif name not in new.sizes and new.arrays[name].dims:
            continue  # it varies along a dimension, and `same_values` compares it
        elif name != "segment":  # the last segment ends with the run
            before, now = labels(old, name), labels(new, name)
            at = _positions(before, now)
            if np.any(at < 0) if name in growing else not np.array_equal(at, np.arange(len(now))):
                found.append(f"{name} was {_brief(before)} and is now {_brief(now)}")
    found += changed_values(old.attrs, new.attrs)
    swept = set(new.layout.sweep) ^ set(old.layout.sweep)
    for name in dict.fromkeys([*old.arrays, *new.arrays]):
        if name not in old.arrays or name not in new.arrays:
            found.append(f"{name} is {'new' if name in new.arrays else 'in the store only'}")
            continue
        forms = [
            {"type": array.dtype, "dimensions": " ".join(d for d in array.dims if d not in swept)}
            | dict(array.attrs, long_name=None)  # a later version may word it better
            for array in (old.arrays[name], new.arrays[name])
        ]
        found += changed_values(forms[0], forms[1], name)
    return list(dict.fromkeys(found))


def is_final(array: StoredArray) -> bool:
    """Whether the array says how trajectories ended, which more time changes."""
    return "trajectory" in array.dims and not {"t", "segment"} & set(array.dims)


def end(group: Group) -> list[Any]:
    """What marks the end of a run."""
    return [labels(group, dim)[-1:].tolist() for dim in ("t", "segment") if dim in group.sizes]


def identities(group: Group, name: str) -> Callable[[Index], str]:
    """Name a chunk by what it holds. Two layouts can share the chunks whose names agree."""
    array = group.arrays[name]
    point = {
        each: group.labels[each].item()
        for each in group.layout.parameters
        if not group.arrays[each].dims
    }
    axes: list[list[tuple[dict[str, Any], list[Any]]]] = []
    for dim, chunk in zip(array.dims, array.chunks, strict=True):
        values = labels(group, dim)
        unique = pd.Index(values).is_unique
        pieces = [
            (values[i : i + chunk], None if unique else i) for i in range(0, len(values), chunk)
        ]
        if chunk == 1 and dim in group.layout.parameters and unique:
            # An axis of length one leaves the bytes as they are, so it equals a fixed parameter.
            axes.append([({dim: piece.item()}, []) for piece, _ in pieces])
        else:
            axes.append([({}, [dim, chunk, i, _digest(piece.tolist())]) for piece, i in pieces])
    common = [array.dtype, end(group) if is_final(array) else None]

    def identity(index: Index) -> str:
        parts = [axis[i] for axis, i in zip(axes, index, strict=True)]
        parameters = point | {key: value for swept, _ in parts for key, value in swept.items()}
        return _digest([common, parameters, [other for _, other in parts if other]])

    return identity


def _digest(value: Any) -> str:
    text = json.dumps(value, sort_keys=True, default=str)
    return hashlib.blake2b(text.encode(), digest_size=16).hexdigest()


def counterpart(
    old: Group, new: Group, name: str, region: tuple[slice, ...], variable: xr.Variable
) -> xr.Variable | None:
    """The part of the new `variable` that a `region` of the stored one stands for, if any."""
    array = old.arrays[name]
    if is_final(array) and end(old) != end(new):
        return None
    parts: Mapping[str, slice] = dict(zip(array.dims, region, strict=True))
    indexers: dict[str, Any] = {}
    for dim in map(str, variable.dims):
        at = _positions(labels(old, dim), labels(new, dim))[parts.get(dim, slice(None))]
        if np.any(at < 0):
            return None
        run = np.array_equal(at, at[0] + np.arange(len(at)))
        indexers[dim] = slice(at[0], at[-1] + 1) if run else at
    return variable.isel(indexers)


def same_values(stored: Array, fresh: Any) -> bool:
    """Equality, up to the rounding that may differ from one processor to the next."""
    fresh = np.asarray(fresh).reshape(stored.shape)
    if stored.dtype.kind not in "fc":
        return bool(np.all(stored == fresh))
    peak = np.abs(stored[np.isfinite(stored)]).max(initial=0)
    # What vanishes by symmetry, like a current without bias, is rounding alone and has no peak.
    allowed = np.finfo(stored.dtype).eps ** 0.6 * peak + 1e-14
    return bool(np.allclose(stored, fresh, rtol=0, atol=allowed, equal_nan=True))

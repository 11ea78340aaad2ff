"""A study's stage keeps what its store has recorded, whatever this version would choose today."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from nmefld_xr.io.store.backend import Folder
from nmefld_xr.io.store.format import Group, Index
from nmefld_xr.io.store.resume._matching import (
    changed_labels,
    changed_values,
    counterpart,
    settings,
)


def as_recorded(new: Group, old: Group) -> Group:
    """`new` without the variables and attributes that the stored sweep points lack."""
    needed = {dim for name in old.arrays if name in new.arrays for dim in new.arrays[name].dims}
    arrays = {
        name: dataclasses.replace(
            array, attrs=_shared(array.attrs, old.arrays.get(name, array).attrs)
        )
        for name, array in new.arrays.items()
        if name in old.arrays or name in needed
    }
    coordinates = tuple(name for name in new.coordinates if name in arrays)
    labels = {name: new.labels[name] for name in coordinates}
    return Group(_shared(new.attrs, old.attrs), arrays, coordinates, labels)


def _shared(new: Mapping[str, Any], old: Mapping[str, Any]) -> dict[str, Any]:
    """The attributes that are stored. One that a later version no longer writes stays."""
    return {key: new.get(key, value) for key, value in old.items()}


def same_points(old: Group, new: Group) -> bool:
    """Whether two embeddings are of one model at the same sweep points, however each was fitted."""
    points = {name: old.arrays[name] for name in old.layout.parameters}
    sweep = Group({}, points, tuple(points), {name: old.labels[name] for name in points})
    before, now = (settings(each.attrs).get("model") for each in (old, new))
    return not any(changed_labels(sweep, new, growing=False)) and not any(
        changed_values(before, now)
    )


def with_stored_values(
    variable: xr.Variable,
    name: str,
    indices: Iterable[Index],
    old: Group,
    new: Group,
    folder: Folder,
) -> xr.Variable:
    """A variable in memory, with the values of the stored chunks at their sweep points."""
    merged = variable.copy(data=np.array(variable.values))
    for index in indices:
        if (indexers := counterpart(old, new, name, index)) is not None:
            stored = old.arrays[name].read(folder / name, index)
            merged[indexers] = stored.reshape(merged[indexers].shape)
    return merged

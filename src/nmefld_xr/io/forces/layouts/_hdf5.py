"""HDF5, with its arrays anywhere in the file, or with one group for each geometry."""

import math
from collections import Counter
from typing import Any

import numpy as np

from nmefld_xr.errors import InputError
from nmefld_xr.io.forces.parsing import (
    Given,
    Source,
    check_size,
    from_arrays,
    meaning,
    natural_order,
    positions_among,
    split_heading,
    text_of,
    unit_in,
)

NAME = "HDF5"

_Arrays = dict[str, tuple[Any, str | None]]


def recognises(given: Given) -> bool:
    if not given.magic.startswith(b"\x89HDF"):
        return False
    import h5py

    with h5py.File(given.file, "r") as file:
        arrays = (item for item in file.values() if isinstance(item, h5py.Dataset))
        return not any("_Netcdf4Dimid" in item.attrs for item in arrays)


def _values(item: Any) -> Any:
    """An array, with NaN where it holds its fill value or was never written."""
    values = np.asarray(item[()])
    if values.dtype.kind not in "iuf":
        return values
    fills = [item.attrs[key] for key in ("_FillValue", "missing_value") if key in item.attrs]
    gaps = np.isin(values, [*np.ravel(fills), *([item.fillvalue] if item.fillvalue else [])])
    gaps = gaps | (item.id.get_storage_size() == 0 and not item.is_virtual)
    return np.where(gaps, np.nan, values) if gaps.any() else values


def _numbers_in(attrs: Any) -> _Arrays:
    """A group's attributes that are single numbers, such as its position."""
    found = {key: np.squeeze(value) for key, value in attrs.items()}
    numbers = {k: v for k, v in found.items() if not v.ndim and v.dtype.kind in "iuf"}
    units = {
        k: [found[k + end] for end in ("_unit", "_units") if k + end in found] for k in numbers
    }
    return {key: (value, next(map(text_of, units[key]), None)) for key, value in numbers.items()}


def _joined(
    given: Given, groups: dict[str, _Arrays], attributes: set[str], located: bool
) -> _Arrays:
    """The groups' arrays, stacked over their positions. If `located`, the file lists those."""
    names, hints = sorted(groups, key=natural_order), given.hints
    stacks: _Arrays = {}
    for key in dict.fromkeys(key for name in names for key in groups[name]):
        first = next(name for name in names if key in groups[name])
        example, unit = groups[first][key]
        for name in names:
            values, own = groups[name].get(key, (None, None))
            if values is None or values.shape != example.shape or own != unit:
                cause = "lacks" if values is None else "has another shape or unit for"
                raise InputError(f"{given.name}: the group {name} {cause} {key}, unlike {first}.")
        stacks[key] = np.array([groups[name][key][0] for name in names]), unit

    headings = {key: split_heading(hints.rename(key)) for key in stacks}
    known = {key: meaning(written) for key, (written, _) in headings.items()}
    scalars = {
        "x" if known[key] == "x" else key: key
        for key, (values, _) in stacks.items()
        if values.size == len(names) and known[key]
    }
    units = {word: headings[key][1] or stacks[key][1] for word, key in scalars.items()}
    keys = [scalars[word] for word in positions_among(units, hints.modes)]
    result: _Arrays = {}
    if keys:
        axes = [np.unique(stacks[key][0].ravel(), return_inverse=True) for key in keys]
        shape = tuple(len(values) for values, _ in axes)
        places = np.ravel_multi_index([index for _, index in axes], shape)
        for place in (place for place, count in Counter(places).items() if count > 1):
            twins = " and ".join(names[i] for i in np.flatnonzero(places == place)[:2])
            raise InputError(f"{given.name}: a duplicate in the grid: {twins} share a position.")
        if len(names) < math.prod(shape):
            raise InputError(f"{given.name}: a gap in the grid: {keys} do not fill a rectangle.")
        result = {
            key: (values, stacks[key][1]) for key, (values, _) in zip(keys, axes, strict=True)
        }
    elif located or ("x" in hints.grids and hints.grids["x"].size == len(names)):
        shape, places = (len(names),), np.arange(len(names))
    else:
        raise InputError(
            f"{given.name}: its {len(names)} groups hold arrays of the same names, but no "
            "position. Say which number is one, as in columns={'distance': 'x'}, or give x=."
        )
    for key, (values, unit) in stacks.items():
        same = all(np.array_equal(each, values[0]) for each in values)
        if known[key] in ("omega", "t", "mode") and not same:
            other = next(n for n, v in zip(names, values, strict=True) if (v != values[0]).any())
            raise InputError(f"{given.name}: {key} differs between {names[0]} and {other}.")
        single = values.size == len(names)
        if single and known[key] == "energy" and "potential" not in known.values():
            energies = values.ravel()[np.argsort(places)]
            result["potential"] = energies.reshape(shape), headings[key][1] or unit
        elif key in keys or (key in attributes and known[key] != "potential"):
            continue
        elif same and (known[key] in ("omega", "t", "mode") or values.ndim == 1):
            result[key] = values[0], unit
        else:
            inner = () if single else values.shape[1:]
            result[key] = values[np.argsort(places)].reshape(*shape, *inner), unit
    return result


def read(given: Given) -> Source:
    import h5py

    name = given.name
    with h5py.File(given.file, "r") as file:
        found: list[Any] = []
        file.visititems(lambda _, item: found.append(item) if hasattr(item, "shape") else None)
        check_size(name, sum(math.prod(item.shape or ()) for item in found))
        groups: dict[str, _Arrays] = {}
        for item in found:
            group, _, key = item.name.rpartition("/")
            groups.setdefault(group, {})[key] = _values(item), unit_in(item.attrs)
        counts = Counter(key for arrays in groups.values() for key in arrays)
        repeated = {g: arrays for g, arrays in groups.items() if any(counts[k] > 1 for k in arrays)}
        numbers = {group: _numbers_in(file[group or "/"].attrs) for group in repeated}
    arrays = {k: v for g, own in groups.items() if g not in repeated for k, v in own.items()}
    if repeated:
        attributes = set.intersection(*map(set, numbers.values())) - counts.keys()
        for group, own in repeated.items():
            own |= {key: numbers[group][key] for key in attributes}
        located = any(meaning(split_heading(key)[0]) == "x" for key in arrays)
        arrays |= _joined(given, repeated, attributes, located)
    return Source(name, from_arrays(name, arrays, given.hints))

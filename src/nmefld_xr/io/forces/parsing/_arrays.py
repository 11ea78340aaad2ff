"""Label the arrays of a binary file, a mapping or a dataset."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from nmefld_xr.errors import InputError, caution
from nmefld_xr.io import SIZE_LIMIT
from nmefld_xr.io.forces.parsing._names import (
    AXES,
    TAKEN,
    is_length,
    meaning,
    positions_among,
    split_heading,
)
from nmefld_xr.io.forces.parsing._source import Hints
from nmefld_xr.schema import MODE_DIMS, SCALES, VARIABLES

_KEPT = ("boundary", "period", "long_name")


def check_size(name: str, values: int) -> None:
    """Refuse data of so many values before they are read."""
    if 8 * values > SIZE_LIMIT:
        raise InputError(
            f"{name} holds {values:.3g} values, and the limit is {SIZE_LIMIT / 8:.3g}."
        )


def text_of(value: Any) -> str:
    """A string, however a binary format has wrapped it."""
    value = np.asarray(value).ravel()[0]
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def unit_in(attrs: Mapping[Any, Any]) -> str | None:
    """The unit that attributes state."""
    given = (value for key, value in attrs.items() if str(key).lower() in ("units", "unit"))
    return next((text_of(value) for value in given if np.size(value)), None)


def _names_a_mode(known: str, unit: str | None) -> bool:
    """Whether a dimension is a position, though its name, such as d or u, means something else."""
    return known not in ("omega", "t") and is_length(unit)


def from_xarray(name: str, data: xr.Dataset, hints: Hints) -> xr.Dataset:
    """The dataset under the package's names, with its grids as dimensions."""
    check_size(name, sum(variable.size for variable in data.variables.values()))
    data, names = data.copy(), {}
    modes = {
        *hints.modes,
        *(map(str, data["mode"].values.ravel()) if "mode" in data.coords else ()),
    }
    for key in dict.fromkeys([*data.variables, *data.dims]):
        written, unit = split_heading(hints.rename(str(key)))
        if key in data.variables:
            variable = data.variables[key]
            unit = unit or unit_in(variable.attrs)
            kept = {k: variable.attrs[k] for k in _KEPT if k in variable.attrs}
            variable.attrs, variable.encoding = kept | ({"units": unit} if unit else {}), {}
        known = meaning(written, map(str, data.dims))
        names[key] = known if known in (*TAKEN, "noise", "phi", "delta", "kT") else written
        if written in modes or (key in data.dims and known != "x" and _names_a_mode(known, unit)):
            names[key] = written
        if key in data.coords and not data[key].ndim:  # a model's "frequency" is not ω
            names[key] = written if known in AXES and known != written else names[key]
    data = data.drop_vars([key for key, new in names.items() if not new], errors="ignore")
    names = {key: new for key, new in names.items() if new and new != key}
    if len(set(names.values())) < len(names) or set(names.values()) & set(data.variables):
        raise InputError(f"{name}: two of {list(data.variables)} hold the same thing.")
    for key, new in names.items():  # a grid that is stored beside its dimension, not as it
        if new in AXES and key in data.data_vars and data[key].ndim == 1:
            data = data.swap_dims({data[key].dims[0]: key})
    data = data.rename(
        {key: new for key, new in names.items() if key in (*data.variables, *data.dims)}
    )
    for axis in AXES:
        if axis in data.variables and axis not in data.dims and data[axis].ndim == 1:
            data = data.swap_dims({data[axis].dims[0]: axis})
    return data.compute()


def _dimensions(name: str, key: str, shape: tuple[int, ...], sizes: Mapping[str, int]) -> list[str]:
    """Name the axes of a bare array by their lengths. In a square one, positions come first."""
    modes = [dim for dim in sizes if dim not in ("omega", "t")]
    kernel = key.startswith(("friction", "noise", "correlation"))
    declared = VARIABLES[key].dims.split() if key in VARIABLES and key != "friction" else sizes
    axes = [[axis] for axis in ("omega", "t") if kernel and axis in sizes and axis in declared]
    if len(axes) == 2 and sizes["t"] == sizes["omega"] and sizes["t"] in shape:
        raise InputError(
            f"{name}: {key} could be on t or on omega, which have the same length. Pass it with "
            f"its grid, as in {{'t': ..., {key!r}: ...}}."
        )
    tensor = list(MODE_DIMS[: 2 if kernel else "force" in key]) if len(modes) > 1 else []
    lengths = {**sizes, **dict.fromkeys(MODE_DIMS, len(modes))}
    choices = [order for axis in axes for order in (modes + axis, axis + modes, axis)]
    for dims in (*(choices or [modes]), []):
        if shape == tuple(lengths[dim] for dim in dims + tensor):
            if len(dims) == len(modes) == 1 and dims != modes and shape == (sizes[modes[0]],):
                caution(
                    f"{name}: {key} is taken to run over {dims[0]}, though {modes[0]} has the same "
                    "length. Pass it with its own grid alone to leave no doubt."
                )
            return dims + tensor
    raise InputError(
        f"{name}: {key} has the shape {shape}, which does not fit the grids {dict(sizes)}. "
        "Give the grids as x=, and omega= or t=."
    )


def from_arrays(
    name: str, arrays: Mapping[str, tuple[Any, str | None]], hints: Hints
) -> xr.Dataset:
    """Label arrays, each given with its unit, by their names and their shapes."""
    variables: dict[str, Any] = {}
    origins: dict[str, str] = {}
    modes = [text_of(mode) for mode in arrays.get("mode", [()])[0]]
    for key, (values, unit) in arrays.items():
        if re.search("_units?$", key, re.I):
            continue
        written, own = split_heading(hints.rename(key))
        beside = [arrays[key + end][0] for end in ("_unit", "_units") if key + end in arrays]
        unit = own or unit or next(map(text_of, beside), None)
        known = written if written in (*modes, *hints.modes) else meaning(written)
        if known not in AXES and known not in modes and _names_a_mode(known, unit):
            known = known if known in SCALES else written
        if known in variables:
            raise InputError(
                f"{name}: two arrays hold {known}, {origins[known]!r} and {key!r}. Skip one, as in "
                f"columns={{{origins[known]!r}: ''}} or columns={{{key!r}: ''}}."
            )
        if written and known != "mode":
            origins[known] = key
            variables[known] = np.asarray(values), {"units": unit} if unit else {}
    if not modes and "x" not in variables:
        lines = {k: v[1].get("units") for k, v in variables.items() if v[0].ndim == 1}
        modes = positions_among({k: unit for k, unit in lines.items() if k not in TAKEN})
    coords: dict[str, Any] = {}
    for axis in (*(modes or ["x"]), "omega", "t"):
        if axis in variables and variables[axis][0].ndim == 1:
            coords[axis] = xr.Variable(axis, *variables.pop(axis))
    spectral = coords.keys() & {"omega", "t"}
    for axis, grid in hints.grids.items():
        if not (spectral if axis in ("omega", "t") else axis == "x" and coords.keys() & modes):
            coords.setdefault(axis, grid)
    sizes = {axis: grid.size for axis, grid in coords.items()}
    data = xr.Dataset(coords=coords)
    for key, (values, attrs) in variables.items():
        if key in (*TAKEN, "noise") and values.ndim:
            data[key] = _dimensions(name, key, values.shape, sizes), values, attrs
        elif values.ndim:
            data[key] = (), np.nan  # reported as ignored
        elif values.dtype.kind in "iuf":
            data[key] = (), values, attrs
            data = data if key in (*TAKEN, "noise") else data.set_coords(key)
    if "mode" in data.dims:
        modes = [axis for axis in sizes if axis not in ("omega", "t")]
        data = data.assign_coords({dim: modes for dim in MODE_DIMS if dim in data.dims})
    return data

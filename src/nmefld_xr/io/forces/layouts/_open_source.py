"""Open whatever `read_forces` is given: a text or binary file, a data frame, xarray or arrays."""

import math
import os
import re
import zipfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from nmefld_xr.errors import InputError
from nmefld_xr.io import SIZE_LIMIT, check_file, read_text
from nmefld_xr.io.forces.layouts._aims import parse_aims
from nmefld_xr.io.forces.layouts._delimited import Table, parse_table
from nmefld_xr.io.forces.layouts._names import LABELS, meaning, split_heading
from nmefld_xr.io.forces.layouts._pivot import to_grid
from nmefld_xr.io.forces.layouts._source import Source
from nmefld_xr.schema import MODE_DIMS, VARIABLES

_AXES = ("x", "omega", "t")


@dataclass(frozen=True)
class Hints:
    """What the caller says about the sources: grids for bare arrays, names and a header."""

    grids: Mapping[str, xr.Variable] = field(default_factory=dict)
    renames: Mapping[str, str] = field(default_factory=dict)
    header: Sequence[str] | None = None
    renamed: set[str] = field(default_factory=set)

    def rename(self, heading: str) -> str:
        """The heading under the caller's name for it, with its unit. Empty if it is skipped."""
        name, unit = split_heading(heading)
        for old, new in self.renames.items():
            if split_heading(old)[0].casefold() == name.casefold():
                self.renamed.add(old)
                return f"{new} [{unit}]" if new and unit and not split_heading(new)[1] else new
        # A column that the caller names displaces one that has that meaning by itself.
        taken = {meaning(split_heading(new)[0]) for new in self.renames.values()}
        return "" if meaning(name) in taken and meaning(name) == "potential" != name else heading


def _check_size(name: str, values: int) -> None:
    if 8 * values > SIZE_LIMIT:
        raise InputError(
            f"{name} holds {values:.3g} values, and the limit is {SIZE_LIMIT / 8:.3g}."
        )


def _text(value: Any) -> str:
    value = np.asarray(value).ravel()[0]
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _unit(attrs: Mapping[Any, Any]) -> str | None:
    given = (value for key, value in attrs.items() if str(key).lower() in ("units", "unit"))
    return next((_text(value) for value in given if np.size(value)), None)


def _from_xarray(name: str, data: xr.Dataset, hints: Hints) -> xr.Dataset:
    _check_size(name, sum(variable.size for variable in data.variables.values()))
    data, names = data.copy(), {}
    for key in dict.fromkeys([*data.variables, *data.dims]):
        written, unit = split_heading(hints.rename(str(key)))
        if key in data.variables:
            variable = data.variables[key]
            unit = unit or _unit(variable.attrs)
            kept = {k: variable.attrs[k] for k in ("boundary", "long_name") if k in variable.attrs}
            variable.attrs, variable.encoding = kept | ({"units": unit} if unit else {}), {}
        known = meaning(written, map(str, data.dims))
        names[key] = known if known in (*VARIABLES, "noise", "phi", "delta", "kT") else written
        if key in data.coords and not data[key].ndim:  # a model's "frequency" is not ω
            names[key] = written if known in _AXES and known != written else names[key]
    data = data.drop_vars([key for key, new in names.items() if not new], errors="ignore")
    names = {key: new for key, new in names.items() if new and new != key}
    if len(set(names.values())) < len(names) or set(names.values()) & set(data.variables):
        raise InputError(f"{name}: two of {list(data.variables)} hold the same thing.")
    for key, new in names.items():  # a grid that is stored beside its dimension, not as it
        if new in _AXES and key in data.data_vars and data[key].ndim == 1:
            data = data.swap_dims({data[key].dims[0]: key})
    data = data.rename(
        {key: new for key, new in names.items() if key in (*data.variables, *data.dims)}
    )
    for axis in _AXES:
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
            return dims + tensor
    raise InputError(
        f"{name}: {key} has the shape {shape}, which does not fit the grids {dict(sizes)}. "
        "Give the grids as x=, and omega= or t=."
    )


def _from_arrays(
    name: str, arrays: Mapping[str, tuple[Any, str | None]], hints: Hints
) -> xr.Dataset:
    variables = {}
    for key, (values, unit) in arrays.items():
        if re.search("_units?$", key, re.I):
            continue
        written, own = split_heading(hints.rename(key))
        beside = [arrays[key + end][0] for end in ("_unit", "_units") if key + end in arrays]
        unit = own or unit or next(map(_text, beside), None)
        if meaning(written) in variables:
            raise InputError(f"{name}: two arrays hold {meaning(written)}.")
        if written:
            variables[meaning(written)] = np.asarray(values), {"units": unit} if unit else {}
    modes = [_text(mode) for mode in variables.pop("mode", [()])[0]]
    coords: dict[str, Any] = {}
    for axis in (*(modes or ["x"]), "omega", "t"):
        if axis in variables and variables[axis][0].ndim == 1:
            coords[axis] = xr.Variable(axis, *variables.pop(axis))
    spectral = coords.keys() & {"omega", "t"}
    for axis, grid in hints.grids.items():
        if not (spectral and axis in ("omega", "t")):
            coords.setdefault(axis, grid)
    sizes = {axis: grid.size for axis, grid in coords.items()}
    data = xr.Dataset(coords=coords)
    for key, (values, attrs) in variables.items():
        if key in (*VARIABLES, "noise") and values.ndim:
            data[key] = _dimensions(name, key, values.shape, sizes), values, attrs
        elif values.ndim:
            data[key] = (), np.nan  # reported as ignored
        elif values.dtype.kind in "iuf":
            data[key] = (), values, attrs
            data = data if key in (*VARIABLES, "noise") else data.set_coords(key)
    if "mode" in data.dims:
        modes = [axis for axis in sizes if axis not in ("omega", "t")]
        data = data.assign_coords({dim: modes for dim in MODE_DIMS if dim in data.dims})
    return data


def _npz(path: Path, hints: Hints) -> xr.Dataset:
    with zipfile.ZipFile(path) as archive:
        members = archive.infolist()
    if not all(member.filename.endswith(".npy") for member in members):
        raise InputError(f"{path} is an archive, but not a .npz. Save a spreadsheet as CSV.")
    _check_size(str(path), sum(member.file_size for member in members) // 8)
    with np.load(path, allow_pickle=False) as file:
        return _from_arrays(str(path), {key: (file[key], None) for key in file}, hints)


def _netcdf(path: Path, hints: Hints) -> xr.Dataset:
    options: dict[str, Any] = {"decode_times": False, "decode_timedelta": False}
    with xr.open_dataset(path, engine="netcdf4", **options) as data:
        return _from_xarray(str(path), data, hints)


def _hdf5(path: Path, hints: Hints) -> xr.Dataset:
    import h5py

    with h5py.File(path, "r") as file:
        found: list[Any] = []
        file.visititems(lambda _, item: found.append(item) if hasattr(item, "shape") else None)
        _check_size(str(path), sum(math.prod(item.shape or ()) for item in found))
        if not any("_Netcdf4Dimid" in item.attrs and item.parent == file for item in found):
            arrays = {item.name.rpartition("/")[2]: (item[()], _unit(item.attrs)) for item in found}
            if len(arrays) < len(found):
                raise InputError(f"{path}: two groups hold arrays of the same name.")
            return _from_arrays(str(path), arrays, hints)
    return _netcdf(path, hints)


def _file(given: str | os.PathLike[str], role: str, hints: Hints) -> Source:
    if os.path.exists(os.path.join(given, "zarr.json")):
        raise InputError(f"{given} is a zarr store. Open it with load.")
    path, name = check_file(given), os.fspath(given)
    try:
        with path.open("rb") as file:
            magic = file.read(8)
        if magic.startswith(b"\x93NUMPY"):
            array = np.load(path, allow_pickle=False)
            return Source(name, _from_arrays(name, {role: (array, None)}, hints))
        for marks, reader in (
            ((b"PK\x03\x04",), _npz),
            ((b"\x89HDF",), _hdf5),
            ((b"CDF\x01", b"CDF\x02", b"CDF\x05"), _netcdf),
        ):
            if magic.startswith(marks):
                return Source(name, reader(path, hints))
    except InputError:
        raise
    except Exception as error:  # each library reports a damaged file in its own way
        raise InputError(f"{name} cannot be read: {error}") from error
    text = read_text(given)
    if tensor := parse_aims(name, text):
        return tensor
    header = hints.header if role == "friction" else None
    table = parse_table(name, text, hints.rename, list(hints.renames), header)
    del text
    return to_grid(table, role)


def _from_frame(name: str, frame: pd.DataFrame, hints: Hints) -> Table:
    frame = frame.reset_index(drop=not any(frame.index.names))
    headings = [hints.rename(str(heading)) for heading in frame.columns]
    values, labels = np.empty(frame.shape), {}
    for column, heading in enumerate(headings):
        cells = frame.iloc[:, column]
        if not heading or meaning(split_heading(heading)[0]) in LABELS:
            values[:, column], names = pd.factorize(cells.astype(str))
            labels[column] = list(names)
        else:
            values[:, column] = pd.to_numeric(cells, errors="coerce")
    for row, column in np.argwhere(~np.isfinite(values))[:1]:
        raise InputError(f"{name}, line {row + 2}: {headings[column]} is not a finite number.")
    if not values.size:
        raise InputError(f"{name} is empty.")
    return Table(name, headings, values, np.arange(len(frame)) + 2, labels=labels)


def is_path(value: object) -> bool:
    """Whether `value` names a file."""
    return isinstance(value, str | os.PathLike)


def _stacked(paths: Sequence[Any], role: str, hints: Hints) -> Source:
    """One file for each position."""
    x = hints.grids.get("x")
    if x is None or x.size != len(paths):
        raise InputError(f"For a list of {len(paths)} files, x= must give the position of each.")
    sources = [_file(path, role, hints) for path in paths]
    units = [{k: v.attrs.get("units") for k, v in each.data.variables.items()} for each in sources]
    for source, own in zip(sources, units, strict=True):
        if "x" in source.data.dims:
            raise source.error("a file in a list must hold one position.")
        if own != units[0] or not source.data.coords.equals(sources[0].data.coords):
            raise source.error(f"the grid or the units differ from those of {sources[0].name}.")
    data = xr.concat([source.data for source in sources], "x", data_vars="all")
    return Source(f"{sources[0].name} and the files after it", data.assign_coords(x=x))


def open_source(given: Any, role: str, hints: Hints) -> Source:
    """Open the argument `role` ("friction", "noise" or "potential") of `read_forces`."""
    if is_path(given):
        return _file(given, role, hints)
    if isinstance(given, list | tuple) and given and all(map(is_path, given)):
        return _stacked(given, role, hints)
    if isinstance(given, pd.DataFrame):
        source = to_grid(_from_frame(role, given, hints), role)
        source.bare = True
        return source
    if isinstance(given, xr.DataArray):
        own = meaning(str(given.name))
        given = given.to_dataset(name=own if own.startswith(role) else role)
    if isinstance(given, xr.Dataset):
        return Source(role, _from_xarray(role, given, hints), bare=True)
    arrays = {}
    for key, values in given.items() if isinstance(given, Mapping) else [(role, given)]:
        unit = f"{values.units:C}" if hasattr(values, "magnitude") else None
        try:
            arrays[str(key)] = np.asarray(getattr(values, "magnitude", values)), unit
        except ValueError:
            raise InputError(f"{role}: {key} has rows of different lengths.") from None
    return Source(role, _from_arrays(role, arrays, hints), bare=True)

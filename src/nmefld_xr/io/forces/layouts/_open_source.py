"""The registry of layouts, which opens whatever `read_forces` is given."""

from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np
import xarray as xr

from nmefld_xr.errors import InputError, caution
from nmefld_xr.io.forces.layouts import (
    _aims,
    _aims_path,
    _hdf5,
    _heom_tree,
    _in_memory,
    _neb,
    _netcdf_file,
    _numpy_file,
    _plumed,
    _text_table,
)
from nmefld_xr.io.forces.parsing import Given, Hints, Source, is_path


class Reader(Protocol):
    """What the module of a layout holds."""

    NAME: str

    def recognises(self, given: Given) -> bool: ...

    def read(self, given: Given) -> Source: ...


#: The first that recognises a source reads it. Binary files come before any that is read as text.
LAYOUTS: tuple[Reader, ...] = (
    _in_memory,
    _heom_tree,
    _aims_path,
    _numpy_file,
    _hdf5,
    _netcdf_file,
    _aims,
    _plumed,
    _neb,
    _text_table,
)
_BINARY = (_numpy_file, _hdf5, _netcdf_file)


def _opened(given: Given, layout: Reader) -> Source:
    source = layout.read(given)
    source.layout = layout.NAME
    return source


def _stacked(paths: Sequence[Any], role: str, hints: Hints) -> Source:
    """One file for each position."""
    x = hints.grids.get("x")
    if x is None or x.size != len(paths):
        raise InputError(f"For a list of {len(paths)} files, x= must give the position of each.")
    sources = [open_source(path, role, hints) for path in paths]
    first = sources[0]
    units = [{k: v.attrs.get("units") for k, v in each.data.variables.items()} for each in sources]
    for source, own in zip(sources, units, strict=True):
        if "x" in source.data.dims:
            raise source.error("a file in a list must hold one position.")
        if own != units[0] or not source.data.coords.equals(first.data.coords):
            raise source.error(f"the grid or the units differ from those of {first.name}.")
    data = xr.concat([source.data for source in sources], "x", data_vars="all").assign_coords(x=x)
    name = f"{first.name} and the files after it"
    return Source(name, data, assumed=first.assumed, layout=f"{first.layout}, one a position")


def _listed(given: Given) -> Source:
    """A list of files, which may be FHI-aims' tensors along a path."""
    if _aims_path.recognises(given):
        path, kept = _opened(given, _aims_path), given.hints.components
        cartesian = kept is None or "x" in np.atleast_1d(kept)
        if not (path.along_x and cartesian and "x" in given.hints.grids):
            return path
        return _stacked(given.value, given.role, given.hints)
    source = _stacked(given.value, given.role, given.hints)
    if source.layout.startswith(_aims.NAME) and len(given.value) > 1:
        caution(
            f"{source.name}: the tensor is Cartesian, and a component is the friction along the "
            "path only if the path runs in that direction. With geometry.in beside each file and "
            "the extra 'ase', it is projected on the path's tangent."
        )
    return source


def holds_a_potential(path: Any) -> bool:
    """Whether a file has a layout that is made for potentials."""
    given = Given(path, "potential", Hints())
    binary = _numpy_file.recognises(given) or _netcdf_file.recognises(given)
    return not binary and (_plumed.recognises(given) or _neb.recognises(given))


def open_source(value: Any, role: str, hints: Hints) -> Source:
    """Open the argument `role` ("friction", "noise" or "potential") of `read_forces`."""
    given = Given(value, role, hints)
    if isinstance(value, list | tuple) and value and all(map(is_path, value)):
        return _listed(given)
    for layout in LAYOUTS:
        try:
            if layout.recognises(given):
                return _opened(given, layout)
        except InputError:
            raise
        except Exception as error:
            if layout not in _BINARY and not isinstance(error, OSError):
                raise
            # Each library reports a damaged file in its own way.
            raise InputError(f"{given.name} cannot be read: {error}") from error
    if given.folder and (given.folder / "zarr.json").exists():
        raise InputError(f"{given.name} is a zarr store. Open it with load.")
    raise InputError(
        f"{given.name} is a folder, but holds neither voltage_*/x_* folders of HEOM runs nor "
        "subfolders with FHI-aims' friction tensor. Name a file in it."
    )

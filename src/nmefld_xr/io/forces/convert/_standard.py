"""Bring a source to the schema's names and dimensions."""

from collections.abc import Hashable, Iterable, Mapping

import numpy as np
import xarray as xr

from nmefld_xr.errors import caution
from nmefld_xr.io.forces.parsing import Source, is_length
from nmefld_xr.schema import RESERVED, SCALES, SURFACES, VARIABLES, Array

FRICTION = ("friction", "friction_spectrum", "friction_spectrum_imag")
NOISE = ("correlation", "noise_spectrum", "noise_spectrum_imag")
KNOWN = (*FRICTION, *NOISE, "noise", *SURFACES, *SCALES, "truncation_error")
#: FHI-aims prints the first two beside the total energy. The others are a solver's settings.
_EXPECTED_EXTRAS = ("zerotemp", "free", "hierarchy_tier", "fermi_poles")
#: netCDF leaves 9.97 × 10³⁶ in cells that were never written, and converted files keep it.
_FILL = 9.969209968386869e36


def first(mask: xr.DataArray) -> dict[Hashable, int]:
    """The indices of the first true element."""
    index = np.unravel_index(np.argmax(mask.values), mask.shape)
    return dict(zip(mask.dims, map(int, index), strict=True))


def place(array: xr.DataArray, at: Mapping[Hashable, int]) -> str:
    """Words for the point with the indices `at`."""
    known = [f"{dim} = {array[dim].values[i]}" for dim, i in at.items() if dim in array.coords]
    return f" at {', '.join(known)}" if known else ""


def rename(source: Source, names: Mapping[str, str]) -> None:
    """Rename variables and dimensions, in the record of lines too."""
    names = {old: new for old, new in names.items() if old != new}
    source.data = source.data.rename(names)
    if source.lines is not None:
        source.lines = source.lines.rename(
            {k: v for k, v in names.items() if k in source.lines.dims}
        )


def _gaps(values: Array) -> Array:
    return ~np.isfinite(values) | (abs(abs(values) / _FILL - 1) < 1e-3)


def _sort_grid(source: Source, dim: str) -> None:
    if dim not in source.data.coords:
        raise source.error(f"the dimension {dim} has no values.")
    values = source.data[dim].values
    if values.dtype.kind not in "iuf" or not values.size or _gaps(values).any():
        raise source.error(f"the values of {dim} must be finite numbers, without a gap.")
    if (np.diff(values.astype(float)) <= 0).any():
        source.data = source.data.sortby(dim)
        values = source.data[dim].values
    for repeated in values[1:][np.diff(values) == 0][:1]:
        raise source.error(f"a duplicate in the grid: {dim} = {repeated} occurs twice.")
    if dim in ("omega", "t") and len(values) < 2:
        raise source.error(f"one value of {dim} is too few. Leave it out for Markovian data.")
    if (dim == "omega" and values[0] < 0) or (dim == "t" and values[0] != 0):
        rule = "must start at 0" if dim == "t" else "cannot be negative"
        raise source.error(f"{dim} {rule}, but starts at {values[0]}.", {dim: 0})


def _reduced(source: Source, name: str, modes: tuple[str, ...]) -> xr.DataArray:
    """A variable without the dimensions that a long table repeats it along."""
    array = source.data[name]
    if array.dtype.kind not in "iufc":
        raise source.error(f"{name} holds text, not numbers.")
    if (gaps := _gaps(array.values)).any() and name not in SCALES:
        at = first(array.copy(data=gaps))
        raise source.error(
            f"{name} is not finite{place(array, at)}, or is masked or unwritten there: a gap in "
            "the data.",
            at,
        )
    own = VARIABLES[name].dimensions(modes)
    for dim in (d for d in array.dims if d not in own and (d in RESERVED or d in modes)):
        single = array.isel({dim: 0}, drop=True)
        differs = (abs(array - single) > 1e-9 * abs(single)) if array.sizes[dim] > 1 else None
        if differs is not None and differs.any():
            at = first(differs)
            raise source.error(f"{name} changes with {dim}{place(array, at)}, and cannot.", at)
        array = single
    for dim in own:
        if dim not in (*array.dims, *modes, "omega"):
            raise source.error(f"{name} needs the dimension {dim}. The modes are {list(modes)}.")
    return array


def _check_markovian(source: Source, modes: tuple[str, ...], named: Iterable[str]) -> None:
    """A frequency under an unknown name would pass for a parameter of Markovian data."""
    data = source.data
    if {"omega", "t"} & set(data.dims) or not any(name in data for name in (*FRICTION, "noise")):
        return
    if "energy" in data.dims:
        rename(source, {"energy": "omega"})
        return
    for dim in set(map(str, data.dims)) - {*RESERVED, *modes, "phi", "delta", "kT", *named}:
        if is_length(data[dim].attrs.get("units")):
            raise source.error(
                f"{dim} is a position too. Several modes need a tensor, with columns such as xx "
                f"and x{dim}. Otherwise skip the positions that stay fixed and name the other x, "
                f"as in columns={{'x': '', {dim!r}: 'x'}}, or call it a parameter with "
                f"{{{dim!r}: {dim!r}}}."
            )
        raise source.error(
            f"nothing is named omega or t, so is {dim} one of them? Say so, as in "
            f"columns={{{dim!r}: 'omega'}}, or call it a parameter with {{{dim!r}: {dim!r}}}."
        )


def arrange(source: Source, modes: tuple[str, ...], named: Iterable[str]) -> None:
    """Give the source the schema's names and dimensions, on sorted grids.

    `named` are the names that the caller gave to columns.
    """
    _check_markovian(source, modes, (*named, *source.parameters))
    for dim in (*modes, "omega", "t"):
        if dim in source.data.dims:
            _sort_grid(source, dim)
    for name, values in source.data.coords.items():
        if values.dtype.kind == "f" and (_gaps(values.values) & ~np.isinf(values.values)).any():
            raise source.error(f"the values of {name} have a gap.")
    for generic, names in (("friction", FRICTION), ("noise", NOISE)):
        if generic in source.data.data_vars:
            name = names[0] if "t" in source.data[generic].dims else names[1]
            if name != generic and name in source.data:
                raise source.error(f"both {generic} and {name} hold the spectrum.")
            rename(source, {generic: name})
    data = source.data
    ignored = [str(name) for name in data.data_vars if name not in KNOWN]
    if unexpected := [name for name in ignored if name not in _EXPECTED_EXTRAS]:
        caution(
            f"{source.name}: {unexpected} will be ignored. Say what a column holds, or skip it, "
            f"as in columns={{{unexpected[0]!r}: ''}}."
        )
    arrays = {str(k): _reduced(source, str(k), modes) for k in data.data_vars if k not in ignored}
    for name, array in list(arrays.items()):
        if array.dtype.kind == "c":
            if f"{name}_imag" not in VARIABLES:
                raise source.error(f"{name} must be real.")
            arrays[name], arrays[f"{name}_imag"] = array.real, array.imag.assign_attrs(array.attrs)
    source.data = xr.Dataset(arrays)
    if "site" in source.data.coords:
        source.data["site"] = source.data["site"].astype(int)

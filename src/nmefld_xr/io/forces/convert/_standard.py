"""Bring a source to the schema's names, dimensions and units."""

import warnings
from collections.abc import Hashable, Iterable, Mapping, Sequence

import numpy as np
import xarray as xr

from nmefld_xr import units
from nmefld_xr.errors import InputError, check_choice
from nmefld_xr.io.forces.parsing import Source, is_unit, positions_among
from nmefld_xr.schema import MODE_DIMS, RESERVED, SCALES, SURFACES, VARIABLES, Array, Layout

FRICTION = ("friction", "friction_spectrum", "friction_spectrum_imag")
NOISE = ("correlation", "noise_spectrum", "noise_spectrum_imag")
_KNOWN = (*FRICTION, *NOISE, "noise", *SURFACES, *SCALES, "truncation_error")
#: FHI-aims prints the first two beside the total energy. The others are a solver's settings.
_EXPECTED_EXTRAS = ("zerotemp", "free", "hierarchy_tier", "fermi_poles")
_MOST_MODES = 60  # NumPy allows 64 dimensions
#: netCDF leaves 9.97 × 10³⁶ in cells that were never written, and converted files keep it.
_FILL = 9.969209968386869e36
_EXAMPLES = {"omega": "eV", "t": "fs", "potential": "eV", "friction_spectrum": "1/ps"}


def first(mask: xr.DataArray) -> dict[Hashable, int]:
    """The indices of the first true element."""
    index = np.unravel_index(np.argmax(mask.values), mask.shape)
    return dict(zip(mask.dims, map(int, index), strict=True))


def place(array: xr.DataArray, at: Mapping[Hashable, int]) -> str:
    """Words for the point with the indices `at`."""
    known = [f"{dim} = {array[dim].values[i]}" for dim, i in at.items() if dim in array.coords]
    return f" at {', '.join(known)}" if known else ""


def _rename(source: Source, names: Mapping[str, str]) -> None:
    names = {old: new for old, new in names.items() if old != new}
    source.data = source.data.rename(names)
    if source.lines is not None:
        source.lines = source.lines.rename(
            {k: v for k, v in names.items() if k in source.lines.dims}
        )


def _gather(source: Source, modes: Sequence[str]) -> None:
    """Join columns such as ``rz``, ``noise_rz`` or ``bare_force_z`` into tensors and vectors."""
    data = source.data
    for name in ("", *_KNOWN):
        rank = 2 if name in ("", "noise", *FRICTION, *NOISE) else int(name.endswith("_force"))
        found = {}
        for index in np.ndindex((len(modes),) * rank) if rank else ():
            for joint in ("", "_"):
                key = f"{name}_{joint.join(modes[i] for i in index)}".lstrip("_")
                if key in data.data_vars:
                    found[index], data = data[key], data.drop_vars(key)
        if not found:
            continue
        if len({part.attrs.get("units") for part in found.values()}) > 1:
            raise source.error(f"the components of {name or 'friction'} have different units.")
        parts = []
        for index in np.ndindex((len(modes),) * rank):
            if index not in found and (index[::-1] not in found or name.endswith("imag")):
                missing = "".join(modes[i] for i in index)
                raise source.error(f"{name or 'friction'} lacks its component {missing}.")
            parts.append(found[index if index in found else index[::-1]])
        values = np.stack(parts, axis=-1).reshape(parts[0].shape + (len(modes),) * rank)
        data[name or "friction"] = (*parts[0].dims, *MODE_DIMS[:rank]), values, parts[0].attrs
    source.data = data


def select_components(source: Source, components: object) -> None:
    """Keep some rows and columns of a tensor. One alone becomes the mode x."""
    chosen = list(components) if isinstance(components, list | tuple) else [components]
    known = [str(mode) for mode in source.data["mode"].values]
    names = [check_choice("component", each, known) for each in chosen]
    if not names or len(set(names)) < len(names):
        raise InputError(f"components must name different modes, not {components!r}.")
    if moving := [dim for dim in known if dim in source.data.dims and dim not in (*names, "x")]:
        raise source.error(f"the friction depends on {moving}. Select a value of it first.")
    index = {dim: names if len(names) > 1 else names[0] for dim in MODE_DIMS}
    source.data = source.data.sel(index, drop=True)
    if source.lines is not None and "mode" in source.lines.dims:
        source.lines = None


def positions_of(source: Source, known: Iterable[str] = ()) -> list[str]:
    """The source's dimensions that are positions, by their units or because they are `known`."""
    data = source.data
    columns = dict.fromkeys(map(str, data.data_vars))
    columns |= {str(dim): data[dim].attrs.get("units") for dim in data.dims}
    labels = map(str, data["mode"].values.ravel()) if "mode" in data.coords else ()
    named = {*known, *(label.lower() for label in labels)} - {"omega", "t"}
    return [name for name in positions_among(columns, named) if name in data.dims]


def isotropic(source: Source, modes: Sequence[str]) -> None:
    """Give each of the `modes` the source's friction and noise, which name no mode."""
    unit = xr.DataArray(np.eye(len(modes)), [(dim, list(modes)) for dim in MODE_DIMS])
    for name in source.data.keys() & {*FRICTION, *NOISE, "noise"}:
        source.data[name] = (source.data[name] * unit).assign_attrs(source.data[name].attrs)
    source.assumed.append(f"The friction is the same along {' and '.join(modes)}, and diagonal.")


def find_modes(source: Source, grids: Sequence[str], known: Sequence[str] = ()) -> tuple[str, ...]:
    """Name the source's modes. `grids` are those in x=, and `known` those of the friction."""
    data, positions = source.data, positions_of(source, [*grids, *known])
    if source.lines is not None:  # the order of a table's columns is arbitrary
        positions.sort()
    if len(positions) > 1:
        _gather(source, positions)
        data = source.data
    if "mode" in data.dims and "mode" in data.coords:
        modes = [str(mode) for mode in data["mode"].values]
        _rename(
            source, {m.lower(): m for m in modes if m.lower() in data.dims and m not in data.dims}
        )
    elif "mode" in data.dims or len(known) > 1:
        modes = list(known) or positions
    else:
        if len(positions) > 1 and "x" not in positions:
            raise source.error(
                f"{positions} are all positions. Several modes need a tensor, with columns such "
                f"as {positions[0] * 2} and {''.join(positions[:2])}; for one, name it x."
            )
        _rename(source, {} if "x" in positions else dict.fromkeys(positions, "x"))
        return ("x",)
    data = source.data
    if len(modes) > _MOST_MODES:
        raise source.error(
            f"each of its {len(modes)} modes would be a dimension, and the limit is {_MOST_MODES}. "
            f"Keep some, as in components={modes[:3]}."
        )
    # A mode without a grid is fine, unless some other dimension stands where it should.
    spare = [str(dim) for dim in data.dims if dim not in RESERVED and dim not in modes]
    strangers = [dim for dim in spare if dim in positions or "boundary" in data[dim].attrs]
    partial = 0 < sum(mode in data.dims for mode in modes) < len(modes)
    for dim in (dim for dim in MODE_DIMS if dim in data.dims):
        labels = list(map(str, data[dim].values)) if dim in data.coords else modes
        if sorted(labels) != sorted(known or modes) or data.sizes[dim] != len(modes):
            raise source.error(f"its {dim} names {labels} do not match {list(known or modes)}.")
        source.data = source.data.assign_coords({dim: labels})
    if (strangers and not all(mode in data.dims for mode in modes)) or (partial and spare):
        odd, lacking = strangers or spare, [mode for mode in modes if mode not in data.dims]
        raise source.error(
            f"its dimensions {odd} do not match the modes {modes}. Say which is which, as in "
            f"columns={dict(zip(odd, lacking, strict=False))}."
        )
    return tuple(known or modes)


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
        _rename(source, {"energy": "omega"})
        return
    for dim in set(map(str, data.dims)) - {*RESERVED, *modes, "phi", "delta", "kT", *named}:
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
            _rename(source, {generic: name})
    data = source.data
    ignored = [str(name) for name in data.data_vars if name not in _KNOWN]
    if unexpected := [name for name in ignored if name not in _EXPECTED_EXTRAS]:
        warnings.warn(
            f"{source.name}: {unexpected} will be ignored. Say what a column holds, or skip it, "
            f"as in columns={{{unexpected[0]!r}: ''}}.",
            stacklevel=4,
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


def _family(name: str) -> str:
    return "friction" if name in FRICTION else "noise" if name in NOISE else name


def state_units(
    source: Source, given: Mapping[str, str], modes: Sequence[str] = ()
) -> dict[str, InputError | None]:
    """Attach the units that the caller gives to what has none. "x" stands for any of the `modes`.

    Returns each key that names a variable, with None if it fits, or else with the error to raise
    unless it is meant for another source.
    """
    used: dict[str, InputError | None] = {}
    for name, variable in source.data.variables.items():
        keys = (str(name), "x" if name in modes else _family(str(name)))
        if (key := next((key for key in keys if key in given), None)) is None:
            continue
        stated, unit = variable.attrs.get("units"), given[key]
        if not stated or "layout" in source.notes:
            variable.attrs, used[key] = variable.attrs | {"units": unit}, None
        elif units.factor(stated, unit) != 1:
            used.setdefault(key, source.error(f"{name} is in {stated}, but units= says {unit}."))
        else:
            used[key] = None
    return used


def _scale(source: Source, name: str, unit: str, target: str) -> float | None:
    try:
        return units.factor(unit, target)
    except InputError as error:
        raise source.error(f"{name}: {error}") from None


def _parameter(variable: xr.Variable, length_unit: str) -> xr.Variable:
    unit = variable.attrs.get("units")
    for kind in () if units.is_angle(unit) else ("energy", "time", "length", "mass"):
        target = units.internal_unit(kind, length_unit)
        if variable.dtype.kind in "iuf" and is_unit(unit, target):
            values = variable.values * units.factor(str(unit), target)
            return xr.Variable(variable.dims, values, variable.attrs | {"units": target})
    return variable


def convert(source: Source, layout: Layout) -> set[str]:
    """Convert to the internal units. Returns the names of the kernels that are mass-weighted."""
    converted, weighted = {}, set()
    for key, variable in source.data.variables.items():
        name, unit = str(key), variable.attrs.get("units")
        if name in source.data.coords and name not in (*RESERVED, *layout.modes):
            if name == "kT" and not (is_unit(unit, "eV") or (source.bare and not unit)):
                raise source.error("the temperature has no unit such as [K] or [eV].")
            converted[name] = _parameter(variable, layout.length_unit)
            continue
        declared = VARIABLES["x" if name in layout.modes else name]
        attrs = declared.attrs(layout.length_unit)
        target = attrs["units"]
        # A bare position beside data in real units could be in any of them.
        understood = source.bare and not (name in layout.modes and target != "1")
        if not unit and not understood and declared.units != "1":
            example = "angstrom" if name in layout.modes else _EXAMPLES.get(name, target)
            key = _family(name)
            raise source.error(
                f"{name} has no unit. Write it as in '{key} [{example}]', or pass "
                f"units={{{key!r}: {example!r}}}. The unit of a dimensionless position is 1."
            )
        if declared.dtype != "float64":
            converted[name] = xr.Variable(variable.dims, variable.values, attrs)
            continue
        if name in (*FRICTION, *NOISE) and "hz" in str(unit).lower():
            source.assumed.append(f"{name} in {unit} is a rate, with 1 THz = 1/ps and no 2π.")
            unit = f"rad*({unit})"
        if name in layout.modes and units.is_angle(unit):
            # Beside lengths, an angle is the arc that it spans at a radius of 1 Å.
            source.assumed.append(f"{name} is an angle, and is held in radians.")
            target = "1"
        scale = _scale(source, name, unit or target, target)
        if scale is None and name in (*FRICTION, *NOISE):
            per_mass = f"({target})/({units.internal_unit('mass', layout.length_unit)})"
            scale = _scale(source, name, str(unit), per_mass)
            weighted.add(name)
        if scale is None:
            also = ", nor mass-weighted" if name in (*FRICTION, *NOISE) else ""
            raise source.error(f"{name} is in {unit}, which is not a unit like {target}{also}.")
        attrs |= {k: v for k, v in variable.attrs.items() if k in ("boundary", "period")}
        converted[name] = xr.Variable(variable.dims, variable.values.astype(float) * scale, attrs)
    coords = {name: converted.pop(str(name)) for name in source.data.coords}
    source.data = xr.Dataset(converted, coords)
    return weighted

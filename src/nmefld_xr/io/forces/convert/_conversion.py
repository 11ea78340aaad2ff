"""Bring a source to the internal units."""

from collections.abc import Mapping, Sequence

import xarray as xr

from nmefld_xr import units
from nmefld_xr.errors import InputError
from nmefld_xr.io.forces.convert._standard import FRICTION, NOISE
from nmefld_xr.io.forces.parsing import Source, is_unit
from nmefld_xr.schema import RESERVED, VARIABLES, Layout

_EXAMPLES = {"omega": "eV", "t": "fs", "potential": "eV", "friction_spectrum": "1/ps"}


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
    kind = units.kind_of(str(unit)) if variable.dtype.kind in "iuf" and is_unit(unit) else None
    if kind in (None, "momentum"):  # 1/Å is no momentum to a user
        return variable
    target = units.internal_unit(str(kind), length_unit)
    if (scale := units.factor(str(unit), target)) is None:
        return variable
    return xr.Variable(variable.dims, variable.values * scale, variable.attrs | {"units": target})


def _check_temperature(source: Source, kT: xr.Variable) -> None:
    unit = kT.attrs.get("units")
    bare = source.bare and not unit and kT.dtype.kind in "iuf"
    if not (is_unit(unit, "eV") or (bare and kT.values.max() < units.LIKELY_KELVIN)):
        raise source.error(
            "the temperature has no unit such as [K] or [eV]. Write one, or pass units={'kT': 'K'}."
        )


def convert(source: Source, layout: Layout) -> set[str]:
    """Convert to the internal units. Returns the names of the kernels that are mass-weighted."""
    converted, weighted = {}, set()
    for key, variable in source.data.variables.items():
        name, unit = str(key), variable.attrs.get("units")
        if name in source.data.coords and name not in (*RESERVED, *layout.modes):
            if name == "kT":
                _check_temperature(source, variable)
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
        if "period" in attrs:
            attrs["period"] = attrs["period"] * scale
        converted[name] = xr.Variable(variable.dims, variable.values.astype(float) * scale, attrs)
    coords = {name: converted.pop(str(name)) for name in source.data.coords}
    source.data = xr.Dataset(converted, coords)
    return weighted

"""Checks of the arguments of `read_forces`, against each other and against the data."""

import math
import os
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from nmefld_xr import units
from nmefld_xr.errors import InputError, check_memory, suggestion
from nmefld_xr.io.forces.convert import per_mode
from nmefld_xr.io.forces.layouts import Source, is_unit, meaning
from nmefld_xr.schema import RESERVED, FloatArray, Layout

_KINDS = {"omega": "energy", "t": "time"}


def _strings(mapping: Any, name: str, example: str) -> dict[str, str]:
    if isinstance(mapping, Mapping) and all(
        isinstance(s, str) for pair in mapping.items() for s in pair
    ):
        return dict(mapping)
    raise InputError(f"{name} must map names to strings, as in {example}, not {mapping!r}.")


def unit_names(given: Any) -> dict[str, str]:
    """`units`, with its keys as the package spells them."""
    pairs = _strings({} if given is None else given, "units", "{'friction': '1/ps'}").items()
    return {meaning(key): unit for key, unit in pairs}


def column_names(given: Any) -> tuple[dict[str, str], list[str] | None]:
    """`columns`, as new names and as a header."""
    if isinstance(given, list | tuple) and given and all(isinstance(each, str) for each in given):
        return {}, list(given)
    return _strings({} if given is None else given, "columns", "{'free': 'potential'}"), None


def theorem(noise: Any, known: Sequence[str]) -> str | None:
    """The theorem that `noise` names, or None if it is data."""
    if not isinstance(noise, str):
        return None
    if noise.lower() in known:
        return noise.lower()
    if noise.isalpha() and not os.path.exists(noise):
        raise InputError(f"noise={noise!r} is no file and no theorem. {suggestion(noise, known)}")
    return None


def thermal_energy(temperature: Any) -> xr.DataArray | None:
    """k_BT, with itself as the coordinate ``kT``."""
    if temperature is None:
        return None
    kT = np.asarray(units.to_internal(temperature, "energy", name="temperature"))
    if kT.ndim > 1 or not kT.size or len(np.unique(kT)) < kT.size:
        raise InputError("temperature must be one value, or a list of different ones.")
    if not (np.isfinite(kT) & (kT > 0)).all():
        raise InputError(f"temperature must be positive and finite, not {temperature!r}.")
    if kT.max() >= 4:
        raise InputError(f"temperature={temperature!r} is k_BT in eV. Write it as in '300 K'.")
    dims = ("kT",) * kT.ndim
    return xr.DataArray(kT, {"kT": (dims, kT, {"units": "eV", "long_name": "k_BT"})}, dims)


def _states_unit(value: Any) -> bool:
    if isinstance(value, str):
        return units.split_quantity(value, "a value")[1] != ""
    if isinstance(value, Mapping):
        return any(map(_states_unit, value.values()))
    if isinstance(value, xr.DataArray):
        return value.attrs.get("units", "1") != "1"
    return (
        any(map(_states_unit, value))
        if isinstance(value, list | tuple)
        else hasattr(value, "units")
    )


def grids(x: Any, omega: Any, t: Any, stated: Mapping[str, str]) -> dict[str, xr.Variable]:
    """The grids that were given, each with its unit if it has one."""
    given = {**(x if isinstance(x, Mapping) else {"x": x}), "omega": omega, "t": t}
    found = {}
    for name, value in ((name, value) for name, value in given.items() if value is not None):
        kind, unit = _KINDS.get(name, "length"), stated.get(name)
        real = _states_unit(value)
        values = np.asarray(
            units.to_internal(value, kind, name=name, length_unit="angstrom" if real else "1")
        )
        if values.ndim != 1 or not values.size or not np.isfinite(values).all():
            raise InputError(f"{name} must be a list of finite values.")
        if real or (unit is None and name in _KINDS):
            unit = units.internal_unit(kind, "angstrom")
        found[name] = xr.Variable(name, values, {"units": unit} if unit else {})
    return found


def converted_grids(given: Mapping[str, xr.Variable], layout: Layout) -> dict[str, FloatArray]:
    """The grids of the result, sorted and in the internal units."""
    per_mode({name: None for name in given if name not in _KINDS}, layout.modes, "x")
    result = {}
    for name, grid in given.items():
        kind = _KINDS.get(name, "length")
        values = units.to_internal(
            xr.DataArray(grid), kind, name=name, length_unit=layout.length_unit
        )
        result[name] = np.unique(values)
        if len(result[name]) < grid.size:
            raise InputError(f"{name} lists a value twice.")
        if name in _KINDS and (grid.size < 2 or result[name][0] < 0):
            raise InputError(f"{name} needs at least two values, none of them negative.")
    return result


def length_unit(
    sources: Iterable[Source], modes: Sequence[str], given: Mapping[str, xr.Variable], mass: Any
) -> str:
    """Å if any position, or else the mass, is in real units. Otherwise length is dimensionless."""
    positions = [s.data[mode].variable for s in sources for mode in modes if mode in s.data.dims]
    stated = [
        each.attrs.get("units") for each in (*positions, *(given[m] for m in modes if m in given))
    ]
    if any(stated):
        return "1" if all(unit in (None, "1") for unit in stated) else "angstrom"
    kernels = [table.attrs.get("units") for source in sources for table in source.data.values()]
    real = any(is_unit(unit, each) for unit in kernels for each in ("u/ps", "u/ps^2"))
    return "angstrom" if real or _states_unit(mass) else "1"


def masses(mass: Any, source: Source, layout: Layout) -> xr.DataArray:
    """The mass of each mode: as given, or else as the data state it."""
    if mass is None and "mode_mass" in source.data:
        result = source.data["mode_mass"]
    elif mass is None:
        raise InputError(
            f"{source.name} holds no mass. Give one, such as mass='1.008 u', or 1/Ω for a "
            "dimensionless oscillator."
        )
    else:
        given = per_mode(mass, layout.modes, "mass")
        values = [
            units.to_internal(
                given.get(mode), "mass", name=f"The mass of {mode}", length_unit=layout.length_unit
            )
            for mode in layout.modes
        ]
        if any(np.ndim(value) for value in values):
            raise InputError("mass must be one value, or a mapping from the modes to theirs.")
        result = xr.DataArray(values, {"mode": list(layout.modes)})
        result = result if len(values) > 1 else result.squeeze(drop=True)
        if layout.length_unit != "1" and not _states_unit(mass) and 0 < values[0] < 239:
            atomic = values[0] / units.to_internal("1 u", "mass", name="u", length_unit="angstrom")
            warnings.warn(
                f"A bare mass is in ħ²/(eV Å²), so {values[0]:g} is {atomic:.4g} u.", stacklevel=3
            )
    if not (np.isfinite(result) & (result > 0)).all():
        raise InputError(f"mass must be positive and finite, not {mass or result.values!r}.")
    return result


def check_sweeps(sources: Iterable[Source], modes: Sequence[str], kT: xr.DataArray | None) -> None:
    """Parameters that several sources share must agree. A temperature may not contradict them."""
    seen = {} if kT is None else {"kT": kT["kT"]}
    for source in sources:
        for name in (str(name) for name in source.data.coords if name not in modes):
            if name in RESERVED:
                continue
            own = source.data[name]
            other = seen.setdefault(name, own)
            close = (
                own.dtype.kind == "f"
                and own.shape == other.shape
                and np.allclose(own, other, 1e-3, 0)
            )
            if not close and not np.array_equal(own, other):
                raise source.error(
                    f"it has {name} = {own.values}, where {other.values} is expected."
                )
            source.data = source.data.assign_coords({name: other.variable})


def check_size(grid: xr.Coordinates, spectrum: xr.DataArray, modes: Sequence[str]) -> None:
    """Refuse a grid on which the spectra do not fit in memory."""
    each = math.prod(size for dim, size in spectrum.sizes.items() if dim not in modes)
    needed = 64 * each * math.prod(grid.sizes.values())
    if needed > 1e9:
        check_memory(needed, "The table of forces", "Give fewer points in x= or omega=.")

"""Checks of the arguments of `read_forces`, against each other and against the data."""

import math
import os
from collections.abc import Container, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from nmefld_xr import units
from nmefld_xr.errors import InputError, caution, check_choice, check_memory, per_mode, suggestion
from nmefld_xr.io.forces.convert import FRICTION, NOISE
from nmefld_xr.io.forces.parsing import (
    Source,
    is_length,
    is_path,
    is_unit,
    meaning,
    split_heading,
    word_of,
)
from nmefld_xr.models import Template, harmonic
from nmefld_xr.schema import RESERVED, FloatArray, Layout

_MASS = units.internal_unit("mass", "angstrom")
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
    return {
        (word_of if is_length(unit) and meaning(key) != "x" else meaning)(key): unit
        for key, unit in pairs
    }


def _is_header(given: Any) -> bool:
    return (
        isinstance(given, list | tuple) and bool(given) and all(isinstance(h, str) for h in given)
    )


def column_names(
    given: Any, sources: Mapping[str, Any]
) -> tuple[dict[str, str], dict[str, list[str]]]:
    """`columns`, as new names and as the header of some of the `sources`."""
    if _is_header(given):  # it belongs to the file whose values it names
        names = {meaning(split_heading(heading)[0]) for heading in given}
        kinds = {"potential": {"potential", "energy", "e"}, "noise": {"noise", *NOISE}}
        friction = names & {*FRICTION, "gamma", "γ", "eta", "η"} or any(
            n[:1].isdigit() for n in names
        )
        roles = [role for role, own in kinds.items() if names & own and is_path(sources.get(role))]
        return {}, {roles[-1] if roles and not friction else "friction": list(given)}
    headers = {}
    if isinstance(given, Mapping):
        headers = {key: list(value) for key, value in given.items() if _is_header(value)}
        given = {key: value for key, value in given.items() if key not in headers}
    for role in headers:
        check_choice("file for a header in columns=:", role, sources)
    return _strings({} if given is None else given, "columns", "{'free': 'potential'}"), headers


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
    if kT.max() >= units.LIKELY_KELVIN:
        raise InputError(f"temperature={temperature!r} is k_BT in eV. Write it as in '300 K'.")
    dims = ("kT",) * kT.ndim
    return xr.DataArray(kT, {"kT": (dims, kT, {"units": "eV", "long_name": "k_BT"})}, dims)


def grids(x: Any, omega: Any, t: Any, stated: Mapping[str, str]) -> dict[str, xr.Variable]:
    """The grids that were given, each with its unit if it has one."""
    given = {**(x if isinstance(x, Mapping) else {"x": x}), "omega": omega, "t": t}
    found = {}
    for name, value in ((name, value) for name, value in given.items() if value is not None):
        kind = _KINDS.get(name, "length")
        unit = stated.get(name, None if name in _KINDS else stated.get("x"))
        real, angle = bool(own := units.unit_of(value)), units.is_angle(own)
        length = "angstrom" if real and not angle else "1"
        values = np.asarray(units.to_internal(value, kind, name=name, length_unit=length))
        if values.ndim != 1 or not values.size or not np.isfinite(values).all():
            raise InputError(f"{name} must be a list of finite values.")
        if real or (unit is None and name in _KINDS):
            unit = "rad" if angle else units.internal_unit(kind, "angstrom")
        found[name] = xr.Variable(name, values, {"units": unit} if unit else {})
    return found


def converted_grids(given: Mapping[str, xr.Variable], layout: Layout) -> dict[str, FloatArray]:
    """The grids of the result, sorted and in the internal units."""
    per_mode({name: None for name in given if name not in _KINDS}, layout.modes, "x")
    result = {}
    for name, grid in given.items():
        kind = _KINDS.get(name, "length")
        length = "1" if units.is_angle(grid.attrs.get("units")) else layout.length_unit
        values = units.to_internal(xr.DataArray(grid), kind, name=name, length_unit=length)
        result[name] = np.unique(values)
        if len(result[name]) < grid.size:
            raise InputError(f"{name} lists a value twice.")
        if name in _KINDS and (grid.size < 2 or result[name][0] < 0):
            raise InputError(f"{name} needs at least two values, none of them negative.")
    return result


def position_units(
    sources: Iterable[Source], modes: Sequence[str], given: Mapping[str, xr.Variable]
) -> list[tuple[str, str]]:
    """Each mode with each unit that is stated for it."""
    grids = [(m, s.data[m].variable) for s in sources for m in modes if m in s.data.dims]
    grids += [(mode, given[mode]) for mode in modes if mode in given]
    return [(mode, grid.attrs["units"]) for mode, grid in grids if grid.attrs.get("units")]


def length_unit(sources: Iterable[Source], stated: Sequence[tuple[str, str]], mass: Any) -> str:
    """Å if any position, or else the mass, is in real units. Otherwise length is dimensionless."""
    angles = {mode for mode, unit in stated if units.is_angle(unit)}
    for mode, unit in stated:
        if mode in angles and is_unit(unit, "angstrom"):
            raise InputError(f"{mode} is given both as an angle and in {unit}. Use one of them.")
    if stated:
        return "1" if all(u == "1" or units.is_angle(u) for _, u in stated) else "angstrom"
    kernels = [table.attrs.get("units") for source in sources for table in source.data.values()]
    real = any(is_unit(unit, each) for unit in kernels for each in ("u/ps", "u/ps^2"))
    return "angstrom" if real or (units.unit_of(mass) and not _is_inertia(mass)) else "1"


def _is_inertia(mass: Any) -> bool:
    return is_unit(units.unit_of(mass), "u*angstrom^2") and not is_unit(units.unit_of(mass), "u")


def _mass(value: Any, mode: str, layout: Layout, angle: bool) -> Any:
    if angle and units.unit_of(value) and not _is_inertia(value):
        raise InputError(
            f"{mode} is an angle, which is held in radians, so its mass is a moment of inertia "
            f"such as '3 u*angstrom^2', and not {value!r}."
        )
    length = "1" if angle else layout.length_unit
    if length != "1":
        units.check_bare_mass(value)
    return units.to_internal(value, "mass", name=f"The mass of {mode}", length_unit=length)


def oscillator(source: Source, potential: Any, mass: Any) -> tuple[Any, Any]:
    """The potential and the mass, for data that belong to a dimensionless harmonic mode."""
    if source.frequency is None:
        return potential, mass
    if potential is None:
        if not source.frequency > 0:
            raise source.error(
                "the folders do not hold the vibration's frequency. It is vib_freq in the run's "
                "config/settings.yaml, and no such file lies above them. Give it as in "
                "potential=nx.harmonic(0.03), or in a study as "
                'potential = {kind = "harmonic", frequency = 0.03}.'
            )
        potential = harmonic(source.frequency)
    frequency = getattr(potential, "frequency", None) if isinstance(potential, Template) else None
    frequency = units.to_internal(frequency, "energy", name="frequency") if frequency else None
    frequency = frequency or source.frequency
    return potential, 1 / frequency if mass is None and frequency > 0 else mass


def masses(mass: Any, source: Source, layout: Layout, angles: Container[str]) -> xr.DataArray:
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
        values = [_mass(given.get(mode), mode, layout, mode in angles) for mode in layout.modes]
        if any(np.ndim(value) for value in values):
            raise InputError("mass must be one value, or a mapping from the modes to theirs.")
        result = xr.DataArray(values, {"mode": list(layout.modes)})
        result = result if len(values) > 1 else result.squeeze(drop=True)
        if source.chords is not None and "mode_mass" in source.data:
            own = float(source.data["mode_mass"]) * (units.factor(_MASS, "u") or 0)
            if abs(values[0] / float(source.data["mode_mass"]) - 1) > 0.05:
                caution(
                    f"{source.name}: the atoms that move along this path weigh {own:.4g} u, but "
                    f"mass={mass!r}. That is right if the tensor was computed for another isotope. "
                    "Otherwise leave the mass out."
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

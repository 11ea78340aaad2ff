"""``nmefld inspect``: what `read_forces` understands of a file or a folder, without running it."""

import os
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import xarray as xr

from nmefld_xr import units
from nmefld_xr.errors import InputError, StoreError
from nmefld_xr.io.forces import preview
from nmefld_xr.io.forces.parsing import Source, is_unit
from nmefld_xr.schema import VARIABLES
from nmefld_xr.study import _terminal

_FRICTION = {"friction", "friction_spectrum"}
_NOISE = {"correlation", "noise_spectrum"}


def _pairs(words: Sequence[str], option: str, example: str) -> dict[str, str]:
    for word in (word for word in words if "=" not in word):
        raise InputError(f"{option} takes NAME=VALUE, as in {example}, and not {word!r}.")
    return {name.strip(): value.strip() for name, _, value in (w.partition("=") for w in words)}


def _columns(words: Sequence[str]) -> dict[str, str] | list[str] | None:
    """New names for some columns, or the heading of each."""
    if any("=" in word for word in words):
        return _pairs(words, "--columns", "eta=friction")
    return [heading.strip() for word in words for heading in word.split(",")] or None


def _with_units(source: Source) -> xr.Dataset:
    """The data, with the internal units where the layout implies them."""
    data = source.data.copy()
    for name, variable in data.variables.items() if source.bare else ():
        if name in VARIABLES and "units" not in variable.attrs:
            variable.attrs = {"units": VARIABLES[str(name)].attrs("1")["units"]}
    return data


def _range(values: np.ndarray, listed: bool) -> str:
    if values.dtype.kind not in "iuf" or values.size == 1 or (listed and values.size <= 6):
        return _terminal.label(values)
    return f"{np.nanmin(values):.6g} to {np.nanmax(values):.6g}"


def _needs(source: Source, data: xr.Dataset, modes: Sequence[str]) -> Iterator[str]:
    """The arguments that a run takes beside this source."""
    measured = [n for n in data.variables if n in (*modes, "omega", "t") or n in data.data_vars]
    unknown = [str(n) for n in measured if "units" not in data[n].attrs and n != "population"]
    if unknown and not source.bare:
        keys = ("friction" if n in _FRICTION else "noise" if n in _NOISE else n for n in unknown)
        yield f"units, which it does not state: units={dict.fromkeys(keys, '...')}"
    if not data.keys() & _FRICTION:
        yield "the friction, from another source"
        return
    if "mode_mass" not in data and source.frequency is None:
        inertia = any(units.is_angle(data[m].attrs.get("units")) for m in modes if m in data.dims)
        yield "mass='3 u*angstrom^2', for example" if inertia else "mass='1.008 u', for example"
    if not data.keys() & _NOISE and not data.variables.keys() & {"kT", "thermal_energy"}:
        yield "temperature='300 K', for example, or the noise"
    if source.frequency is not None and not source.frequency > 0:
        yield "potential=nx.harmonic(Ω), with vib_freq from config/settings.yaml"
    elif "potential" not in data and source.frequency is None:
        yield "a potential, unless it is flat"


def _assumed(source: Source, data: xr.Dataset) -> Iterator[str]:
    yield from source.assumed
    if "layout" in source.notes:
        yield "The corner 'energies' marks rpmd-gle's tables, with friction in 1/ps and x in Å."
    for name in data.keys() & _FRICTION:
        unit = data[name].attrs.get("units", "")
        if not source.bare and is_unit(unit, "1/ps" if name != "friction" else "1/ps^2"):
            rate = " as a rate, without 2π," * ("hz" in unit.lower())
            yield f"Friction in {unit} is{rate} mass-weighted, and is multiplied by the mass."
        if not {"omega", "t"} & set(data[name].dims):
            yield "The friction has no frequency or time, so it is Markovian."
    if data.keys() & _FRICTION and not data.keys() & _NOISE:
        yield "The noise follows from the temperature, which holds without a bias only."


def inspect(
    path: Path,
    unit_words: Sequence[str],
    column_words: Sequence[str],
    components: Sequence[str],
    out: Path | None,
    figure: bool,
    overwrite: bool,
) -> None:
    """Print what the source holds, what was assumed and what a run needs too, and draw it."""
    stated = _pairs(unit_words, "--units", "friction=1/ps")
    source, modes = preview(path, stated, _columns(column_words), list(components) or None)
    data = _with_units(source)
    listing = _terminal.table("name", "on", "unit", "range", left=4)
    for name in (*data.coords, *data.data_vars):
        array, coordinate = data[name], name in data.coords
        on = f"{array.size} points" if name in data.dims else ", ".join(map(str, array.dims))
        plain = array.dtype.kind != "f" or name == "population"
        unit = array.attrs.get("units", "" if plain else "NOT STATED")
        listing.add_row(str(name), on, unit, _range(array.values, coordinate))
    _terminal.show(f"{source.name}: {source.layout}")
    if shown := list(source.columns):
        shown = shown if len(shown) <= 16 else [*shown[:3], "...", shown[-1]]
        _terminal.show(f"Columns: {', '.join(shown)}")
    _terminal.show(listing)
    notes = {"Assumed": _assumed(source, data), "A run also needs": _needs(source, data, modes)}
    for heading, lines in notes.items():
        if items := [f"  - {line}" for line in lines]:
            _terminal.show(f"{heading}:", *items)
    if not figure:
        return
    from nmefld_xr.plot.figures import draw_source

    name = Path(os.path.abspath(path)).name
    if (drawn := draw_source(data, modes, f"{name}: {source.layout}")) is None:
        return
    if out is not None and out.exists() and not overwrite:
        raise StoreError(f"{out} exists. Add --overwrite to replace it.")
    out = out or Path(f"{name if path.is_dir() else path.stem}-inspect.png")
    if out.suffix[1:].lower() not in drawn.canvas.get_supported_filetypes():
        raise InputError(f"--out must end in .png, .pdf or .svg, and {out} does not.")
    drawn.savefig(out)
    _terminal.show(f"Figure: {out}")

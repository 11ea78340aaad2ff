"""A PLUMED grid, such as the free energy that ``sum_hills`` writes, over one or more variables.

``#! FIELDS`` names the variables, the value and its derivatives, and ``#! SET`` lines describe each
variable's range. A periodic variable's grid lacks its upper end. No unit is stated.
"""

import itertools
import re

import numpy as np
import xarray as xr

from nmefld_xr.errors import InputError
from nmefld_xr.io.forces.parsing import (
    Given,
    Source,
    Table,
    meaning,
    number,
    parse_rows,
    split_heading,
    to_grid,
    word_of,
)

NAME = "PLUMED grid"

_FIELDS = re.compile(r"^[ \t]*#![ \t]*FIELDS[ \t]+(.*)", re.M | re.I)
_SET = re.compile(r"^[ \t]*#![ \t]*SET[ \t]+(\S+)[ \t]+(\S+)", re.M | re.I)


def recognises(given: Given) -> bool:
    return given.role not in given.hints.headers and bool(_FIELDS.search(given.text[:2000]))


def _limit(word: str) -> float | None:
    """A number, or a multiple of π as in ``-pi`` and ``2*pi``."""
    factor, pi, _ = word.lower().partition("pi")
    value = number({"": "1", "+": "1", "-": "-1"}.get(factor, factor.rstrip("*")) if pi else word)
    return value * np.pi if pi and value is not None else value


def _unit(given: Given, *keys: str) -> str | None:
    """The unit that the caller gives under the first of these names."""
    key = next((key for key in keys if key in given.hints.units), None)
    given.hints.used_units.update([key] if key else [])
    return given.hints.units.get(key or "")


def _value_field(given: Given, fields: list[str]) -> str:
    """The field that holds the potential, or whatever else the file is given as."""
    renamed = {name: split_heading(given.hints.rename(name))[0] for name in fields}
    chosen = [name for name in fields if meaning(renamed[name]).startswith(given.role)]
    others = [name for name in fields if renamed[name] and not name.lower().startswith("der_")]
    # A grid holds an energy, unless it says otherwise.
    energy = given.role == "potential" and len(others) == 1
    biased = any(re.fullmatch(r"(?!ext).*bias|hist\w*|hh|height", name.lower()) for name in others)
    if not chosen and (biased or not energy):
        advice = "A metadynamics bias or a histogram is no free energy. " * biased
        raise InputError(
            f"{given.name}, line 1: none of {others} is known to be the {given.role}. {advice}"
            f"If one is, say so, as in columns={{{[*others, 'name'][0]!r}: {given.role!r}}}."
        )
    return (chosen or others)[0]


def _without_unvisited_ends(text: str) -> str:
    """A histogram's free energy is infinite beyond the range that was sampled. Blank those rows."""
    lines = text.split("\n")
    rows = [at for at, line in enumerate(lines) if line.partition("#")[0].strip()]
    for inwards in (rows, rows[::-1]):
        for at in itertools.takewhile(lambda at: "inf" in lines[at].split()[1:2], inwards):
            lines[at] = ""
    return "\n".join(lines)


def read(given: Given) -> Source:
    name, text, role = given.name, given.text, given.role
    headers = list(_FIELDS.finditer(text))
    start = headers[-1].start()  # a file that was appended to ends with the latest grid
    fields, line = headers[-1][1].split(), text.count("\n", 0, start) + 1
    settings = {key.lower(): value for key, value in _SET.findall(text[start : start + 20_000])}
    derived = {field[4:].lower() for field in fields if field.lower().startswith("der_")}
    variables = [f for f in fields if f"min_{f.lower()}" in settings or f.lower() in derived]
    variables = variables or fields[:-1]
    value = _value_field(given, [field for field in fields if field not in variables])
    assumed, body = [], text[start:]
    bounded = len(variables) == 1 and "true" not in settings.values()
    if bounded and (visited := _without_unvisited_ends(body)) != body:
        assumed.append("The grid ends where the free energy becomes infinite.")
        body, settings = visited, {}
    rows, lines, _ = parse_rows(name, body, line, len(fields))
    if not len(rows):
        raise InputError(f"{name}, line {line}: no rows of numbers follow.")

    modes, units = [], []
    for field in variables:
        written, unit = split_heading(given.hints.rename(field))
        unit = unit or _unit(given, word_of(written), meaning(written), "x")
        if unit is None and "pi" in settings.get(f"max_{field.lower()}", "").lower():
            unit = "rad"
            assumed.append(f"{field}, whose range is written with π, is an angle in radians.")
        known = {mode.lower(): mode for mode in given.hints.modes}
        modes.append(
            "x" if len(variables) == 1 and len(known) < 2 else known.get(written.lower(), written)
        )
        units.append(unit)
    unit = split_heading(given.hints.rename(value))[1] or _unit(
        given, role, meaning(value), "energy"
    )
    if unit is None or None in units:
        needed = dict.fromkeys(["x"] * (None in units), "nm")
        needed |= {} if unit else {role: "kJ/mol" if role == "potential" else "1/ps"}
        advice = (
            f"PLUMED states no unit. Unless its input had a UNITS line, pass units={needed}. The "
            "unit of an angle is rad, and that of a pure number is 1."
        )
        if not given.hints.preview:
            raise InputError(f"{name}, line {line}: {advice}")
        unit, units = unit or needed[role], [each or "nm" for each in units]
        assumed.append(advice)

    axes = [f"axis{n}" for n in range(len(modes))]
    columns = [fields.index(field) for field in (*variables, value)]
    source = to_grid(Table(name, [*axes, role], rows[:, columns], lines, line), role, axes)
    data = source.data
    data[role].attrs["units"] = unit
    for axis, field, own in zip(axes, map(str.lower, variables), units, strict=True):
        points, attrs = data[axis].values, {"units": own}
        low, high = (_limit(settings.get(f"{end}_{field}", "")) for end in ("min", "max"))
        periodic = settings.get(f"periodic_{field}", "").lower() == "true"
        step = np.diff(points).max(initial=0)
        if high is not None and high - points[-1] > step * (1.5 if periodic else 0.75):
            raise InputError(
                f"{name}, line {lines[-1]}: the grid ends at {field} = {points[-1]:g}, below its "
                f"max_{field} of {high:g}, so the file was cut short."
            )
        if periodic and low is not None and high is not None:
            attrs["boundary"] = "periodic"
            if points[0] + high - low - points[-1] > step / 2:
                data = data.isel({axis: [*range(len(points)), 0]})
                points = np.r_[points, points[0] + high - low]
        data = data.assign_coords({axis: xr.Variable(axis, points, attrs)})
    if len(headers) > 1:
        assumed.append(f"The last of its {len(headers)} grids is the one that counts.")
    data = data.rename(dict(zip(axes, modes, strict=True)))
    return Source(name, data, header_line=line, assumed=assumed, columns=fields)

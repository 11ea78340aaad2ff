"""From a long or wide table to arrays on a grid, refusing gaps and duplicates."""

import math
import re
from collections.abc import Mapping, Sequence
from itertools import chain

import numpy as np
import pandas as pd
import xarray as xr

from nmefld_xr.errors import InputError
from nmefld_xr.io.forces.parsing._delimited import Table, number
from nmefld_xr.io.forces.parsing._names import (
    AXES,
    LABELS,
    TAKEN,
    is_length,
    is_unit,
    meaning,
    positions_among,
    split_heading,
    stated_units,
    word_of,
)
from nmefld_xr.io.forces.parsing._source import Source
from nmefld_xr.schema import Array

_VALUES = ("friction", "noise", "correlation", "adiabatic_force", "bare_force", "potential")
_COLUMNS = 500  # the most that a long table may have
_COLUMN = re.compile(r"(?:([^\W\d]\w*)\s*=\s*)?([-+−.,\d][-+−.,\dEeDd]*(?<![EeDd]))\s*(.*)")


def _fault(table: Table, line: int, cause: str) -> InputError:
    return InputError(f"{table.source}, line {line}: {cause}")


def _attrs(unit: str | None) -> dict[str, str]:
    return {"units": unit} if unit else {}


def _row_order(table: Table, keys: Mapping[str, tuple[Array, Array]]) -> Array:
    """The row at each grid point. `keys` holds each axis's index for every row, and its values."""
    shape, rows = tuple(len(values) for _, values in keys.values()), len(table.lines)

    def point(index: Sequence[int]) -> str:
        pairs = zip(keys.items(), index, strict=False)
        return ", ".join(f"{name} = {values[i]}" for (name, (_, values)), i in pairs)

    if math.prod(shape) == rows:
        order = np.full(rows, -1)
        order[np.ravel_multi_index([codes for codes, _ in keys.values()], shape)] = np.arange(rows)
        if order.min() >= 0:
            return order.reshape(shape)
    indices = pd.DataFrame({name: codes for name, (codes, _) in keys.items()})
    repeated = np.flatnonzero(indices.duplicated())
    if len(repeated):
        index = indices.iloc[repeated[0]]
        first = table.lines[(indices == index).all(axis=1).argmax()]
        cause = f"a duplicate in the grid: {point(index.tolist())} is also on line {first}."
        raise _fault(table, table.lines[repeated[0]], cause)
    # Narrow down to a missing point, each time through the value that has the fewest rows.
    missing, near = [], np.arange(rows)
    for codes, values in keys.values():
        missing.append(int(np.bincount(codes[near], minlength=len(values)).argmin()))
        inside = near[codes[near] == missing[-1]]
        if not len(inside):
            near = near[[np.abs(codes[near] - missing[-1]).argmin()]]
            break
        near = inside
    cause = f"a gap in the grid near this line: there is no row for {point(missing)}."
    raise _fault(table, table.lines[near[0]], cause)


def _factorized(table: Table, column: int) -> tuple[Array, Array]:
    if column in table.labels:
        codes, used = pd.factorize(table.values[:, column])
        return codes, np.array(table.labels[column])[used.astype(int)]
    return pd.factorize(table.values[:, column] + 0.0, sort=True)  # adding turns −0 into 0


def _names(
    table: Table, role: str, modes: Sequence[str]
) -> tuple[dict[str, tuple[int, str | None]], list[str]]:
    """Each column's meaning, with its index and unit, and which columns are positions."""
    stated = stated_units(table.preamble)
    columns: dict[str, tuple[int, str | None]] = {}
    headings = [
        ("kT" if written.lower() == "t" and is_unit(unit, "kelvin") else written, unit)
        for written, unit in map(split_heading, table.headings)
    ]
    if len(headings) > _COLUMNS:
        cause = f"{len(headings)} named columns. A wide table has numbers as its headings."
        raise _fault(table, table.header_line, cause)
    words = {word_of(name): unit for name, unit in sorted(headings, key=lambda h: is_length(h[1]))}
    labels = [table.labels.get(c, ()) for c, (w, _) in enumerate(headings) if word_of(w) == "mode"]
    named = {word_of(str(mode)) for mode in (*modes, *chain(*labels))}
    # A position keeps its own name, even one such as d or u that otherwise means something else.
    own = {
        word if word in named or word * 2 in words or meaning(word) != "x" else "x": unit
        for word, unit in words.items()
    }
    positions = [word for word in positions_among(own, named) if word not in ("omega", "t")]
    for column, (written, unit) in enumerate(headings):
        name = meaning(written, (other for other, _ in headings))
        name = word if (word := word_of(written)) in positions and unit == words[word] else name
        if name in columns:
            cause = f"columns {columns[name][0] + 1} and {column + 1} both hold {name}."
            raise _fault(table, table.header_line, cause)
        if name:
            columns[name] = column, unit or stated.get(name)
    # "Energy" is the potential where each position has one row, and else the frequency.
    places = [columns[name][0] for name in positions if name in columns]
    single = "omega" not in columns and columns.keys() & {"energy", "e"} and len(table.lines) > 1
    single = single and math.prod(len(np.unique(table.values[:, c])) for c in places) == len(
        table.lines
    )
    wanted = "potential" if role == "potential" or single else "omega"
    spare: list[str] = [
        name for name in ("energy", "e", "omega") if name in columns.keys() - positions
    ]
    if spare and not columns.keys() & {wanted, "t"}:
        columns[wanted] = columns.pop(spare[0])
    spare = [name for name in ("gamma", "γ", "eta", "η") if name in columns]
    beside = {*spare[:1], *AXES, *positions, "noise", "potential", "phi", "delta", "kT"}
    if spare and role == "friction" and columns.keys() <= beside:
        columns[role] = columns.pop(spare[0])
    return columns, positions


def _long(table: Table, role: str, modes: Sequence[str]) -> Source:
    columns, positions = _names(table, role, modes)
    elements = {a + joint + b for a in positions for b in positions for joint in ("", "_")}
    free = [name for name in columns if name not in TAKEN and not name.startswith(_VALUES)]
    free = [name for name in free if name not in elements]
    axes = [name for name in columns if name in (*AXES, *LABELS, "site", *positions)]
    if not axes:
        cause = f"none of the columns {list(columns)} is a position, a frequency or a time."
        raise _fault(table, table.header_line, f"{cause} Say which is, with columns=.")
    keys = {name: _factorized(table, columns[name][0]) for name in axes}

    # Any other column is a parameter if it is constant, or if it tells repeated points apart.
    rows, points, count = len(table.lines), np.zeros(len(table.lines), dtype=np.int64), 1
    others = [name for name in free if name not in axes]
    for codes, values in keys.values() if others else ():
        points, distinct = pd.factorize(points * len(values) + codes)
        count = len(distinct)
    constants = {}
    for name in others:
        codes, values = _factorized(table, columns[name][0])
        finer, distinct = pd.factorize(points * len(values) + codes)
        if len(values) == 1 and rows > 1 and values.dtype.kind == "f":
            constants[name] = (), values[0], _attrs(columns[name][1])
        elif len(distinct) > 1.4 * count and len(values) * count < 2 * rows:
            keys[name], points, count = (codes, values), finer, len(distinct)

    order = _row_order(table, keys)
    coords = {name: (name, values, _attrs(columns[name][1])) for name, (_, values) in keys.items()}
    variables = {
        name: (tuple(keys), table.values[:, column][order], _attrs(unit))
        for name, (column, unit) in columns.items()
        if name not in keys and name not in constants
    }
    data = xr.Dataset(variables, coords | constants)
    lines = xr.DataArray(table.lines[order], dims=tuple(keys))
    return Source(table.source, data, lines, table.header_line)


def _wide(table: Table, role: str, cells: list[re.Match[str]]) -> Source:
    """Rows run over the corner cell's first name, and columns over its second, or the position."""
    corner, _, second = table.headings[0].partition("\\")
    written, row_unit = split_heading(corner)
    rows = "omega" if meaning(written) in ("energy", "e") else meaning(written)
    written_across, unit = split_heading(cells[0][1] or second or "x")
    across = meaning(written_across)
    if rows not in AXES or across not in AXES or (rows == "x") == (across == "x"):
        cause = (
            f"the corner {table.headings[0]!r} must say what the rows and columns are, "
            "as in 'omega [eV] \\ x [angstrom]'."
        )
        raise _fault(table, table.header_line, cause)
    spellings = {cell[3].strip("[]() ") for cell in cells} - {""}
    if len(spellings) > 1:
        raise _fault(table, table.header_line, f"the columns mix the units {sorted(spellings)}.")
    stated = stated_units(table.preamble)
    unit = next(iter(spellings), unit or stated.get(across))
    value_unit = next((u for name, u in stated.items() if name.startswith(role)), None)
    source = Source(table.source, xr.Dataset(), header_line=table.header_line)
    if written.strip().lower() == "energies" and role == "friction" and value_unit is None:
        # This corner marks the tables that rpmd-gle collects from FHI-aims, whose units are fixed.
        source.notes["layout"] = "rpmd-gle"
        unit, value_unit = unit or "angstrom", "1/ps"

    grid = np.array([number(cell[2]) for cell in cells]) + 0.0
    if not np.isfinite(grid).all():
        raise _fault(table, table.header_line, f"a value of {across} is not finite.")
    columns = np.argsort(grid)
    for repeated in grid[columns][1:][np.diff(grid[columns]) == 0]:
        cause = f"a duplicate in the grid: two columns have {across} = {repeated}."
        raise _fault(table, table.header_line, cause)
    codes, values = _factorized(table, 0)
    order = _row_order(table, {rows: (codes, values)})
    source.data = xr.Dataset(
        {role: ((rows, across), table.values[np.ix_(order, columns + 1)], _attrs(value_unit))},
        {
            rows: (rows, values, _attrs(row_unit or stated.get(rows))),
            across: (across, grid[columns], _attrs(unit)),
        },
    )
    source.lines = xr.DataArray(table.lines[order], dims=rows)
    return source


def to_grid(table: Table, role: str, modes: Sequence[str] = ()) -> Source:
    """Put a table on its grid. `role` says what a wide one holds. `modes` are known positions."""
    if not table.headings[0] and len(table.headings) > 1:  # a row index, or an empty margin
        labels = {column - 1: names for column, names in table.labels.items() if column}
        place = table.lines, table.header_line, table.preamble, labels
        rest = Table(table.source, table.headings[1:], table.values[:, 1:], *place)
        return to_grid(rest, role, modes)
    matches = [_COLUMN.fullmatch(heading) for heading in table.headings[1:]]
    cells = [match for match in matches if match and number(match[2]) is not None]
    if 2 * len(cells) <= len(matches):
        return _long(table, role, modes)
    for heading, match in zip(table.headings[1:], matches, strict=True):
        if match is None or number(match[2]) is None:
            raise _fault(table, table.header_line, f"text among the numbers: {heading[:40]!r}.")
    return _wide(table, role, cells)

"""A dataset as one CSV table, written a block at a time."""

import itertools
import math
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from nmefld_xr.errors import InputError
from nmefld_xr.io.store.backend import Folder, replacing
from nmefld_xr.schema import MODE_DIMS, Layout

#: Dimensions that become columns. The forces keep them as rows, which `read_forces` takes back.
_ACROSS = (*MODE_DIMS, "lead", "site", "pole", "noise_pole", "state", "state_other")
_CELLS = 2**20

_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[ ./-]*\d[\d ,./-]*"
_CONVERTED = re.compile(rf"[\W\d].*|true|false|{_MONTH}", re.IGNORECASE | re.DOTALL)
#: Where a spreadsheet may split a cell, a formula could begin.
_SPLIT = re.compile(r"""(?<=[;\t\r\n])(?<!^\t)(?=[\s"]*[=+\-@＝＋－＠])""")


def _cell(text: str) -> str:
    """A cell, with an apostrophe before what a spreadsheet takes for a formula, number or date."""
    text = ("'" if _CONVERTED.fullmatch(text) else "") + _SPLIT.sub("'", text)
    return '"' + text.replace('"', '""') + '"' if set(text) & set(',;"\t\r\n') else text


def _header(name: str, variable: xr.Variable, every_unit: bool) -> str:
    unit = variable.attrs.get("units", "1")
    shown = (
        "units" in variable.attrs and variable.dtype.kind in "fc" and (every_unit or unit != "1")
    )
    return _cell(f"{name} [{unit}]" if shown else name)


def _columns(dataset: xr.Dataset, across: Sequence[str]) -> Iterator[tuple[str, xr.Variable]]:
    """Real or text columns: coordinates first, and then each component of each variable."""
    coordinates = sorted(dataset.coords, key=lambda name: name not in dataset.dims)
    for name in [*(each for each in coordinates if each not in across), *dataset.data_vars]:
        variable = dataset.variables[name].to_base_variable()
        dims = [dim for dim in variable.dims if dim in across]
        for index in itertools.product(*(range(variable.sizes[dim]) for dim in dims)):
            part = variable.isel(dict(zip(dims, index, strict=True)))
            labels = [str(dataset[dim].values[i]) for dim, i in zip(dims, index, strict=True)]
            title = "_".join([str(name), *labels])
            if part.dtype.kind == "c":
                yield from ((f"{title}_real", part.real), (f"{title}_imag", part.imag))
            else:
                yield title, part


def _blocks(dataset: xr.Dataset, dims: list[str]) -> Iterator[dict[str, slice]]:
    """Selections of a bounded size, in the order of the rows."""
    room, steps = max(1, _CELLS // len(dataset.variables)), {}
    for dim in reversed(dims):
        steps[dim] = max(1, min(room, dataset.sizes[dim]))
        room //= max(1, dataset.sizes[dim])
    for starts in itertools.product(*(range(0, dataset.sizes[dim], steps[dim]) for dim in dims)):
        yield {dim: slice(i, i + steps[dim]) for dim, i in zip(dims, starts, strict=True)}


def _cells(values: Any) -> list[Any]:
    if values.dtype.kind in "UOT":
        return [_cell(str(each)) for each in values.tolist()]
    # NumPy prints the shortest text that gives back the same number, of either precision.
    cells = values.astype(str)
    return list(np.where(np.isnan(values), "", cells) if values.dtype.kind == "f" else cells)


def write_csv(dataset: xr.Dataset, path: Path, *, everything: bool = False) -> list[str]:
    """Write the variables that fit one table, or `everything`. Returns the names left out."""
    forces = dataset.attrs.get("stage") == "forces"
    across = () if forces else _ACROSS
    available = [str(name) for name in dataset.data_vars]
    if not available:
        raise InputError("The dataset has no variables.")

    def rows(name: str) -> list[str]:
        return [str(dim) for dim in dataset[name].dims if dim not in across]

    main = [name for name in ("friction_spectrum", "position") if name in available]
    widest = {"lead", "site", *rows(max(main or available, key=lambda name: len(rows(name))))}
    kept = [name for name in available if everything or widest.issuperset(rows(name))]
    table = dataset[kept]
    sweep = Layout.of(table).sweep
    dims = list(dict.fromkeys([*sweep, *(dim for name in kept for dim in rows(name))]))
    table = table.assign_coords({dim: table[dim].variable for dim in dims})
    headers = [_header(name, column, forces) for name, column in _columns(table, across)]
    # A number takes about ten characters, or more.
    Folder.at(path).check_space(10.0 * len(headers) * math.prod(table.sizes[dim] for dim in dims))
    # The byte-order mark is what tells Excel that Φ is UTF-8.
    with replacing(path) as partial, partial.open("w", encoding="utf-8-sig", newline="") as stream:
        stream.write(",".join(headers) + "\r\n")
        for selection in _blocks(table, dims):
            block = table.isel(selection).compute()
            sizes = {dim: block.sizes[dim] for dim in dims}
            columns = (each.set_dims(sizes).values.ravel() for _, each in _columns(block, across))
            lines = map(",".join, zip(*map(_cells, columns), strict=True))
            stream.writelines((line or '""') + "\r\n" for line in lines)
    return [name for name in available if name not in kept]

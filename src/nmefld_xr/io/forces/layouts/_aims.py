"""FHI-aims' ``friction_tensor_grid.out`` and ``friction_tensor.out``: one geometry each."""

import re

import numpy as np
import xarray as xr

from nmefld_xr.errors import InputError
from nmefld_xr.io.forces.layouts._delimited import parse_rows
from nmefld_xr.io.forces.layouts._source import Source

_FLAGS = re.I | re.M
_COMPONENT = re.compile(r"^[ \t]*Friction\s+component\s+for\s+(\d{1,4})\s+(\d{1,4}).*", _FLAGS)
_ROW = re.compile(r"^[ \t]*#[ \t]*n_atom\s+(\d{1,9})\s+i_cart\s+([123])\b.*", _FLAGS)
_TENSOR = ("mode", "mode_other")


def _line(text: str, offset: int) -> int:
    return text.count("\n", 0, offset) + 1


def _stated(source: str, head: str, pattern: str, what: str) -> str:
    match = re.search(pattern, head, _FLAGS)
    if match is None:
        raise InputError(f"{source}, line {_line(head, len(head))}: no {what} above this line.")
    return match[1]


def _modes(atoms: list[int], axes: list[int]) -> list[str]:
    suffix = len(set(atoms)) > 1
    return ["xyz"[axis] + str(atom) * suffix for atom, axis in zip(atoms, axes, strict=True)]


def _spectrum(source: str, text: str) -> Source:
    marks = list(_COMPONENT.finditer(text))
    head = text[: marks[0].start()]
    size = int(_stated(source, head, r"No\s+of\s+components\s+(\d{1,4})\b", "number of components"))
    bins = int(_stated(source, head, r"Number\s+of\s+Bins\s+(\d{1,9})\b", "number of bins"))
    energy_unit = _stated(source, head, r"Excitation\s+energy\s+in\s+(\S+)", "unit of the energy")
    unit = _stated(source, head, r"element\)\s+in\s+(\S+)[ \t]*$", "unit of the friction")

    blocks: dict[tuple[int, int], np.ndarray] = {}
    line = _line(text, marks[0].start())
    for mark, end in zip(marks, [*(each.start() for each in marks[1:]), len(text)], strict=True):
        i, j = int(mark[1]) - 1, int(mark[2]) - 1
        rows, lines, _ = parse_rows(source, text[mark.end() : end], line, 3)
        order = np.argsort(rows[:, 0], kind="stable")
        rows, lines = rows[order], lines[order]
        for repeated in lines[1:][np.diff(rows[:, 0]) == 0]:
            raise InputError(f"{source}, line {repeated}: a duplicate in the grid of energies.")
        if not blocks:
            omega, first_lines = rows[:, 0], lines
        cause = None
        if (i, j) in blocks or not (0 <= i < size and 0 <= j < size):
            cause = f"is a duplicate, or lies outside a tensor of size {size}"
        elif len(rows) != bins or not bins:
            cause = f"has {len(rows)} rows and not {bins}: a gap in the grid, or a cut file"
        elif not np.array_equal(rows[:, 0], omega):
            cause = "has other energies than the first"
        if cause:
            raise InputError(f"{source}, line {line}: component {i + 1} {j + 1} {cause}.")
        blocks[i, j] = rows[:, 1]
        line += text.count("\n", mark.start(), end)

    elements = []
    for i, j in np.ndindex(size, size):
        if (i, j) not in blocks and (j, i) not in blocks:
            raise InputError(
                f"{source}, line {line}: the file ends without component {i + 1} {j + 1}."
            )
        elements.append(blocks[(i, j) if (i, j) in blocks else (j, i)])
    modes = _modes([i // 3 + 1 for i in range(size)], [i % 3 for i in range(size)])
    data = xr.Dataset(
        {
            "friction": (
                (*_TENSOR, "omega"),
                np.reshape(elements, (size, size, -1)),
                {"units": unit},
            )
        },
        {"omega": ("omega", omega, {"units": energy_unit}), "mode": modes, "mode_other": modes},
    )
    return Source(source, data, xr.DataArray(first_lines, dims="omega"), 1)


def _markovian(source: str, text: str) -> Source:
    marks = list(_ROW.finditer(text))
    head = text[: marks[0].start()]
    unit = _stated(source, head, r"friction_tensor\s+in\s+(\S+)", "unit of the friction")
    rows, lines, _ = parse_rows(source, text, 1 + head.count("\n"), len(marks), start=len(head))
    modes = _modes([int(mark[1]) for mark in marks], [int(mark[2]) - 1 for mark in marks])
    if len(rows) != len(marks) or len(set(modes)) != len(modes):
        raise InputError(
            f"{source}, line {_line(text, marks[-1].start())}: {len(rows)} rows of numbers "
            f"for {len(set(modes))} different components."
        )
    data = xr.Dataset({"friction": (_TENSOR, rows, {"units": unit})}, dict.fromkeys(_TENSOR, modes))
    return Source(source, data, xr.DataArray(lines, dims="mode"), 1)


def parse_aims(source: str, text: str) -> Source | None:
    """The tensor in either file, or None if the text is neither."""
    head = text[:100_000]
    if _COMPONENT.search(head):
        return _spectrum(source, text)
    return _markovian(source, text) if _ROW.search(head) else None

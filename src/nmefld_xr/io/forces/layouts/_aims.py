"""FHI-aims' ``friction_tensor_grid.out`` and ``friction_tensor.out``: one geometry each."""

import re
from dataclasses import dataclass

import numpy as np
import xarray as xr

from nmefld_xr.errors import InputError
from nmefld_xr.io.forces.parsing import Given, Source, parse_rows
from nmefld_xr.schema import Array, FloatArray

NAME = "FHI-aims tensor"
#: The spectrum comes first, since the other file follows from it.
FILES = ("friction_tensor_grid.out", "friction_tensor.out")
BROADENED = (
    "FHI-aims' Markovian tensor is a broadened one: the spectrum's mean under a Gaussian of "
    "friction_broadening_width (0.3 eV by default), and not the friction at ω = 0."
)

_FLAGS = re.I | re.M
_COMPONENT = re.compile(r"^[ \t]*Friction\s+component\s+for\s+(\d{1,4})\s+(\d{1,4}).*", _FLAGS)
_ROW = re.compile(r"^[ \t]*#[ \t]*n_atom\s+(\d{1,9})\s+i_cart\s+([123])\b.*", _FLAGS)
_TENSOR = ("mode", "mode_other")


@dataclass(frozen=True)
class Tensor:
    """A file's numbers, as (component, component) or with a last axis over `omega`."""

    values: FloatArray
    unit: str
    lines: Array
    #: Each component's atom, counted from 1, and axis. A spectrum does not say which its atoms are.
    components: list[tuple[int, int]]
    omega: FloatArray | None = None
    omega_unit: str = ""

    def matches(self, other: "Tensor") -> bool:
        """Whether two files agree in their units, sizes and frequencies."""
        grids = [np.zeros(0) if each.omega is None else each.omega for each in (self, other)]
        labels = [(each.unit, each.omega_unit, each.values.shape) for each in (self, other)]
        return labels[0] == labels[1] and np.array_equal(grids[0], grids[1])


def _line(text: str, offset: int) -> int:
    return text.count("\n", 0, offset) + 1


def _stated(source: str, head: str, pattern: str, what: str) -> str:
    match = re.search(pattern, head, _FLAGS)
    if match is None:
        raise InputError(f"{source}, line {_line(head, len(head))}: no {what} above this line.")
    return match[1]


def _spectrum(source: str, text: str) -> Tensor:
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
    components = [(i // 3 + 1, i % 3) for i in range(size)]
    values = np.reshape(elements, (size, size, -1))
    return Tensor(values, unit, first_lines, components, omega, energy_unit)


def _markovian(source: str, text: str) -> Tensor:
    marks = list(_ROW.finditer(text))
    head = text[: marks[0].start()]
    unit = _stated(source, head, r"friction_tensor\s+in\s+(\S+)", "unit of the friction")
    rows, lines, _ = parse_rows(source, text, 1 + head.count("\n"), len(marks), start=len(head))
    components = [(int(mark[1]), int(mark[2]) - 1) for mark in marks]
    if len(rows) != len(marks) or len(set(components)) != len(marks):
        raise InputError(
            f"{source}, line {_line(text, marks[-1].start())}: {len(rows)} rows of numbers "
            f"for {len(set(components))} different components."
        )
    return Tensor(rows, unit, lines, components)


def recognises(given: Given) -> bool:
    if given.folder:
        return any((given.folder / name).is_file() for name in FILES)
    head = given.text[:100_000]
    return bool(_COMPONENT.search(head) or _ROW.search(head))


def parse(name: str, text: str) -> Tensor:
    """The tensor in either file."""
    if _COMPONENT.search(text[:100_000]):
        return _spectrum(name, text)
    if not _ROW.search(text):
        raise InputError(f"{name}, line {_line(text, len(text))}: the file ends without a tensor.")
    return _markovian(name, text)


def read(given: Given) -> Source:
    if folder := given.folder:
        file = next(folder / name for name in FILES if (folder / name).is_file())
        given = Given(file, given.role, given.hints)
    tensor = parse(given.name, given.text)
    several = len({atom for atom, _ in tensor.components}) > 1
    modes = ["xyz"[axis] + str(atom) * several for atom, axis in tensor.components]
    data = xr.Dataset(coords=dict.fromkeys(_TENSOR, modes))
    if tensor.omega is None:
        data["friction"] = _TENSOR, tensor.values, {"units": tensor.unit}
        lines = xr.DataArray(tensor.lines, dims="mode")
        return Source(given.name, data, lines, 1, assumed=[BROADENED])
    data["omega"] = "omega", tensor.omega, {"units": tensor.omega_unit}
    data["friction"] = (*_TENSOR, "omega"), tensor.values, {"units": tensor.unit}
    return Source(given.name, data, xr.DataArray(tensor.lines, dims="omega"), 1)

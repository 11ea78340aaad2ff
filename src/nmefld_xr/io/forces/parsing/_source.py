"""What a layout is given, and what it returns."""

import os
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import xarray as xr

from nmefld_xr.errors import InputError
from nmefld_xr.io import check_file, read_text
from nmefld_xr.io.forces.parsing._names import is_length, meaning, split_heading
from nmefld_xr.schema import FloatArray


def is_path(value: object) -> bool:
    """Whether `value` names a file or a folder."""
    return isinstance(value, str | os.PathLike)


@dataclass(frozen=True)
class Hints:
    """What the caller says about the sources: grids for bare arrays, names, headers and units.

    `headers` has one for each role that needs it. `renamed` and `used_units` collect the keys that
    have found their column.
    """

    grids: Mapping[str, xr.Variable] = field(default_factory=dict)
    renames: Mapping[str, str] = field(default_factory=dict)
    headers: Mapping[str, Sequence[str]] = field(default_factory=dict)
    units: Mapping[str, str] = field(default_factory=dict)
    components: Any = None
    #: Whether the data are only to be looked at, so that a program's usual units may stand in.
    preview: bool = False
    renamed: set[str] = field(default_factory=set)
    used_units: set[str] = field(default_factory=set)

    @property
    def modes(self) -> list[str]:
        """The positions that are known by name."""
        return [name for name in self.grids if name not in ("omega", "t")]

    def rename(self, heading: str) -> str:
        """The heading under the caller's name for it, with its unit. Empty if it is skipped."""
        name, unit = split_heading(heading)
        for old, new in self.renames.items():
            if split_heading(old)[0].casefold() == name.casefold():
                self.renamed.add(old)
                return f"{new} [{unit}]" if new and unit and not split_heading(new)[1] else new
        key = name.casefold()
        if unit is None and key != "x" and is_length(self.units.get(key)):
            self.used_units.add(key)  # the unit is what makes this column a position
            return f"{name} [{self.units[key]}]"
        # A column that the caller names displaces one that has that meaning by itself.
        taken = {meaning(split_heading(new)[0]) for new in self.renames.values()}
        displaced = meaning(name) in taken and meaning(name) == "potential" != name
        return "" if displaced and not is_length(unit) else heading


@dataclass
class Given:
    """The argument `role` of `read_forces`: "friction", "noise" or "potential"."""

    value: Any
    role: str
    hints: Hints

    @property
    def name(self) -> str:
        """What messages call it."""
        return os.fspath(self.value) if is_path(self.value) else self.role

    @cached_property
    def folder(self) -> Path | None:
        path = os.path.expanduser(self.value) if is_path(self.value) else ""
        return Path(path) if os.path.isdir(path) else None

    @cached_property
    def file(self) -> Path:
        return check_file(self.value)

    @cached_property
    def magic(self) -> bytes:
        """A file's first bytes. Anything else has none."""
        if not is_path(self.value) or self.folder:
            return b""
        try:
            with self.file.open("rb") as file:
                return file.read(8)
        except OSError as error:
            raise InputError(f"{self.name}: {error.strerror}.") from None

    @cached_property
    def text(self) -> str:
        """A file's text. Anything else has none."""
        return read_text(self.value) if is_path(self.value) and not self.folder else ""


@dataclass
class Source:
    """Data on a grid, under their own names. Units stand in ``units`` attributes, where known."""

    name: str
    data: xr.Dataset
    #: For a text file, the line of each grid point and of the header.
    lines: xr.DataArray | None = None
    header_line: int | None = None
    #: Whether numbers without a unit are in the internal ones, as for an array that is passed in.
    bare: bool = False
    #: These become attributes.
    notes: dict[str, str] = field(default_factory=dict)
    #: Sentences on what the data do not state, and was taken to be so.
    assumed: list[str] = field(default_factory=list)
    layout: str = ""
    #: A table's headings, as far as they were not skipped.
    columns: Sequence[str] = ()
    #: Dimensions that the layout knows to be swept parameters.
    parameters: tuple[str, ...] = ()
    #: Ω of the harmonic potential that belongs to the data. NaN if the caller must give it.
    frequency: float | None = None
    #: For a path, the sum of the straight steps up to each position. Other programs call that x.
    chords: FloatArray | None = None
    #: Whether x is the distance from the path's first geometry, and not the caller's.
    measured: bool = False
    #: Whether the path is one atom's, along its x axis. The Cartesian tensor then holds as it is.
    along_x: bool = False
    #: Whether the times were chosen by the reader, so that the frequencies are free to choose too.
    adaptive: bool = False

    def error(self, cause: str, at: Mapping[Hashable, int] | None = None) -> InputError:
        """An error about the header, or about the grid point with the indices `at`."""
        line = self.header_line
        if at is not None and self.lines is not None:
            line = int(self.lines.isel({dim: at.get(dim, 0) for dim in self.lines.dims}))
        return InputError(f"{self.name}{f', line {line}' if line else ''}: {cause}")

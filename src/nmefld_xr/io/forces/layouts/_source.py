"""Data as one source gives them: on a grid, but under their own names and in their own units."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field

import xarray as xr

from nmefld_xr.errors import InputError


@dataclass
class Source:
    """One file or array. Units stand in each variable's ``units`` attribute, where known.

    `lines` holds the line of each grid point of a text file. `bare` says that numbers without a
    unit are in the internal ones, as for an array that is passed in. `notes` become attributes.
    """

    name: str
    data: xr.Dataset
    lines: xr.DataArray | None = None
    header_line: int | None = None
    bare: bool = False
    notes: dict[str, str] = field(default_factory=dict)

    def error(self, cause: str, at: Mapping[Hashable, int] | None = None) -> InputError:
        """An error about the header, or about the grid point with the indices `at`."""
        line = self.header_line
        if at is not None and self.lines is not None:
            line = int(self.lines.isel({dim: at.get(dim, 0) for dim in self.lines.dims}))
        return InputError(f"{self.name}{f', line {line}' if line else ''}: {cause}")

"""File layouts. Each gives arrays on a grid, under their own names and in their own units."""

from nmefld_xr.io.forces.layouts._delimited import parse_table
from nmefld_xr.io.forces.layouts._names import is_unit, meaning, split_heading
from nmefld_xr.io.forces.layouts._open_source import Hints, open_source
from nmefld_xr.io.forces.layouts._source import Source

__all__ = ["Hints", "Source", "is_unit", "meaning", "open_source", "parse_table", "split_heading"]

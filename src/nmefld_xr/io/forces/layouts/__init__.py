"""One module for each layout. It says whether it `recognises` a source, and can `read` it."""

from nmefld_xr.io.forces.layouts._open_source import open_source
from nmefld_xr.io.forces.parsing import parse_table, split_heading

__all__ = ["open_source", "parse_table", "split_heading"]

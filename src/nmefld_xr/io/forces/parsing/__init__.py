"""What the layouts are built from: text to numbers, names and units, and arrays to grids."""

from nmefld_xr.io.forces.parsing._arrays import (
    check_size,
    from_arrays,
    from_xarray,
    text_of,
    unit_in,
)
from nmefld_xr.io.forces.parsing._curve import thinned, trace
from nmefld_xr.io.forces.parsing._delimited import (
    Table,
    number,
    parse_numbers,
    parse_rows,
    parse_table,
)
from nmefld_xr.io.forces.parsing._names import (
    LABELS,
    is_length,
    is_unit,
    meaning,
    natural_order,
    positions_among,
    split_heading,
    word_of,
)
from nmefld_xr.io.forces.parsing._pivot import to_grid
from nmefld_xr.io.forces.parsing._source import Given, Hints, Source, is_path

__all__ = [
    "LABELS",
    "Given",
    "Hints",
    "Source",
    "Table",
    "check_size",
    "from_arrays",
    "from_xarray",
    "is_length",
    "is_path",
    "is_unit",
    "meaning",
    "natural_order",
    "number",
    "parse_numbers",
    "parse_rows",
    "parse_table",
    "positions_among",
    "split_heading",
    "text_of",
    "thinned",
    "to_grid",
    "trace",
    "unit_in",
    "word_of",
]

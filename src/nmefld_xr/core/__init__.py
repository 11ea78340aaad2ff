"""What every stage is built with: sweeps as dask blocks, splines, compilation and threads.

Nothing here knows any physics.
"""

from nmefld_xr.core._blocks import Point, box, map_points, picker, point_objects, unpack
from nmefld_xr.core._calls import Call, repeatable
from nmefld_xr.core._compile import compiled
from nmefld_xr.core._interpolate import (
    Grid,
    Spline,
    fold,
    line_spline,
    parity_of,
    resample,
    rough_cells,
    semidefinite,
    unresolved_peak,
)
from nmefld_xr.core._interrupt import slices
from nmefld_xr.core._joins import tidied
from nmefld_xr.core._layer import Key, block_array, each_block
from nmefld_xr.core._matrices import adjoint, square_root
from nmefld_xr.core._threads import single_threaded

__all__ = [
    "Call",
    "Grid",
    "Key",
    "Point",
    "Spline",
    "adjoint",
    "block_array",
    "box",
    "compiled",
    "each_block",
    "fold",
    "line_spline",
    "map_points",
    "parity_of",
    "picker",
    "point_objects",
    "repeatable",
    "resample",
    "rough_cells",
    "semidefinite",
    "single_threaded",
    "slices",
    "square_root",
    "tidied",
    "unpack",
    "unresolved_peak",
]

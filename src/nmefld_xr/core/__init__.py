"""What every stage is built with: sweeps as dask blocks, splines, compilation and threads.

Nothing here knows any physics.
"""

from nmefld_xr.core._blocks import Point, box, map_points, point_objects, unpack
from nmefld_xr.core._compile import compiled
from nmefld_xr.core._interpolate import Grid, Spline, fold, parity_of, resample, semidefinite
from nmefld_xr.core._threads import single_threaded

__all__ = [
    "Grid",
    "Point",
    "Spline",
    "box",
    "compiled",
    "fold",
    "map_points",
    "parity_of",
    "point_objects",
    "resample",
    "semidefinite",
    "single_threaded",
    "unpack",
]

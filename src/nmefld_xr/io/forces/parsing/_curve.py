"""Smooth curves through points: a path through geometries, and a grid for many tables."""

import numpy as np
from scipy.interpolate import BSpline, CubicSpline, make_interp_spline

from nmefld_xr.schema import Array, FloatArray

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)


def _tangents(curve: BSpline, at: FloatArray) -> FloatArray:
    slopes = curve(at, 1)
    return slopes / np.linalg.norm(slopes, axis=1, keepdims=True)


def trace(points: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The arc length at each of the `points` (point, coordinate), and the unit tangent there."""
    length = np.r_[0, np.linalg.norm(np.diff(points, axis=0), axis=1).cumsum()]
    for _ in range(2):  # the chords are a first guess of the arc length
        curve = make_interp_spline(length, points, k=min(3, len(points) - 1))
        if len(points) > 6:
            # A quintic is far better at the ends of a smooth path, and worse beside a corner.
            finer = make_interp_spline(length, points, k=5)
            if abs(_tangents(finer, length) - _tangents(curve, length)).max() < 0.05:
                curve = finer
        tangents, steps = _tangents(curve, length), np.diff(length)
        speed = np.linalg.norm(
            curve(length[:-1, None] + np.outer(steps, _NODES + 1) / 2, 1), axis=2
        )
        length = np.r_[0, (speed @ _WEIGHTS * steps / 2).cumsum()]
    return length, tangents


def thinned(grid: FloatArray, tables: FloatArray, allowed: FloatArray, least: int) -> Array:
    """Indices of `least` or more points, whose spline follows `tables` (point, table) as `allowed`.

    The first points crowd towards the start of the grid.
    """
    first = np.searchsorted(grid, grid[0] + np.ptp(grid) * np.linspace(0, 1, least)[:-1] ** 3)
    kept = np.union1d(first, [len(grid) - 1])
    while True:
        missed = (abs(CubicSpline(grid[kept], tables[kept])(grid) - tables) > allowed).any(axis=1)
        missed[kept] = False
        if not missed.any():
            return kept
        cells = np.unique(np.searchsorted(kept, np.flatnonzero(missed)))
        kept = np.union1d(kept, (kept[cells - 1] + kept[cells]) // 2)

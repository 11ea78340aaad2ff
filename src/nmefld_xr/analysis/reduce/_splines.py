"""Cubic splines of many tables at very many positions.

SciPy's evaluation costs about as much as integrating from one sample to the next. This one finds a
sample's cell once for all the tables, and releases the GIL.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy.interpolate import BSpline

from nmefld_xr.core import Spline, compiled
from nmefld_xr.schema import Array, FloatArray

_HINTS = 4096


@compiled
def _evaluate(
    x: Array,
    edges: Array,
    scale: Array,
    hints: Array,
    basis: Array,
    strides: Array,
    coefficients: Array,
    out: Array,
) -> None:
    modes, columns = len(x), len(out)
    weights = np.empty(4**modes)
    offsets = np.empty(4**modes, dtype=np.uint64)
    factors, totals = np.empty(4), np.empty(columns)
    for n in range(x.shape[1]):
        size, weights[0], offsets[0] = 1, 1.0, 0
        for m in range(modes):
            hint = (x[m, n] - edges[m, 0]) * scale[m]
            cell = hints[m, int(min(hint, _HINTS - 1.0)) if hint > 0 else 0]
            while x[m, n] >= edges[m, cell + 1]:
                cell += 1
            u = x[m, n] - edges[m, cell]
            for k in range(4):
                high = basis[m, cell, 2, k] + u * basis[m, cell, 3, k]
                factors[k] = basis[m, cell, 0, k] + u * (basis[m, cell, 1, k] + u * high)
            if m < modes - 1:
                for k in range(3, -1, -1):
                    for j in range(size):
                        weights[k * size + j] = weights[j] * factors[k]
                        offsets[k * size + j] = offsets[j] + np.uint64((cell + k) * strides[m])
                size *= 4
        # The columns are neighbours in memory, so the innermost loop is vectorised.
        a, b, c, d = factors[0], factors[1], factors[2], factors[3]
        one = np.uint64(1)
        totals[:] = 0.0
        for j in range(size):
            i, weight = offsets[j] + np.uint64(cell), weights[j]
            for column in range(columns):
                totals[column] += weight * (
                    (a * coefficients[i, column] + b * coefficients[i + one, column])
                    + c * coefficients[i + one + one, column]
                    + d * coefficients[i + one + one + one, column]
                )
        for column in range(columns):
            out[column, n] = totals[column]


def _cells(knots: FloatArray, degree: int) -> tuple[FloatArray, FloatArray]:
    """The cells' edges, and the Taylor series (cell, power, k) of the B-splines cell + k."""
    count = len(knots) - degree - 1
    edges = knots[degree : count + 1]
    splines = BSpline(knots, np.eye(count, max(count, 4)), degree)
    cell = np.arange(len(edges) - 1)[:, None]
    series = np.zeros((len(cell), 4, 4))
    for power in range(degree + 1):
        slopes = splines(edges[:-1], nu=power)
        series[:, power] = slopes[cell, cell + np.arange(4)] / math.factorial(power)
    return edges, series


class Lookup:
    """Splines on one grid, whose elements become the columns of one table."""

    def __init__(self, splines: Sequence[Spline]) -> None:
        splines = [spline.on_knots_of(splines) for spline in splines]
        knots, _, degrees = splines[0].tck
        cells = list(map(_cells, knots, degrees))
        modes, longest = len(cells), max(len(edges) for edges, _ in cells)
        self._edges = np.full((modes, longest), np.nan)  # no position passes the last edge
        self._basis = np.zeros((modes, longest, 4, 4))
        self._hints = np.zeros((modes, _HINTS), dtype=np.int64)
        self._scale = np.array([_HINTS / np.ptp(edges) for edges, _ in cells])
        for m, (edges, series) in enumerate(cells):
            self._edges[m, : len(series)] = edges[:-1]
            self._basis[m, : len(series)] = series
            starts = np.linspace(edges[0], edges[-1], _HINTS, endpoint=False)
            self._hints[m] = np.searchsorted(edges, starts, side="right") - 1
        parts = [spline.tck[1] for spline in splines]
        table = np.concatenate([part.reshape(*part.shape[:modes], -1) for part in parts], axis=-1)
        table = np.moveaxis(table, -1, 0)
        table = np.pad(table, [(0, 0)] + [(0, max(4 - size, 0)) for size in table.shape[1:]])
        self._strides = np.array([math.prod(table.shape[m + 2 :]) for m in range(modes)])
        self._coefficients = np.ascontiguousarray(table.reshape(len(table), -1).T, dtype=float)

    def __call__(self, x: FloatArray) -> FloatArray:
        """Values (column, ...) at positions (mode, ...). The end cells' cubics are continued."""
        flat = np.ascontiguousarray(x, dtype=float).reshape(len(x), -1)
        # Rows a power of two apart would all fall into one set of the cache.
        out = np.empty((self._coefficients.shape[1], flat.shape[1] + 8))
        search = (self._edges, self._scale, self._hints)
        _evaluate(flat, *search, self._basis, self._strides, self._coefficients, out)
        return out[:, :-8].reshape(len(out), *x.shape[1:])

"""One-sided Fourier transforms of tables on uneven grids. NumPy only."""

import numpy as np
from scipy.interpolate import CubicSpline

from nmefld_xr.schema import ComplexArray, FloatArray

_BLOCK = 2**20  # elements of the phase matrix at once
_EVEN, _STRETCHED = 1024, 256


def _moments(angle: FloatArray) -> ComplexArray:
    """∫₀¹ sᵏ exp(−i angle s) ds for k = 0 to 3, along a new first axis."""
    small = np.abs(angle) < 0.25
    z = -1j * np.where(small, 1.0, angle)
    phase = np.exp(z)
    moments = [(phase - 1) / z]
    for k in (1, 2, 3):
        moments.append((phase - k * moments[-1]) / z)
    # The recurrence cancels for small angles, where the series is short.
    near, series = -1j * angle[small], np.zeros((4, int(small.sum())), dtype=complex)
    for n in range(10, -1, -1):
        series = 1 / (n + 1.0 + np.arange(4))[:, None] + series * near / (n + 1)
    result = np.array(moments)
    result[:, small] = series
    return result


def fourier(values: FloatArray, grid: FloatArray, dual: FloatArray) -> ComplexArray:
    """∫ f(s) exp(−i dual s) ds from 0 to the grid's end, along the last axis.

    The integral of the cubic spline through `values` is exact (Filon's method), so the grid has to
    resolve f but not the phase. Below the grid, f keeps its first value.
    """
    flat = values.reshape(-1, len(grid)).T
    cubics = CubicSpline(grid, flat).c[::-1]
    below = grid[0] * _moments(grid[0] * dual)[0]
    result = below[:, None] * flat[0]
    steps = np.diff(grid)
    count = max(1, _BLOCK // len(dual))
    for start in range(0, len(steps), count):
        part = slice(start, min(start + count, len(steps)))
        # An even grid has one step apart from rounding, and then needs one set of moments.
        mantissa, exponent = np.frexp(steps[part])
        distinct, which = np.unique(np.ldexp(mantissa.round(9), exponent), return_inverse=True)
        moments = _moments(np.outer(dual, distinct))
        phase = np.exp(-1j * np.outer(dual, grid[part]))
        for k in range(4):
            scaled = cubics[k, part] * steps[part, None] ** (k + 1)
            if len(distinct) == 1:
                result += moments[k] * (phase @ scaled)
            else:
                result += (moments[k][:, which] * phase) @ scaled
    return result.T.reshape(*values.shape[:-1], len(dual))


def dual_grid(grid: FloatArray) -> FloatArray:
    """The frequencies that a table in time resolves, or the times for one in frequency."""
    step, top = np.pi / (2 * grid[-1]), np.pi / np.diff(grid).min()
    if top < step * (_EVEN + _STRETCHED):
        return step * np.arange(round(top / step) + 1)
    return np.concatenate([step * np.arange(_EVEN), np.geomspace(step * _EVEN, top, _STRETCHED)])

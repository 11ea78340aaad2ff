"""Whether a spectrum is the transform of a kernel, as far as their grids can tell. NumPy only.

A transform of either table would suffer from its ends. Gaussians vanish at the ends of both, and

    ∫₀^∞ k(t) exp(−t²/2τ²) dt = τ √(2/π) ∫₀^∞ Re k̃(ω) exp(−ω²τ²/2) dω.
"""

import numpy as np

from nmefld_xr.schema import Array, FloatArray

#: Each grid must reach so many widths of its Gaussian, and have so many points within that.
_WIDTHS, _POINTS = 4.5, 12
#: The share of its peak below which a kernel must end.
_DECAYED = 1e-3
#: The most positions that are compared.
_POSITIONS = 64


def _averages(
    grid: FloatArray, values: Array, widths: FloatArray
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Integrals of `values` (row, grid) with each Gaussian, their errors, and those of |values|."""
    gaussians = np.exp(-0.5 * (grid[:, None] / widths) ** 2)

    def integral(rows: Array, nodes: slice) -> FloatArray:
        edges = np.r_[0, (grid[nodes][1:] + grid[nodes][:-1]) / 2, grid[-1]]
        return rows[:, nodes] @ (np.diff(edges)[:, None] * gaussians[nodes])

    whole = integral(values, slice(None))
    halves = [abs(integral(values, slice(first, None, 2)) - whole) for first in (0, 1)]
    return whole, 2 * np.max(halves, axis=0), integral(abs(values), slice(None))


def _rows(table: Array) -> FloatArray:
    """The symmetric part of (*grid, t or omega, mode, mode) at some positions, as (row, point)."""
    table = table.reshape(-1, *table.shape[-3:]).real
    table = table[:: -(-len(table) // _POSITIONS)]
    return np.moveaxis(table + table.swapaxes(-1, -2), 1, -1).reshape(-1, table.shape[1])


def disagreement(t: FloatArray, kernel: Array, omega: FloatArray, spectrum: Array) -> float:
    """The relative difference that the grids cannot explain, or 0 if they allow no comparison."""
    if not all(len(x) > _POINTS and x[0] >= 0 and np.all(np.diff(x) > 0) for x in (t, omega)):
        return 0.0
    # Nothing is known below a grid's first point, which must therefore be far within the Gaussian.
    shortest = max(_WIDTHS / omega[-1], t[_POINTS] / _WIDTHS, 1e3 * t[0])
    longest = 1 / max(_WIDTHS / t[-1], omega[_POINTS] / _WIDTHS, 1e2 * omega[0])
    if not (shortest <= longest and np.isfinite(kernel).all() and np.isfinite(spectrum).all()):
        return 0.0
    # A kernel that outlasts its grid has peaks in ω that may fall between the spectrum's points.
    sizes = abs(_rows(kernel))
    if sizes[:, -_POINTS:].max() > _DECAYED * sizes.max():
        return 0.0
    times = np.geomspace(shortest, longest, 12)
    direct, error, _ = _averages(t, _rows(kernel), times)
    dual, dual_error, size = (
        times * np.sqrt(2 / np.pi) * each for each in _averages(omega, _rows(spectrum), 1 / times)
    )
    excess = (abs(direct - dual) - error - dual_error).max(axis=0)
    return float(np.max(excess / (np.maximum(size, abs(direct)).max(axis=0) + 1e-300), initial=0))

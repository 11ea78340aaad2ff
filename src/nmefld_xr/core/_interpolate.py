"""Cubic splines over the grid of one or several modes. NumPy only.

Values have the shape (*grid, ...) and may be complex. A grid may be uneven. Points beyond a
periodic or mirrored grid are folded back, and points beyond any other grid give NaN.
"""

import copy
from collections.abc import Sequence

import numpy as np
from scipy.interpolate import BSpline, NdBSpline, make_interp_spline

from nmefld_xr.schema import MODE_DIMS, VARIABLES, Array, FloatArray

Grid = Sequence[FloatArray]


def fold(x: Array, low: float, high: float, boundary: str) -> tuple[FloatArray, FloatArray]:
    """Map unwrapped positions onto the grid. The sign is −1 in a mirror image."""
    x, length = np.asarray(x, dtype=float), high - low
    sign = np.ones_like(x)
    if boundary not in ("periodic", "mirror"):
        return x, sign
    inside = (x >= low) & (x <= high)
    if boundary == "periodic":
        return np.where(inside, x, low + (x - low) % length), sign
    shifted = (x - low) % (2 * length)
    folded = low + np.minimum(shifted, 2 * length - shifted)
    return np.where(inside, x, folded), np.where(~inside & (shifted > length), -1.0, sign)


def parity_of(name: str, modes: int, memory_parity: Array | None = None) -> FloatArray:
    """The sign that each element of a variable takes when a mode is mirrored.

    The shape is (mirrored mode, *the variable's axes after the grid), with length 1 where the
    sign does not vary. The states of a memory are even, unless the embedding has `memory_parity`.
    """
    flips = dict.fromkeys(MODE_DIMS, 1 - 2 * np.eye(modes))
    if memory_parity is not None:
        flips |= dict.fromkeys(("state", "state_other"), memory_parity.T)
    axes = [dim for dim in VARIABLES[name].dims.split() if dim != "x"]
    signs = np.ones((modes,) + (1,) * len(axes))
    for index, dim in enumerate(axes):
        if dim in flips:
            shape = [-1 if other == index else 1 for other in range(len(axes))]
            signs = signs * flips[dim].reshape(modes, *shape)
    return signs


def _cardinal(x: FloatArray, boundary: str, odd: bool = False) -> BSpline:
    """The splines through the unit vectors, which make interpolation a matrix product."""
    unit = np.eye(len(x))
    if len(x) == 1:
        return BSpline([x[0] - 1, x[0] + 1], unit, 0)
    if boundary == "mirror":
        return make_interp_spline(x, unit, bc_type="natural" if odd else "clamped")
    if boundary == "periodic" and len(x) > 3:
        unit[0] = unit[-1] = (unit[0] + unit[-1]) / 2
        return make_interp_spline(x, unit, bc_type="periodic")
    return make_interp_spline(x, unit, k=min(3, len(x) - 1))


def _along(matrix: Array, values: Array, axis: int) -> Array:
    return np.moveaxis(np.tensordot(matrix, values, (1, axis)), 0, axis)


class Spline:
    """The tensor-product cubic spline through `values`.

    `boundaries` names each mode's boundary, and `parity` is as `parity_of` gives it, or ±1 for all.
    """

    def __init__(
        self,
        values: Array,
        grid: Grid,
        boundaries: Sequence[str] | None = None,
        parity: Array | float = 1.0,
    ) -> None:
        self._grid = [np.asarray(x, dtype=float) for x in grid]
        self._boundaries = tuple(boundaries or ("closed",) * len(grid))
        self._parity = np.full(len(grid), parity) if np.ndim(parity) == 0 else np.asarray(parity)
        self._bases = []
        coefficients = np.asarray(values)
        for axis, (x, boundary) in enumerate(zip(self._grid, self._boundaries, strict=True)):
            basis = _cardinal(x, boundary)
            even = _along(basis.c, coefficients, axis)
            if boundary == "mirror" and np.any(self._parity[axis] < 0):
                odd = _along(_cardinal(x, boundary, odd=True).c, coefficients, axis)
                even = np.where(self._parity[axis] < 0, odd, even)
            coefficients = even
            self._bases.append(basis)
        self._coefficients = np.ascontiguousarray(coefficients)

    @property
    def tck(self) -> tuple[tuple[FloatArray, ...], Array, tuple[int, ...]]:
        """The knots of each mode, the B-spline coefficients, and each mode's degree."""
        return tuple(b.t for b in self._bases), self._coefficients, tuple(b.k for b in self._bases)

    def with_coefficients(self, coefficients: Array) -> "Spline":
        """The spline with the same knots and other B-spline coefficients."""
        other = copy.copy(self)
        other._coefficients = coefficients
        return other

    def _place(self, axis: int, x: Array) -> tuple[FloatArray, FloatArray]:
        """Positions on the grid, and factors that are −1 in a mirror image and NaN off the grid."""
        low, high = self._grid[axis][[0, -1]]
        folded, sign = fold(x, low, high, self._boundaries[axis])
        rounding = 1e-6 * (high - low)  # positions may be stored in single precision
        inside = (folded >= low - rounding) & (folded <= high + rounding)
        return np.where(inside, np.clip(folded, low, high), low), np.where(inside, sign, np.nan)

    def _signed(self, values: Array, sign: FloatArray, axis: int, order: int) -> Array:
        if np.all(sign == 1):
            return values
        return values * np.where(sign < 0, self._parity[axis] * (-1) ** order, sign)

    def __call__(self, points: Array, derivative: int | None = None) -> Array:
        """Values at `points` of shape (..., mode), or their slope along the mode `derivative`."""
        points = np.asarray(points, dtype=float)
        placed = [self._place(axis, points[..., axis]) for axis in range(len(self._grid))]
        orders = [int(axis == derivative) for axis in range(len(placed))]
        knots, _, degrees = self.tck
        if len(placed) == 1:
            values = BSpline(knots[0], self._coefficients, degrees[0])(placed[0][0], nu=orders[0])
        else:
            spline = NdBSpline(knots, self._coefficients, degrees)
            values = spline(np.stack([x for x, _ in placed], axis=-1), nu=orders)
        for axis, (_, sign) in enumerate(placed):
            sign = sign.reshape(sign.shape + (1,) * (values.ndim - sign.ndim))
            values = self._signed(values, sign, axis, orders[axis])
        return values

    def on(self, grid: Grid, derivative: int | None = None) -> Array:
        """Values on a tensor grid, or their slope along the mode `derivative`."""
        values = self._coefficients
        for axis, (basis, new) in enumerate(zip(self._bases, grid, strict=True)):
            x, sign = self._place(axis, new)
            order = int(axis == derivative)
            matrix = BSpline(basis.t, np.eye(values.shape[axis]), basis.k)(x, nu=order)
            values = _along(matrix, values, axis)
            values = self._signed(
                values, sign.reshape((-1,) + (1,) * (values.ndim - axis - 1)), axis, order
            )
        return values


def resample(
    values: Array,
    grid: Grid,
    new_grid: Grid,
    boundaries: Sequence[str] | None = None,
    parity: Array | float = 1.0,
) -> Array:
    """Interpolate `values` from one tensor grid onto another."""
    return Spline(values, grid, boundaries, parity).on(new_grid)


def semidefinite(matrices: Array) -> Array:
    """The nearest Hermitian semidefinite matrices, over the last two axes.

    A spline through semidefinite weights can dip below zero between grid points.
    """
    if matrices.shape[-1] == 1:
        return np.maximum(matrices.real, 0)
    matrices = (matrices + matrices.conj().swapaxes(-1, -2)) / 2
    if matrices.shape[-1] == 2:  # ten times faster than LAPACK
        first, second = matrices[..., :1, :1].real, matrices[..., 1:, 1:].real
        mean, split = (
            (first + second) / 2,
            np.hypot((first - second) / 2, abs(matrices[..., :1, 1:])),
        )
        lower, upper = np.maximum(mean - split, 0), np.maximum(mean + split, 0)
        slope = np.divide(upper - lower, 2 * split, out=np.zeros_like(split), where=split > 0)
        return slope * matrices + ((upper + lower) / 2 - slope * mean) * np.eye(2)
    levels, vectors = np.linalg.eigh(matrices)
    return (vectors * np.maximum(levels, 0)[..., None, :]) @ vectors.conj().swapaxes(-1, -2)

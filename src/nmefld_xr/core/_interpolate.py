"""Cubic splines over the grid of one or several modes. NumPy only.

Values have the shape (*grid, ...) and may be complex. A grid may be uneven. Points beyond a
periodic or mirrored grid are folded back, and points beyond any other grid give NaN.
"""

import copy
import itertools
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from scipy.interpolate import (
    BSpline,
    CubicHermiteSpline,
    CubicSpline,
    NdBSpline,
    make_interp_spline,
)
from scipy.ndimage import maximum_filter, maximum_filter1d

from nmefld_xr.core._ringing import calm_slopes, ripples
from nmefld_xr.schema import MODE_DIMS, VARIABLES, Array, FloatArray

Grid = Sequence[FloatArray]

#: A cell is rough if the spline rings by this share of the values around it.
_RIPPLE = 0.05
#: Or if it dips below zero by these. A smooth tensor of low rank always does a little.
_DIP, _TENSOR_DIP = 1e-3, 0.1
_LONG = 2048  # points beyond which the matrix of cardinal splines costs more than it saves
_REMEMBERED = 512  # points up to which what every stage of a sweep needs again is kept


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
    build = _unit_splines if len(x) <= _REMEMBERED else _unit_splines.__wrapped__
    return build(x.tobytes(), boundary, odd)


@lru_cache(maxsize=8)
def _unit_splines(grid: bytes, boundary: str, odd: bool) -> BSpline:
    x = np.frombuffer(grid).copy()
    unit = np.eye(len(x))
    if len(x) == 1:
        return BSpline([x[0] - 1, x[0] + 1], unit, 0)
    if boundary == "mirror":
        return make_interp_spline(x, unit, bc_type="natural" if odd else "clamped")
    if boundary == "periodic" and len(x) > 3:
        unit[0] = unit[-1] = (unit[0] + unit[-1]) / 2
        return make_interp_spline(x, unit, bc_type="periodic")
    return make_interp_spline(x, unit, k=min(3, len(x) - 1))


def _calm_slopes(x: FloatArray, y: FloatArray, boundary: str, odd: Array) -> tuple[Array, Array]:
    """`calm_slopes`, remembered for small tables: every stage interpolates the same potential."""
    if y.size > _REMEMBERED:
        return calm_slopes(x, y, boundary, odd)
    return _remembered_slopes(x.tobytes(), y.tobytes(), boundary, odd.tobytes())


@lru_cache(maxsize=1024)
def _remembered_slopes(x: bytes, y: bytes, boundary: str, odd: bytes) -> tuple[Array, Array]:
    grid = np.frombuffer(x)
    table = np.frombuffer(y).reshape(len(grid), -1)
    return calm_slopes(grid, table, boundary, np.frombuffer(odd, dtype=bool))


def _along(matrix: Array, values: Array, axis: int) -> Array:
    return np.moveaxis(np.tensordot(matrix, values, (1, axis)), 0, axis)


def _hermite(x: FloatArray, values: Array, slopes: Array) -> tuple[BSpline, Array]:
    """The basis with a double knot at each node, and the coefficients along the first axis."""
    third = np.diff(x).reshape(-1, *[1] * (values.ndim - 1)) / 3
    coefficients = np.repeat(values, 2, axis=0).astype(slopes.dtype)
    coefficients[1:-1:2] += third * slopes[:-1]
    coefficients[2::2] -= third * slopes[1:]
    knots = np.r_[x[0], x[0], np.repeat(x, 2), x[-1], x[-1]]
    return BSpline(knots, np.zeros(2 * len(x)), 3), coefficients


def line_spline(
    x: FloatArray, values: FloatArray, boundary: str, odd: bool = False
) -> CubicHermiteSpline:
    """What a calm `Spline` is along the first axis, at a cost linear in the number of points."""
    if boundary == "mirror":
        spline = CubicSpline(x, values, bc_type="natural" if odd else "clamped")
    elif boundary == "periodic" and len(x) > 3:
        ends = (values[:1] + values[-1:]) / 2
        values = np.concatenate([ends, values[1:-1], ends])
        spline = CubicSpline(x, values, bc_type="periodic")
    else:
        spline = CubicSpline(x, values)
    rings, calm = calm_slopes(x, values.reshape(len(x), -1), boundary, odd)
    if not rings.any():
        return spline
    slopes = spline(x, 1).reshape(len(x), -1)
    slopes[:, rings] = calm
    return CubicHermiteSpline(
        x, values, slopes.reshape(values.shape), extrapolate=spline.extrapolate
    )


class Spline:
    """The tensor-product cubic spline through `values`.

    `boundaries` names each mode's boundary, and `parity` is as `parity_of` gives it, or ±1 for all.
    Two options keep a coarse grid from inventing physics, and neither changes smooth data.

    - `calm`, for potentials and forces: real rows on a wall or a step do not ring into the rest.
      The spline is then not linear in the values, and its curvature may jump on the wall.
    - `straight`, for friction and noise: in these cells, which `rough_cells` finds, the values are
      joined by straight lines. Tables that share them keep their signs and their linear relations.
    """

    def __init__(
        self,
        values: Array,
        grid: Grid,
        boundaries: Sequence[str] | None = None,
        parity: Array | float = 1.0,
        *,
        calm: bool = False,
        straight: Array | None = None,
    ) -> None:
        self._grid = [np.array(x, dtype=float) for x in grid]
        self._boundaries = tuple(boundaries or ("closed",) * len(grid))
        self._parity = np.full(len(grid), parity) if np.ndim(parity) == 0 else np.asarray(parity)
        self._bases = []
        coefficients = np.asarray(values)
        for axis, (x, boundary) in enumerate(zip(self._grid, self._boundaries, strict=True)):
            if len(x) > _LONG and boundary in ("closed", "open"):
                basis = make_interp_spline(x, coefficients, axis=axis, check_finite=False)
                even = np.moveaxis(basis.c, 0, axis)
            else:
                basis = _cardinal(x, boundary)
                even = _along(basis.c, coefficients, axis)
            if boundary == "mirror" and np.any(self._parity[axis] < 0):
                odd = _along(_cardinal(x, boundary, odd=True).c, coefficients, axis)
                even = np.where(self._parity[axis] < 0, odd, even)
            if calm and np.isrealobj(coefficients):
                basis, even = self._calmed(axis, basis, coefficients, even)
            coefficients = even
            self._bases.append(basis)
        self._coefficients = np.ascontiguousarray(coefficients)
        self._straight: tuple[Array, Spline] | None = None
        if straight is not None and straight.any():
            lines = self.with_coefficients(np.asarray(values))
            lines._bases = [
                make_interp_spline(x, 0 * x, k=1) if len(x) > 1 else basis
                for x, basis in zip(self._grid, self._bases, strict=True)
            ]
            self._straight = straight, lines

    def _calmed(
        self, axis: int, basis: BSpline, values: Array, plain: Array
    ) -> tuple[BSpline, Array]:
        """The basis and coefficients along one axis: the `plain` ones, unless those ring."""
        x, moved = self._grid[axis], np.moveaxis(values, axis, 0).astype(float)
        odd = np.broadcast_to(self._parity[axis] < 0, values.shape).take(0, axis).ravel()
        rings, calm = _calm_slopes(x, moved.reshape(len(x), -1), self._boundaries[axis], odd)
        if not rings.any():
            return basis, plain
        if self._boundaries[axis] == "periodic":
            moved[0] = moved[-1] = (moved[0] + moved[-1]) / 2
        slopes = BSpline(basis.t, np.moveaxis(plain, axis, 0), 3)(x, nu=1).reshape(len(x), -1)
        slopes[:, rings] = calm
        basis, coefficients = _hermite(x, moved, slopes.reshape(moved.shape))
        return basis, np.moveaxis(coefficients, 0, axis)

    def on_knots_of(self, others: Sequence["Spline"]) -> "Spline":
        """The same function, with the double knots that any calm one of the `others` has."""
        result = copy.copy(self)
        result._bases = list(self._bases)
        for axis, (x, basis) in enumerate(zip(self._grid, self._bases, strict=True)):
            if any(len(other._bases[axis].t) == 2 * len(x) + 4 > len(basis.t) for other in others):
                line = BSpline(basis.t, np.moveaxis(result._coefficients, axis, 0), basis.k)
                result._bases[axis], coefficients = _hermite(x, line(x), line(x, nu=1))
                result._coefficients = np.ascontiguousarray(np.moveaxis(coefficients, 0, axis))
        return result

    def cells(self, axis: int, x: Array) -> Array:
        """The index of the cell that holds each of the positions of one mode."""
        return np.searchsorted(self._grid[axis][1:-1], self._place(axis, x)[0], side="right")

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
        if self._straight is None:
            return values
        straight, lines = self._straight
        index = tuple(self.cells(axis, points[..., axis]) for axis in range(len(placed)))
        return _where(straight[index], lines(points, derivative), values)

    def on(self, grid: Grid, derivative: int | None = None) -> Array:
        """Values on a tensor grid, or their slope along the mode `derivative`."""
        values = self._coefficients
        for axis, (basis, new) in enumerate(zip(self._bases, grid, strict=True)):
            x, sign = self._place(axis, new)
            order = int(axis == derivative)
            if values.size < (count := values.shape[axis]) ** 2:  # fewer lines than unit vectors
                values = BSpline(basis.t, values, basis.k, axis=axis)(x, nu=order)
            else:
                values = _along(BSpline(basis.t, np.eye(count), basis.k)(x, nu=order), values, axis)
            values = self._signed(
                values, sign.reshape((-1,) + (1,) * (values.ndim - axis - 1)), axis, order
            )
        if self._straight is None:
            return values
        straight, lines = self._straight
        index = np.ix_(*(self.cells(axis, new) for axis, new in enumerate(grid)))
        return _where(straight[index], lines.on(grid, derivative), values)


def _where(leading: Array, chosen: Array, other: Array) -> Array:
    return np.where(
        leading.reshape(leading.shape + (1,) * (other.ndim - leading.ndim)), chosen, other
    )


def corners(table: Array, modes: int) -> Array:
    """A table's values at the corners of each cell, as (corner, *cells, ...)."""
    sides = [(slice(-1), slice(1, None)) if n > 1 else (slice(None),) for n in table.shape[:modes]]
    return np.array([table[corner] for corner in itertools.product(*sides)])


def rough_cells(tensors: Array, grid: Grid, boundaries: Sequence[str]) -> Array:
    """The cells where the spline through a friction or a noise rings, or loses its positivity.

    `tensors` has the shape (*grid, ..., mode, mode). Any axes between, such as that of the
    frequency, are judged together.
    """
    modes, rank = len(grid), tensors.shape[-1]
    tensors = tensors.real.reshape(*tensors.shape[:modes], -1, rank, rank)
    diagonal = np.einsum("...ii->...i", tensors)
    # Modes may differ in their units, so each is measured by its own peak.
    root = np.sqrt(abs(diagonal).reshape(-1, rank).max(axis=0))
    root[root == 0] = 1
    tensors = (tensors + tensors.swapaxes(-1, -2)) / (2 * np.outer(root, root))
    diagonal = diagonal / root**2
    size = np.maximum(abs(diagonal).max(axis=(-1, -2)), 1e-12)

    rings = np.zeros(size.shape, dtype=bool)
    for axis, (x, boundary) in enumerate(zip(grid, boundaries, strict=True)):
        moved = np.moveaxis(diagonal, axis, 0)
        height = ripples(x, moved.reshape(len(x), -1), boundary).reshape(moved.shape)
        around = maximum_filter1d(size, 3, axis)
        rings |= np.moveaxis(height.max(axis=(-1, -2)), 0, axis) > _RIPPLE * around
    rough = np.asarray(corners(rings, modes).any(axis=0))

    def lowest(matrices: Array) -> Array:
        return matrices[..., 0, 0] if rank == 1 else np.linalg.eigvalsh(matrices)[..., 0]

    around = corners(size, modes).max(axis=0)[..., None]
    # A friction that is negative at some node, as under a bias, may be so between others too.
    positive = lowest(tensors).min(axis=tuple(range(modes))) >= -_DIP / 2
    allowed = -(_DIP if rank == 1 else _TENSOR_DIP) * around
    parity = parity_of("markovian_friction", modes) if rank == modes else 1.0
    spline = Spline(tensors, grid, boundaries, parity)
    shares = np.sin(np.linspace(0, np.pi / 2, 15 if modes == 1 else 5)[1:-1, None]) ** 2
    # A short line takes all its probes at once. Anything larger would need too much memory.
    for share in [shares] if modes == 1 and tensors.size <= _LONG else shares:
        probes = [np.ravel(x[:-1] + share * np.diff(x)) if len(x) > 1 else x for x in grid]
        found = lowest(spline.on(probes)).reshape(-1, *rough.shape, len(positive))
        rough |= (positive & (found < allowed)).any(axis=(0, -1))
    return rough


def unresolved_peak(
    tensors: Array, grid: Grid, boundaries: Sequence[str]
) -> tuple[int, ...] | None:
    """The node at which a friction changes by half its peak in one step, beside a rough cell."""
    size = abs(tensors.real).reshape(*tensors.shape[: len(grid)], -1).max(axis=-1)
    around = corners(size, len(grid))
    jumps = np.ptp(around, axis=0)
    if not jumps.max() > size.max() / 2 or min(size.shape) < 6:
        return None
    jumps *= maximum_filter(rough_cells(tensors, grid, boundaries), 3)
    cell = np.unravel_index(jumps.argmax(), jumps.shape)
    corner = np.unravel_index(around[(slice(None), *cell)].argmax(), (2,) * len(grid))
    return tuple(map(int, np.add(cell, corner))) if jumps.max() > size.max() / 2 else None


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

"""A gridded embedding, resampled by cubic splines onto the integrator's even lattice."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from nmefld_xr.core import Point, Spline
from nmefld_xr.dynamics.kernel import (
    FRICTION_SCHEMES,
    NOISE_SCHEMES,
    Arrays,
    StateSpace,
    aligned,
    as_reals,
)
from nmefld_xr.dynamics.tables._mean_force import MeanForce
from nmefld_xr.dynamics.tables._table import Columns, Lattice, Method, Table
from nmefld_xr.embedding.common import Interpolant
from nmefld_xr.errors import InputError
from nmefld_xr.schema import FRICTION, NOISE, Array, FloatArray

#: The lattice is refined until straight lines miss no variable by more than this share of its
#: largest value. A coarse table stays in the processor's cache.
_TOLERANCE = 3e-4
#: Refinement ends at these sizes. The lattice is never coarser than the grid's own mean spacing.
_MOST_CELLS, _MOST_NUMBERS = 2**14, 2**22


@dataclass(frozen=True)
class GridTable(Table):
    rows: Array
    force: MeanForce

    @property
    def strides(self) -> Array:
        return np.cumprod([1, *(self.lattice.cells[:0:-1] + 1)])[::-1]

    def rows_at(self, nodes: Array) -> Array:
        return self.rows[nodes @ self.strides]

    def mean_force(self, x: FloatArray) -> FloatArray:
        return self.force(x)


def _nodes(grid: Sequence[FloatArray], cells: Array, copies: Array) -> list[FloatArray]:
    return [
        np.linspace(x[0], x[0] + (x[-1] - x[0]) * count, n * count + 1)
        for x, n, count in zip(grid, cells, copies, strict=True)
    ]


def _refined(
    splines: Mapping[str, Spline | MeanForce], grid: Sequence[FloatArray], width: int
) -> Array:
    """The number of cells along each mode."""
    least = np.array([len(x) - 1 for x in grid])
    wanted = least.astype(float)
    for mode, x in enumerate(grid):
        probe = np.interp(np.arange(0, len(x) - 0.9, 0.5), np.arange(len(x)), x)
        mesh = [probe if other == mode else each for other, each in enumerate(grid)]
        for name, spline in splines.items():
            values = np.moveaxis(spline.on(mesh), mode, 0).reshape(len(probe), -1)
            # The force gains a quadratic term, so its error is of the third order.
            order, share = (3, 1 / 60) if name == "force" else (2, 1 / 8)
            derivative: Any = values
            for _ in range(order):
                derivative = np.gradient(derivative, probe, axis=0)
            error = share * np.abs(derivative).max() / max(np.abs(values).max(), 1e-300)
            tolerance = _TOLERANCE / 100 if name == "force" else _TOLERANCE
            wanted[mode] = max(wanted[mode], (x[-1] - x[0]) * (error / tolerance) ** (1 / order))
    wanted = np.minimum(wanted, _MOST_CELLS)
    wanted *= min(1.0, _MOST_NUMBERS / (width * wanted.prod())) ** (1 / len(grid))
    return np.maximum(np.maximum(np.ceil(wanted).astype(int), least), 4)


def _curvature(force: FloatArray, periodic: Array) -> FloatArray:
    """The factors of t(1 − t) that make the interpolation along each mode quadratic."""
    terms = []
    for mode, wraps in enumerate(periodic):
        values = np.moveaxis(force, mode, 0)
        inner = -np.diff(values, 2, axis=0) / 2
        ends = [2 * inner[0] - inner[1], 2 * inner[-1] - inner[-2]]
        if wraps:
            ends = [values[0] - (values[1] + values[-2]) / 2] * 2
        terms.append(np.moveaxis(np.concatenate([ends[0][None], inner, ends[1][None]]), 0, mode))
    return np.stack(terms, axis=-1)


def _values(point: Point) -> Arrays:
    """The embedding's variables, with the grid flattened to one axis."""
    for name, array in point.arrays.items():
        if not np.isfinite(array).all():
            raise InputError(f"{name} holds NaN or infinite values{point.where}.")
    modes, nodes = len(point.grid), int(np.prod([len(x) for x in point.grid]))
    found = {name: point[name] for name in (*FRICTION, *NOISE) if name in point}
    values = {
        name: array[None] if name == "filter_rate" else array.reshape(nodes, *array.shape[modes:])
        for name, array in found.items()
    }
    for name in values.keys() & {"markovian_noise", "noise_weight"}:
        levels = np.linalg.eigvalsh(values[name])
        if levels.min(initial=0) < -1e-6 * np.abs(levels).max(initial=0):
            raise InputError(f"{name} is not positive semidefinite{point.where}.")
    return values


def grid_table(method: Method, boundaries: tuple[str, ...], point: Point) -> GridTable:
    """Build one sweep point's table. A mirrored grid is unfolded to a periodic one."""
    grid, mass, modes = point.grid, point["mode_mass"], len(point.grid)
    values, signs = _values(point), {}
    if method.friction == "states" and "memory_parity" in point:
        signs["memory_parity"] = point["memory_parity"][StateSpace.used(values)]
    values = method.prune(values)
    mirrored = np.array([boundary == "mirror" for boundary in boundaries])
    periodic = mirrored | [boundary == "periodic" for boundary in boundaries]
    force = MeanForce(point, boundaries)
    shape = tuple(map(len, grid))
    on_grid = {
        name: array[0] if name == "filter_rate" else array.reshape(*shape, *array.shape[1:])
        for name, array in values.items()
    }
    bath = Interpolant(on_grid | signs, grid, boundaries, point["mode_frequency"])
    width = modes * (1 + modes) + sum(as_reals(values[name][:1]).size for name in bath.splines)

    cells = _refined({"force": force, **bath.splines}, grid, width * 2 ** mirrored.sum())
    nodes = _nodes(grid, cells, 1 + mirrored)
    fine = {"force": force.on(nodes)} | bath.varying_on(nodes)
    fine["curvature"] = _curvature(fine["force"], periodic)
    count = fine["force"].size // modes
    values = {name: array[:1] for name, array in values.items()} | {
        name: array.reshape(count, *array.shape[modes:]) for name, array in fine.items()
    }
    coefficients = {name: values[name] for name in ("force", "curvature")}
    coefficients |= method.tabulate(values, mass, point.where)
    columns = Columns.of(coefficients, [name for name, c in coefficients.items() if len(c) == 1])
    rows = columns.pack(coefficients)
    if rows.size >= 2**31:
        raise InputError("The grid is too large for the integrator's table. Use on_the_fly.")
    return GridTable(
        method,
        mass,
        Lattice(
            np.array([x[0] for x in nodes]),
            np.array([(x[-1] - x[0]) / (len(x) - 1) for x in nodes]),
            np.array([len(x) - 1 for x in nodes]),
            periodic,
        ),
        columns,
        FRICTION_SCHEMES[method.friction]().count(values),
        NOISE_SCHEMES[method.noise].count(values),
        aligned(rows.shape, np.float64 if method.double else np.float32, rows),
        force,
    )

"""A gridded embedding, resampled by cubic splines onto the integrator's even lattice."""

from dataclasses import dataclass

import numpy as np

from nmefld_xr.core import Point
from nmefld_xr.dynamics.kernel import (
    FRICTION_SCHEMES,
    NOISE_SCHEMES,
    Arrays,
    StateSpace,
    aligned,
    as_reals,
)
from nmefld_xr.dynamics.tables._lattice import Lattice, curvature_of, even_nodes, refined_cells
from nmefld_xr.dynamics.tables._mean_force import MeanForce
from nmefld_xr.dynamics.tables._step_table import Columns, Method, Table
from nmefld_xr.embedding.common import Interpolant
from nmefld_xr.errors import InputError
from nmefld_xr.schema import FRICTION, NOISE, Array, FloatArray


@dataclass(frozen=True)
class GridTable(Table):
    rows: Array
    force: MeanForce

    @property
    def strides(self) -> Array:
        return self.lattice.strides

    def rows_at(self, nodes: Array) -> Array:
        return self.rows[nodes @ self.strides]

    def mean_force(self, x: FloatArray) -> FloatArray:
        return self.force(x)


def checked_values(point: Point) -> Arrays:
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
    values, signs = checked_values(point), {}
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

    cells = refined_cells({"force": force, **bath.splines}, grid, width * 2 ** mirrored.sum())
    nodes = even_nodes(grid, cells, 1 + mirrored)
    fine = {"force": force.on(nodes)} | bath.varying_on(nodes)
    fine["curvature"] = curvature_of(fine["force"], periodic)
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
        Lattice.through(nodes, periodic),
        columns,
        FRICTION_SCHEMES[method.friction]().count(values),
        NOISE_SCHEMES[method.noise].count(values),
        aligned(rows.shape, np.float64 if method.double else np.float32, rows),
        force,
    )

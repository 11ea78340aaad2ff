"""The columns from which the integrator sums its control variates."""

from dataclasses import replace

import numpy as np
from numpy.polynomial import hermite, polynomial
from scipy.integrate import cumulative_trapezoid

from nmefld_xr.core import Point
from nmefld_xr.dynamics.kernel import DEGREE, Arrays, aligned
from nmefld_xr.dynamics.tables._grid_table import GridTable, grid_table
from nmefld_xr.dynamics.tables._step_table import Columns, Method
from nmefld_xr.schema import FloatArray

#: The variable that tells the typical energy. Where it is NaN, one quantum stands in.
EXPECTED = "expected_excitation"
#: Orbits start from this many positions and speeds, up to this multiple of the typical energy.
_POSITIONS, _SPEEDS, _HIGHEST = 96, 6, 12.0
#: A Gaussian is followed until its force has fallen to this share, or for this many steps.
_FADED, _LONGEST = 0.01, 400


def _response(coefficients: Arrays) -> FloatArray:
    """The force (step, node) that a unit Gaussian exerts in each step from its own on."""
    gain = coefficients["noise_gain"]
    if "noise_decay" not in coefficients:
        return gain.reshape(1, -1)
    factor = 1 + coefficients["noise_decay"][0]
    powers = factor ** np.arange(_LONGEST)[:, None]
    alive = np.abs(powers).max(axis=1, initial=0) >= _FADED
    mean = (powers + np.vstack([0 * factor, powers[:-1]]))[alive] / 2
    return (mean @ gain[..., 0, 0].T).real


def _work(
    table: GridTable, coefficients: Arrays, nodes: FloatArray, x: FloatArray, p: FloatArray
) -> FloatArray:
    """What a unit Gaussian adds to the energy of the free orbits through the midpoints `x`."""
    dt, (mass,), work = table.method.dt, table.mass, np.zeros(x.shape)
    for force in _response(coefficients):
        kick = dt * np.interp(x, nodes, coefficients["force"][:, 0])
        work += dt * np.interp(x, nodes, force) * (p + kick / 2) / mass
        p = p + kick
        x = x + dt * p / mass
    return work


def control_table(method: Method, boundaries: tuple[str, ...], point: Point) -> GridTable:
    """`grid_table` with those columns. How well they are chosen affects the error bar alone."""
    arrays = {name: array for name, array in point.arrays.items() if name != EXPECTED}
    table = grid_table(method, boundaries, replace(point, arrays=arrays))
    coefficients, lattice = table.columns.unpack(table.rows), table.lattice
    nodes = lattice.origin[0] + lattice.spacing[0] * np.arange(len(table.rows))
    typical = float(point["mode_frequency"][0] * np.nan_to_num(point[EXPECTED][0], nan=1.0))
    potential = -cumulative_trapezoid(coefficients["force"][:, 0], nodes, initial=0)
    # The deepest point may be an open end, where no trajectory stays.
    bottom = np.interp(point["equilibrium_position"][0], nodes, potential)
    near = np.abs(potential - bottom) < _HIGHEST * typical
    potential = (potential - potential[near].min(initial=bottom)).clip(min=0) / typical

    reached = nodes[near] if near.any() else nodes
    starts = np.linspace(reached[0], reached[-1], _POSITIONS)
    unit = np.sqrt(2 * table.mass[0] * typical)
    speeds, weights = hermite.hermgauss(_SPEEDS)
    work = _work(table, coefficients, nodes, *np.meshgrid(starts, unit * speeds)) / typical
    series = polynomial.polyfit(speeds, work, DEGREE, w=np.sqrt(weights))
    columns = [potential, *(np.interp(nodes, starts, each) for each in series)]
    coefficients |= {"control": np.stack(columns, axis=1), "control_scale": np.array([[1 / unit]])}
    layout = Columns.of(coefficients, [*table.columns.constant, "control_scale"])
    rows = layout.pack(coefficients)
    return replace(table, columns=layout, rows=aligned(rows.shape, table.rows.dtype.type, rows))

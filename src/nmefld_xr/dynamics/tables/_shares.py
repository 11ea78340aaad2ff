"""Each mode's share of the bare potential, measured from its minimum. NumPy only."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from nmefld_xr.core import Point, Spline, fold
from nmefld_xr.schema import FloatArray


def _minimum(point: Point, boundaries: Sequence[str]) -> FloatArray:
    """The potential's minimum, or its lowest grid point if the grid holds no minimum."""
    grid, potential = point.grid, point["potential"]
    given = zip(point["equilibrium_position"], grid, boundaries, strict=True)
    minimum = np.array([fold(x, axis[0], axis[-1], kind)[0] for x, axis, kind in given])
    if all(axis[0] <= x <= axis[-1] for x, axis in zip(minimum, grid, strict=True)):
        return minimum
    lowest = np.unravel_index(np.argmin(potential), potential.shape)
    return np.array([axis[i] for axis, i in zip(grid, lowest, strict=True)])


def potential_shares(point: Point, boundaries: Sequence[str]) -> FloatArray:
    """Split U(x) − U(minimum) between the modes. The result has the shape (*grid, mode).

    A mode's share is the energy that it takes to move it from the minimum to x, averaged over all
    the orders in which the modes can be moved (the Shapley value). The shares sum to the whole, an
    uncoupled mode keeps its own potential, and ½ x·Kx splits into ½ x_i (Kx)_i.
    """
    potential, grid, minimum = point["potential"], point.grid, _minimum(point, boundaries)
    modes, spline = len(grid), Spline(potential, grid, boundaries, calm=True)
    shares = np.zeros((*potential.shape, modes))
    for moved in itertools.product((False, True), repeat=modes):
        energy = spline.on([grid[m] if moved[m] else minimum[m : m + 1] for m in range(modes)])
        for m in range(modes):
            others = sum(moved) - moved[m]
            weight = 1 / (modes * math.comb(modes - 1, others))
            shares[..., m] += energy * (weight if moved[m] else -weight)
    return shares

"""Averages over trajectories that stay in different wells. NumPy only.

If no trajectory hops, the share that a well holds is that of the start, which for a few hundred
trajectories is coarse. Each well's mean therefore counts with the well's known probability.
"""

from collections.abc import Mapping

import numpy as np

from nmefld_xr.analysis.verdict import Wells
from nmefld_xr.core import Spline
from nmefld_xr.dynamics.tables import potential_shares
from nmefld_xr.schema import Array, FloatArray


def _at_bottoms(wells: Wells, widths: Mapping[str, int]) -> FloatArray:
    """(well, column): each quantity at rest at the bottom of each well."""
    surface = wells.surface
    point, columns = surface.point, []
    shares = potential_shares(point, surface.boundaries)
    for name, width in widths.items():
        table = point.arrays.get(name.removeprefix("adiabatic_"))
        table = shares if name in ("vibrational_energy", "potential_energy") else table
        if table is None:
            columns.append(np.zeros((len(wells.weights), width)))
        else:
            columns.append(
                Spline(table, point.grid, surface.boundaries, calm=True)(surface.centres)
            )
    return np.hstack(columns)


def stratified(
    wells: Wells, well: Array, means: FloatArray, widths: Mapping[str, int]
) -> tuple[FloatArray, FloatArray]:
    """The mean and its error, from the `means` (column, trajectory) of trajectories in `well`.

    A well that holds no trajectory is taken to be as warm as the one that holds most.
    """
    counts = np.bincount(well, minlength=len(wells.weights))
    main, bottoms = int(counts.argmax()), _at_bottoms(wells, widths)
    mean, variance = np.zeros((2, len(counts), len(means)))
    for index in np.argsort(-counts, kind="stable"):
        own = means[:, well == index]
        mean[index] = own.mean(axis=1) if own.size else mean[main] + bottoms[index] - bottoms[main]
        scatter = own.var(axis=1, ddof=1) if counts[index] > 1 else variance[main] * counts[main]
        variance[index] = scatter / max(counts[index], 1)
    return wells.weights @ mean, np.sqrt(wells.weights**2 @ variance)

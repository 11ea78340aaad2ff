"""Where an ensemble's trajectories went, and how fast. NumPy only."""

from collections.abc import Sequence

import numpy as np
from scipy.interpolate import CubicSpline, RegularGridInterpolator

from nmefld_xr.analysis.verdict._landscape import Landscape
from nmefld_xr.core import Point
from nmefld_xr.schema import Array, FloatArray

#: So many states stand for the ensemble, with one mode and with several.
_STATES = (512, 96)


class Visits:
    """The orbits along one mode through the states `x` and `p`, with the other modes held.

    A mean over them is weighted with v² dt, as the work of friction and noise is.
    """

    def __init__(
        self, point: Point, boundaries: Sequence[str], mode: int, x: FloatArray, p: FloatArray
    ) -> None:
        self._point, self._mode, self.mass = point, mode, float(point["mode_mass"][mode])
        step = -(-len(x) // _STATES[len(boundaries) > 1])
        self._x, kinetic, state = Landscape(point, boundaries).orbits(mode, x[::step], p[::step])
        #: v² at each place.
        self.squared_speed = 2 * kinetic / self.mass
        self._weight = np.sqrt(self.squared_speed) + 1e-300
        energy = np.zeros(state.max() + 1)
        np.maximum.at(energy, state, kinetic)
        #: The variance of the orbits' energy over its squared mean, which is 1 in a thermal state.
        self.spread = float(np.clip(energy.var() / max(energy.mean() ** 2, 1e-300), 0.05, 1))

    def along(self, table: Array) -> FloatArray:
        """A table on the grid, or this mode's part of one on (*grid, mode), along the orbits."""
        own = table[..., self._mode] if table.ndim > len(self._point.grid) else table
        return RegularGridInterpolator(self._point.grid, own, bounds_error=False, fill_value=None)(
            self._x
        )

    def __getitem__(self, name: str) -> FloatArray:
        return self.along(self._point[name])

    def derivative(self, table: Array, order: int) -> FloatArray:
        """A table's derivative along this mode, on the orbits."""
        grid = self._point.grid[self._mode]
        return self.along(CubicSpline(grid, table, axis=self._mode)(grid, order))

    def mean(self, values: FloatArray | str) -> float:
        """Of values along the orbits, or of the table with that name."""
        along = self[values] if isinstance(values, str) else values
        return float(np.average(along, weights=self._weight))

"""The force without friction and noise, between the points of a grid."""

from collections.abc import Sequence

import numpy as np

from nmefld_xr.core import Point, Spline, parity_of
from nmefld_xr.schema import FloatArray


class MeanForce:
    """The bare plus the adiabatic force.

    A bare force that was taken from the potential's spline stays that spline's slope between the
    grid points too. The energy is then conserved however coarse the grid is.
    """

    def __init__(self, point: Point, boundaries: Sequence[str]) -> None:
        self._surface = Spline(point["potential"], point.grid, boundaries, calm=True)
        bare, modes = point["bare_force"], len(point.grid)
        slopes = np.stack([self._surface.on(point.grid, mode) for mode in range(modes)], axis=-1)
        derived = np.abs(bare + slopes).max() <= 1e-10 * np.abs(bare).max()
        self._derived_modes = range(modes if derived else 0)
        rest = point["adiabatic_force"] + (0 if derived else bare)
        parity = parity_of("bare_force", modes)
        self._rest = Spline(rest, point.grid, boundaries, parity, calm=True)

    def on(self, grid: Sequence[FloatArray]) -> FloatArray:
        """The force on a tensor grid, as (*grid, mode)."""
        force = self._rest.on(grid)
        for mode in self._derived_modes:
            force[..., mode] -= self._surface.on(grid, mode)
        return force

    def __call__(self, x: FloatArray) -> FloatArray:
        """The force at positions of shape (..., mode)."""
        force = self._rest(x)
        for mode in self._derived_modes:
            force[..., mode] -= self._surface(x, mode)
        return force

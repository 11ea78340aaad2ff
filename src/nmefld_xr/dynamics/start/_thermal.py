"""Starts in a well that is too far from harmonic for the Gaussian of its curvature. NumPy only."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from nmefld_xr.balance import POINTS, basins, nearest_nodes
from nmefld_xr.core import Point, Spline
from nmefld_xr.dynamics.kernel import Streams
from nmefld_xr.models import along
from nmefld_xr.schema import FloatArray

_GAUSSIAN = np.linspace(-6, 6, 241)
#: In k_BT. Nothing starts higher up.
_TAIL = 30.0


class BareWell:
    """The bare potential of one sweep point around its minimum."""

    def __init__(self, point: Point, boundaries: Sequence[str]) -> None:
        self._point, self._boundaries = point, boundaries
        self._spline = Spline(point["potential"], point.grid, boundaries, calm=True)
        self._rest, self._mass = point["equilibrium_position"], point["mode_mass"]

    def _gaussian(self, mode: int, width: float) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Along one mode: the part of a Gaussian on the grid, its weights, and the positions."""
        x = along(self._rest, mode, self._rest[mode] + width * _GAUSSIAN)
        inside = np.isfinite(self._spline(x))
        return _GAUSSIAN[inside], np.exp(-(_GAUSSIAN[inside] ** 2) / 2), x[inside]

    def anharmonicity(self, mode: int, energy: float) -> float:
        """The potential's distance from harmonic over the Gaussian of `energy`, in units of it."""
        width = np.sqrt(energy / self._mass[mode]) / self._point["mode_frequency"][mode]
        reach = np.ptp(self._point.grid[mode])
        # A Gaussian far wider than the grid would otherwise be judged by its centre alone.
        shrunk = min(1.0, reach / (4 * width))
        z, weight, x = self._gaussian(mode, shrunk * width)
        miss = (self._spline(x) - self._spline(self._rest)) / energy - (shrunk * z) ** 2 / 2
        return float(np.sqrt(np.average(miss**2, weights=weight)))

    def stiffened(self, mode: int, energy_at: Callable[[float], Any]) -> float:
        """The Ω whose Gaussian feels the mean curvature mΩ², if that is above the well's own."""
        frequency = self._point["mode_frequency"][mode]
        for _ in range(600):
            energy = energy_at(frequency)
            width = np.sqrt(energy / self._mass[mode]) / frequency
            z, weight, x = self._gaussian(mode, width)
            virial = np.average(width * z * self._spline(x, mode), weights=weight)
            if len(z) > len(_GAUSSIAN) / 4 and virial <= energy:
                break
            frequency *= 1.02
        return float(frequency)

    def boltzmann(self, kT: float, streams: Streams) -> FloatArray:
        """Positions from exp(−U/k_BT), within the barriers around the minimum."""
        ranges = [
            rest + np.ptp(axis) * np.array([-1, 1]) * (2 if boundary == "mirror" else 1)
            if boundary in ("periodic", "mirror")
            else axis[[0, -1]]
            for rest, axis, boundary in zip(
                self._rest, self._point.grid, self._boundaries, strict=True
            )
        ]
        for _ in range(2):  # the second mesh covers only where the first found any weight
            mesh = [np.linspace(low, high, POINTS.get(len(ranges), 17)) for low, high in ranges]
            energy = self._spline.on(mesh) / kT
            drains = basins(energy, 1.0)
            own = drains == drains[nearest_nodes(mesh, self._rest)]
            energy = np.where(own, energy - energy[own].min(), np.inf)
            ranges = [
                axis[[max(nodes.min() - 1, 0), min(nodes.max() + 1, len(axis) - 1)]]
                for axis, nodes in zip(mesh, np.nonzero(energy < _TAIL), strict=True)
            ]
        total, shares = np.cumsum(np.exp(-energy)), streams.uniform("position", 1 + len(mesh))
        nodes = np.unravel_index(np.searchsorted(total, shares[:, 0] * total[-1]), energy.shape)
        cells = zip(mesh, nodes, shares.T[1:], strict=True)
        return np.transpose(
            [np.interp(i + u - 0.5, range(len(axis)), axis) for axis, i, u in cells]
        )

"""An ensemble's wells, and the share of it that each should hold. NumPy only."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from nmefld_xr.balance import Surface, surface_of
from nmefld_xr.core import Point
from nmefld_xr.schema import Array, FloatArray


@dataclass(frozen=True)
class Wells:
    """The `surface` and its wells' stationary `weights`."""

    surface: Surface
    weights: FloatArray

    @classmethod
    def of(
        cls, point: Point, boundaries: Sequence[str], temperature: float = np.nan
    ) -> "Wells | None":
        """None unless there are several. Without recorded weights, Boltzmann's stand in."""
        if not boundaries or not np.all(point["mode_frequency"] > 0):
            return None
        recorded = point.arrays.get("well_weight", np.zeros(1))
        if not (recorded.any() or temperature > 0):
            return None
        surface = surface_of(point, boundaries)
        if len(surface.bottoms) < 2:
            return None
        if not recorded.any():
            return cls(surface, surface.boltzmann(temperature, False))
        nodes = np.stack(np.meshgrid(*point.grid, indexing="ij"), axis=-1)[recorded > 0]
        distance = np.linalg.norm(nodes[:, None] - surface.centres, axis=-1)
        weights = np.bincount(distance.argmin(axis=1), recorded[recorded > 0], len(surface.bottoms))
        return cls(surface, weights / weights.sum())

    def holding(self, x: FloatArray) -> Array:
        """The well of each of the positions (n, mode), or −1."""
        return self.surface.well_of(x)

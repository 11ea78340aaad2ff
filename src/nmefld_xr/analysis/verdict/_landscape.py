"""Energies and actions on the adiabatic surface, from the mean force. NumPy only."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.integrate import cumulative_trapezoid

from nmefld_xr.core import Point, fold
from nmefld_xr.dynamics.tables import MeanForce
from nmefld_xr.schema import Array, FloatArray

#: The tables that a `Landscape` reads.
TABLES = ("potential", "bare_force", "adiabatic_force", "mode_mass")

_LINE = 1025  # points along one mode
_ROWS = 512  # states that are worked on at a time


class Landscape:
    """The potential of the mean force, bare plus adiabatic, of one sweep point.

    States have the shape (n, mode), and their positions may be unwrapped.
    """

    def __init__(self, point: Point, boundaries: Sequence[str]) -> None:
        self._grid, self._boundaries, self._mass = point.grid, boundaries, point["mode_mass"]
        self._force = MeanForce(point, boundaries)

    def _folded(self, x: FloatArray) -> FloatArray:
        axes = zip(x.T, self._grid, self._boundaries, strict=True)
        return np.stack([fold(each, axis[0], axis[-1], kind)[0] for each, axis, kind in axes], -1)

    def rise(self, start: FloatArray, end: FloatArray) -> FloatArray:
        """The potential at `end` less that at `start`: −∫F·dx along the straight line."""
        start, end = self._folded(start), self._folded(end)
        nodes, weights = np.polynomial.legendre.leggauss(4)
        panels = max(map(len, self._grid))
        along = ((np.arange(panels)[:, None] + (nodes + 1) / 2) / panels).reshape(-1, 1, 1)
        result = np.empty(len(end))
        for first in range(0, len(end), _ROWS):
            rows = slice(first, first + _ROWS)
            step = end[rows] - start[rows]
            power = (self._force(start[rows] + along * step) * step).sum(axis=-1)
            result[rows] = -np.tile(weights, panels) @ power / (2 * panels)
        return result

    def _ranges(
        self, mode: int, line: FloatArray, x: FloatArray, p: FloatArray
    ) -> Iterator[tuple[slice, FloatArray, Array]]:
        """Along `line`, with the other modes held: the kinetic energy, and what a state reaches."""
        for first in range(0, len(x), _ROWS):
            rows = slice(first, first + _ROWS)
            held = x[rows].copy()
            held[:, mode] = 0
            distinct, which = np.unique(held, axis=0, return_inverse=True)
            points = np.repeat(distinct[:, None], len(line), axis=1)
            points[..., mode] = line
            potential = cumulative_trapezoid(-self._force(points)[..., mode], line, initial=0)
            potential = potential[which.ravel()]
            place = np.interp(x[rows, mode], line, np.arange(len(line)))
            cell, index = np.minimum(place.astype(int), len(line) - 2), np.arange(len(place))
            here = potential[index, cell] * (1 - place + cell)
            here += potential[index, cell + 1] * (place - cell)
            kinetic = (here + p[rows, mode] ** 2 / (2 * self._mass[mode]))[:, None] - potential
            # Walls cut the line into stretches, of which the state reaches its own.
            walls = np.cumsum(kinetic < 0, axis=1)
            yield rows, kinetic, (walls == walls[index, cell, None]) & (kinetic >= 0)

    def can_leave(
        self, mode: int, ends: tuple[float | None, float | None], x: FloatArray, p: FloatArray
    ) -> Array:
        """Whether each state's own energy along `mode` carries it to one of the `ends`."""
        axis, period = self._grid[mode], 0.0
        if self._boundaries[mode] in ("periodic", "mirror"):
            period = 2 * (axis[-1] - axis[0])
        low, high = ends
        if low is None:
            low = x[:, mode].min(initial=axis[0]) - period
        if high is None:
            high = x[:, mode].max(initial=axis[-1]) + period
        result = np.zeros(len(x), dtype=bool)
        for rows, _, reached in self._ranges(mode, np.linspace(low, high, _LINE), x, p):
            result[rows] = (reached[:, [0, -1]] & [end is not None for end in ends]).any(axis=1)
        return result

    def orbits(self, mode: int, x: FloatArray, p: FloatArray) -> tuple[Array, Array, Array]:
        """The places that the states reach along `mode`: x, the kinetic energy, and which state."""
        x, axis = self._on_grid(x), self._grid[mode]
        line = np.linspace(axis[0], axis[-1], _LINE)
        parts = [(x, p[:, mode] ** 2 / (2 * self._mass[mode]), np.arange(len(x)))]
        for rows, kinetic, reached in self._ranges(mode, line, x, p):
            state, node = np.nonzero(reached)
            places = x[rows][state]
            places[:, mode] = line[node]
            parts.append((places, kinetic[reached], rows.start + state))
        places, kinetic, state = map(np.concatenate, zip(*parts, strict=True))
        return places, kinetic, state

    def _on_grid(self, x: FloatArray) -> FloatArray:
        """A state may lie half a step beyond the grid."""
        return self._folded(x).clip(*np.transpose([axis[[0, -1]] for axis in self._grid]))

    def level(self, mode: int, x: FloatArray, p: FloatArray) -> FloatArray:
        """∮p dx / 2π − ½ of the vibration along `mode`. NaN if no well on the grid holds it."""
        axis, result = self._grid[mode], np.empty(len(x))
        images = {"mirror": 2, "periodic": 1}.get(self._boundaries[mode], 0)
        margin = images * (axis[-1] - axis[0])
        line = np.linspace(axis[0] - margin, axis[-1] + margin, (1 + images) * _LINE)
        for rows, kinetic, reached in self._ranges(mode, line, self._folded(x), p):
            momentum = np.sqrt(2 * self._mass[mode] * np.where(reached, kinetic, 0))
            action = 2 * momentum.sum(axis=1) * (line[1] - line[0])
            result[rows] = np.where(reached[:, [0, -1]].any(axis=1), np.nan, action / (2 * np.pi))
        return result - 0.5

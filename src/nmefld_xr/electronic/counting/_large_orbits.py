"""The path's term beyond second order in the motion. NumPy only.

A hot vibration sweeps the levels faster than the electrons follow, and v² times a table then
overrates their lag. So their equations are solved in full on orbits of growing energy along each
mode. What the table misses there is fitted by a smooth addition to it, which vanishes at the
minimum. A single mode then has the right mean on every orbit, and that is all that a weakly damped
ensemble sees.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from nmefld_xr.core import Grid
from nmefld_xr.electronic.counting._normal_modes import NormalModes
from nmefld_xr.schema import Array, FloatArray

#: The orbits along each mode.
_ORBITS = 8
#: The fewest and the most positions on the way out of one, and those at which tables are read.
_POSITIONS, _FINE = (32, 128), 256
#: No mending is needed on an orbit beyond one whose probability is exp(−this) or less.
_REACH = 5.0


def _turning_points(x: FloatArray, height: FloatArray, node: int) -> tuple[Array, Array, Array]:
    """Energies up to the lower end of the line, and the ends of the orbits that have them."""
    sides = [(x[node::step], np.maximum.accumulate(height[node::step])) for step in (-1, 1)]
    energy = min(side[-1] for _, side in sides) * np.linspace(0, 1, _ORBITS + 1)[1:] ** 3
    low, high = (np.interp(np.sqrt(energy), np.sqrt(side), ends) for ends, side in sides)
    return energy, low, high


def _fade(x: FloatArray) -> FloatArray:
    """A smooth step from 0 to 1, as x goes from 0 to 1."""
    return np.sin(np.pi / 2 * np.clip(x, 0, 1)) ** 2


def _way_out(low: Array, high: Array, count: int) -> tuple[FloatArray, FloatArray]:
    """Positions (step, orbit) at even times, and each step's share of the mean of v²."""
    phase = np.pi * (np.arange(count) + 0.5) / count
    return (high + low + np.outer(np.cos(phase), high - low)) / 2, 2 * np.sin(phase) ** 2 / count


def _addition(x: FloatArray, low: Array, high: Array, missed: FloatArray) -> FloatArray:
    """w(x), even and as smooth as can be, whose mean with v² on the orbits is `missed`."""
    paths, weight = _way_out(low, high, _FINE)
    knots = np.linspace(0, np.abs(paths).max(), 4 * _ORBITS + 1)

    def hats(points: FloatArray) -> FloatArray:
        return np.stack(
            [np.interp(abs(points), knots, each) for each in np.eye(len(knots))[1:]], -1
        )

    bend = np.diff(np.eye(len(knots))[np.r_[1, 0 : len(knots)], 1:], 2, axis=0)
    system = np.concatenate([np.tensordot(weight, hats(paths), 1), 1e-2 * bend])
    wanted = np.concatenate([missed, np.zeros((len(bend), missed.shape[1]))])
    return hats(x) @ np.linalg.lstsq(system, wanted)[0]


@dataclass(frozen=True)
class Mender:
    """`exact` takes positions (step, orbit, mode), frequencies and the mode, and gives the means
    (orbit, observable) that v² times `table` stands for.

    Where that term is below `size` it needs no mending. `bath` holds each mode's friction
    and noise at its frequency. These three take positions (..., mode).
    """

    exact: Callable[[FloatArray, FloatArray, int], FloatArray]
    table: Callable[[FloatArray], FloatArray]
    size: Callable[[FloatArray], FloatArray]
    bath: Callable[[FloatArray], FloatArray]

    def _along(
        self, mode: int, minimum: FloatArray, x: FloatArray, height: FloatArray, mass: float
    ) -> FloatArray:
        """The addition (x, observable) on a line through the minimum, from which x counts."""

        def placed(paths: FloatArray) -> FloatArray:
            return minimum + paths[..., None] * (np.arange(len(minimum)) == mode)

        energy, low, high = _turning_points(x, height, int(abs(x).argmin()))
        square = (energy / mass)[:, None]  # the mean of v²
        paths, weight = _way_out(low, high, _FINE)
        local = self.table(placed(paths))[..., mode, mode]
        size = np.tensordot(weight, abs(local), 1) * square / abs(self.size(placed(paths))).mean(0)
        # The mending fades in, so that the current stays smooth in every parameter.
        share = _fade(size.max(axis=1) - 1)
        friction, noise = np.tensordot(weight, self.bath(placed(paths))[..., mode], 1).T
        coldness = 2 * friction / np.where(noise > 0, noise, np.inf)
        rarity = np.cumsum(
            np.diff(energy, prepend=0) * np.fmin(coldness, np.r_[np.inf, coldness[:-1]])
        )
        rarity = np.minimum.accumulate(rarity[::-1])[::-1] - min(rarity.min(), 0)
        share[1:] *= _fade(2 - rarity[:-1] / _REACH)
        frequency = np.sqrt(8 * square[:, 0]) / (high - low)
        # The grid is as fine as the sharpest feature needs, and an orbit must not step over that.
        needed = 2 ** np.ceil(np.log2((high - low) / np.diff(x).min() / 4))
        counts, lag = np.clip(needed, *_POSITIONS).astype(int), np.zeros(local.shape[1:])
        for count in np.unique(counts[share > 0]):
            these = (counts == count) & (share > 0)
            points = placed(_way_out(low[these], high[these], count)[0])
            lag[these] = self.exact(points, frequency[these], mode)
        missed = share[:, None] * (lag / square - np.tensordot(weight, local, 1))
        return _addition(x, low, high, missed)

    def mend(self, path: FloatArray, grid: Grid, modes: NormalModes, mass: FloatArray) -> None:
        """Add to the table `path`, of shape (*grid, observable, mode, mode)."""
        minimum = np.array([x[i] for x, i in zip(grid, modes.node, strict=True)])
        for mode, (x, node) in enumerate(zip(grid, modes.node, strict=True)):
            others = modes.node[:mode] + modes.node[mode + 1 :]
            line = np.moveaxis(modes.potential, mode, -1)[others]
            if 1 < node < len(x) - 2 and min(line[:node].max(), line[node:].max()) > 0:
                addition = self._along(mode, minimum, x - x[node], line, mass[mode])
                shape = [len(x) if axis == mode else 1 for axis in range(len(grid))]
                path[..., mode, mode] += addition.reshape(*shape, -1)

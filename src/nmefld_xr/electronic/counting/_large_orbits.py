"""The path's term beyond second order in the motion. NumPy only.

A hot vibration sweeps the levels faster than the electrons follow, and v² times a table then
overrates their lag. So the lag u̇ = L(x) u − ẏ_ss is solved in full on orbits of growing energy along
each mode. What the table misses there is fitted by a smooth addition to it, which vanishes at the
minimum. A single mode then has the right mean on every orbit, and that is all that a weakly damped
ensemble sees.
"""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from nmefld_xr.core import Grid
from nmefld_xr.electronic.counting._normal_modes import NormalModes
from nmefld_xr.schema import Array, FloatArray

#: The orbits along each mode, and the positions on the way out of each.
_ORBITS, _POSITIONS = 6, 32
#: The lag is followed for at most so many periods, or until its mean changes by this much.
_PERIODS, _SETTLED = 12, 1e-3
#: A path's term below this much of the largest current, or of an electron, needs no mending.
_SMALL = 2e-3


class Lagging(Protocol):
    """The electrons' linear equations at positions (step, orbit, mode)."""

    #: y_ss, of shape (step, orbit, unknown).
    state: Array

    def solve(self, step: int, source: Array) -> Array:
        """(shift − L)⁻¹ source, for each orbit's own shift."""

    def observe(self, step: int, lag: Array) -> FloatArray:
        """The currents and populations, of shape (orbit, observable)."""


#: Takes the positions and the shifts.
Equations = Callable[[FloatArray, FloatArray], Lagging]


def _periodic(equations: Equations, x: FloatArray, frequency: FloatArray) -> FloatArray:
    """The observables' periodic mean, by backward differences, which damp the stiffest states."""
    dt = (np.pi / frequency / len(x))[:, None]
    lagging = equations(x, 1.5 / dt[:, 0])
    order = np.r_[0 : len(x), len(x) - 1 : -1 : -1]
    state = lagging.state[order]
    drive = (np.roll(state, 1, axis=0) - np.roll(state, -1, axis=0)) / 2
    lag = before = np.zeros_like(state[0])
    means = []
    for _ in range(_PERIODS):
        parts = []
        for step, push in zip(order.tolist(), drive, strict=True):
            lag, before = lagging.solve(step, (2 * lag - before / 2 + push) / dt), lag
            parts.append(lagging.observe(step, lag))
        means.append(np.mean(parts, axis=0))
        if len(means) > 1 and np.abs(means[-1] - means[-2]).max() < _SETTLED * abs(means[-1]).max():
            break
    return means[-1]


def mean_lag(
    equations: Equations, x: FloatArray, frequency: FloatArray, at_once: int = _ORBITS
) -> FloatArray:
    """The path's term (orbit, observable), holding the equations of `at_once` orbits in memory."""
    groups = [slice(start, start + at_once) for start in range(0, len(frequency), at_once)]
    return np.concatenate([_periodic(equations, x[:, each], frequency[each]) for each in groups])


def _turning_points(x: FloatArray, height: FloatArray, node: int) -> tuple[Array, Array, Array]:
    """Energies up to the lower end of the line, and the ends of the orbits that have them."""
    sides = [(x[node::step], np.maximum.accumulate(height[node::step])) for step in (-1, 1)]
    energy = min(side[-1] for _, side in sides) * np.linspace(0, 1, _ORBITS + 1)[1:] ** 3
    low, high = (np.interp(np.sqrt(energy), np.sqrt(side), ends) for ends, side in sides)
    return energy, low, high


def _addition(
    x: FloatArray, centre: float, paths: FloatArray, weight: FloatArray, missed: FloatArray
) -> FloatArray:
    """w on the line `x`, as smooth as can be, whose mean with `weight` on the paths is `missed`."""
    knots = np.linspace(0, 1, 4 * _ORBITS + 1) * np.abs(paths - centre).max()

    def hats(points: FloatArray) -> FloatArray:
        distance = np.abs(points - centre)
        return np.stack([np.interp(distance, knots, each) for each in np.eye(len(knots))[1:]], -1)

    means = np.einsum("s,sok->ok", weight, hats(paths))
    # The curvature is that of an even function which vanishes at the centre.
    bend = np.diff(np.eye(len(knots))[np.r_[1, 0 : len(knots)], 1:], 2, axis=0)
    system = np.concatenate([means, 1e-2 * bend])
    wanted = np.concatenate([missed, np.zeros((len(bend), missed.shape[1]))])
    return hats(x) @ np.linalg.lstsq(system, wanted)[0]


def mend(
    lags: Callable[[FloatArray, FloatArray], FloatArray],
    table: Callable[[FloatArray], FloatArray],
    scale: FloatArray,
    grid: Grid,
    modes: NormalModes,
    mass: FloatArray,
) -> FloatArray:
    """What to add to the path's table, of shape (*grid, observable, mode, mode).

    `lags` is `mean_lag` for some equations, and `table` interpolates the table that the same
    equations give. `scale` is the size of each observable.
    """
    result = np.zeros((*modes.potential.shape, len(scale), len(grid), len(grid)))
    phase = np.pi * (np.arange(_POSITIONS) + 0.5) / _POSITIONS
    weight = 2 * np.sin(phase) ** 2 / _POSITIONS
    minimum = np.array([x[i] for x, i in zip(grid, modes.node, strict=True)])
    for mode, (x, node) in enumerate(zip(grid, modes.node, strict=True)):
        line = np.moveaxis(modes.potential, mode, -1)[modes.node[:mode] + modes.node[mode + 1 :]]
        if not 1 < node < len(x) - 2 or min(line[:node].max(), line[node:].max()) <= 0:
            continue
        energy, low, high = _turning_points(x, line, node)
        square = energy / mass[mode]  # the mean of v²
        paths = (high + low + np.outer(np.cos(phase), high - low)) / 2
        points = np.where(np.arange(len(grid)) == mode, paths[..., None], minimum)
        local = np.tensordot(weight, table(points)[..., mode, mode], 1)
        size = np.abs(local * square[:, None] / scale).max(axis=1)
        # The mending fades in, so that the current stays smooth in every parameter.
        share = np.sin(np.pi / 2 * np.clip(size / _SMALL - 1, 0, 1)) ** 2
        if not (needed := share > 0).any():
            continue
        frequency = np.sqrt(8 * square) / (high - low)
        missed = np.zeros_like(local)
        missed[needed] = lags(points[:, needed], frequency[needed])
        missed = share[:, None] * (missed / square[:, None] - local)
        addition = _addition(x, minimum[mode], paths, weight, missed)
        shape = [-1 if axis == mode else 1 for axis in range(len(grid))]
        result[..., mode, mode] = addition.reshape(*shape, len(scale))
    return result

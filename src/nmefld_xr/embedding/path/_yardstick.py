"""How a reduced memory is judged: at fixed positions and on orbits. NumPy only.

An orbit that reaches x also passes the places nearer to its well. An error at x is therefore
measured against the largest friction over those, so that a weak friction in the well is kept
beside a strong one far from it.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from nmefld_xr.core import Grid, Spline
from nmefld_xr.embedding.common import Reach, mean_potential
from nmefld_xr.embedding.path._periodic import Cycle
from nmefld_xr.embedding.path._reduced import Memory
from nmefld_xr.schema import Array, ComplexArray, FloatArray

#: Over the whole grid, no friction is resolved below this much of the overall peak,
_FLOOR = 1e-5
#: and no real part below this much of the modulus, as where it changes sign.
_REAL_FLOOR = 1e-2
#: Even at Ω, rounding in the integrator hides a real part below this much of the modulus.
_ROUNDING = 1e-6
#: Where a bound vibration dwells, what does not damp it may err so many times more than what does.
_LENIENCE = 10.0
#: An orbit cannot tell frequencies below this share of Ω apart. At ω = 0 itself, a state that the
#: leads hardly reach makes a huge spike out of next to nothing.
_SLOWEST = 1 / 16
#: The orbits along each mode, and the steps in their period.
_ORBITS, _STEPS = 6, 128


class Orbits(NamedTuple):
    """Harmonic orbits of rising size on one line of the grid."""

    mode: int
    line: Array  # flat indices
    matrix: FloatArray  # interpolates from the line onto (step, orbit)
    frequency: FloatArray
    importance: FloatArray
    floor: float  # below this, no friction is resolved

    def friction(self, memory: Memory) -> FloatArray:
        """The friction over each cycle. NaN marks a memory that grows."""
        mode, line, matrix, frequency = self[:4]
        return Cycle(1.0, _STEPS).friction(
            np.tensordot(matrix, memory.drift[line], 1) / frequency[:, None, None],
            matrix @ memory.drive[line, :, mode] / frequency[:, None],
            matrix @ memory.output[line, mode],
        )

    def error(self, friction: FloatArray, reference: FloatArray) -> float:
        """How far two results of `friction` differ, relative to the largest so far."""
        scale = np.maximum(np.maximum.accumulate(np.abs(reference)), self.floor)
        return float(np.max(self.importance * np.abs(friction - reference) / scale))


def _pairs(sizes: FloatArray) -> FloatArray:
    """The scale of each element of a tensor, from the scales of its diagonal."""
    root = np.sqrt(sizes)
    return root[..., :, None] * root[..., None, :]


def _diagonal(values: Array) -> FloatArray:
    return np.abs(np.diagonal(values, axis1=-2, axis2=-1))


@dataclass(frozen=True)
class Yardstick:
    """The exact γ̃ (position, omega, mode, mode), and what its errors are relative to."""

    omega: FloatArray
    spectrum: ComplexArray
    #: (position, omega, mode), for the error's modulus and for its real part. The real part sets
    #: the damping, and may be far the smaller one.
    modulus: FloatArray
    damping: FloatArray
    #: How much each position counts.
    importance: FloatArray
    orbits: list[Orbits]

    def errors(self, memory: Memory, nodes: Array) -> tuple[FloatArray, FloatArray]:
        """The error and the slowest rate of decay at the `nodes`."""
        spectrum, decay = memory.at(nodes).response(self.omega)
        miss = spectrum - self.spectrum[nodes]
        whole = np.abs(miss) / _pairs(self.modulus[nodes])
        damping = np.abs(miss.real) / _pairs(self.damping[nodes])
        return np.maximum(whole, damping).max(axis=(1, 2, 3)), decay


@dataclass(frozen=True)
class Target:
    """The exact γ̃, of shape (position, omega, mode, mode), and the motion that it must serve."""

    omega: FloatArray
    spectrum: ComplexArray
    grid: Grid
    potential: FloatArray  # on the grid
    force: FloatArray  # of the electrons, (*grid, mode)
    mass: FloatArray
    frequency: FloatArray
    kT: float
    reach: Reach
    closed: bool

    @cached_property
    def _vibrations(self) -> Array:
        return np.abs(self.omega[:, None] - self.frequency).argmin(axis=0)

    def _below(self, values: Array) -> FloatArray:
        """The largest modulus of the diagonal over each position and those that lie lower.

        A run starts in the bare well and settles in the adiabatic one, so the stricter counts.
        """
        sizes, results = _diagonal(values), []
        for potential in (self.potential, mean_potential(self.grid, self.potential, self.force)):
            height = np.maximum(potential.ravel() - potential.min(), self.kT)
            order = np.argsort(height, kind="stable")
            last = np.searchsorted(height[order], height, side="right") - 1
            results.append(np.maximum.accumulate(sizes[order])[last])
        return np.minimum(*results)

    def _line(self, node: Array | tuple[np.intp, ...], mode: int) -> Array:
        flat = np.arange(self.potential.size).reshape(self.potential.shape)
        return flat[(*node[:mode], slice(None), *node[mode + 1 :])]

    def _onto(self, mode: int, low: FloatArray, high: FloatArray) -> FloatArray:
        x = self.grid[mode]
        path = (high + low + np.outer(Cycle(1.0, _STEPS).displacement, high - low)) / 2
        return Spline(np.eye(len(x)), [x])(path[..., None])

    def _widest_orbits(self, floor: FloatArray) -> list[Orbits]:
        """They span the stretches below rising energies, and are no faster than those allow."""
        lowest, result = np.unravel_index(self.potential.argmin(), self.potential.shape), []
        for mode, x in enumerate(self.grid):
            if len(x) < 4:
                continue
            line = self._line(lowest, mode)
            height = self.potential.flat[line] - self.potential.min()
            least = max(self.kT, np.sort(height)[2])
            energy = np.geomspace(least, max(least, height.max()), _ORBITS)
            low, high = np.array([x[height <= each * (1 + 1e-9)][[0, -1]] for each in energy]).T
            speed = np.sqrt(2 * energy / self.mass[mode])
            frequency = np.minimum(self.frequency[mode], 2 * speed / (high - low))
            matrix = self._onto(mode, low, high)
            result.append(Orbits(mode, line, matrix, frequency, np.ones(_ORBITS), floor[mode]))
        return result

    def _likely_orbits(self) -> list[Orbits]:
        """Those about each well that stay within reach, as fast as the mean force makes them."""
        reach, result = self.reach, []
        for well in reach.wells:
            for mode, x in enumerate(self.grid):
                line, centre = self._line(well, mode), x[well[mode]]
                widest = abs(np.r_[x[[0, -1]], x[reach.importance[line] == 0]] - centre).min()
                if len(x) < 4 or widest <= 0:
                    continue
                amplitude = widest * np.array([0.2, 0.4, 0.6, 0.8])
                low, high = centre - amplitude, centre + amplitude
                importance = np.interp([low, high], x, reach.importance[line]).min(axis=0)
                pull = (
                    np.gradient(self.potential.ravel()[line], x)
                    - self.force[..., mode].ravel()[line]
                )
                stiffness = (np.interp(high, x, pull) - np.interp(low, x, pull)) / (high - low)
                softest = (self.frequency[mode] / 3) ** 2
                frequency = np.sqrt(np.maximum(stiffness / self.mass[mode], softest))
                floor = 0.3 * self._at_vibrations[line[well[mode]], mode]
                matrix = self._onto(mode, low, high)
                result.append(Orbits(mode, line, matrix, frequency, importance, floor))
        return result

    @cached_property
    def everywhere(self) -> Yardstick:
        """The whole band counts alike, at every position."""
        modulus = self._below(self.spectrum).max(axis=1, keepdims=True)
        modulus = np.maximum(modulus, max(_FLOOR * modulus.max(), 1e-100))
        slow = self.omega <= max(1.5 * self.frequency.max(), self.omega[0])
        floor = _REAL_FLOOR * self._below(self.spectrum[:, slow]).max(axis=1, keepdims=True)
        floor = np.maximum(floor, _FLOOR * modulus.max())
        damping = np.maximum(self._below(self.spectrum.real), floor)
        damping[:, ~slow] = np.inf
        orbits = self._widest_orbits(damping.min(axis=(0, 1)))
        return Yardstick(self.omega, self.spectrum, modulus, damping, np.ones(len(floor)), orbits)

    @cached_property
    def _at_vibrations(self) -> FloatArray:
        """The size (position, mode) of each mode's damping."""
        modes = np.arange(len(self.grid))
        own = self.spectrum[:, self._vibrations, modes, modes]
        sizes = self.reach.on_the_way(np.maximum(abs(own.real), _ROUNDING * abs(own)))
        return np.maximum(sizes, _ROUNDING * sizes.max(axis=1, keepdims=True) + 1e-100)

    @cached_property
    def within_reach(self) -> Yardstick:
        """Only the places count that trajectories should reach, and most of all the damping at Ω.

        The higher a harmonic, the less of it an orbit holds, and the more it may err.
        """
        least = self._at_vibrations[:, None]
        modulus, damping = (
            np.maximum(self.reach.on_the_way(_diagonal(each)), least)
            for each in (self.spectrum, self.spectrum.real)
        )
        modulus = np.maximum(modulus, modulus[:, self._vibrations].max(axis=1, keepdims=True))
        if not self.closed:  # a passage excites all frequencies
            orbits = self.everywhere.orbits
        else:
            harmonic = np.maximum(self.omega / self.frequency.max() / 2, 1)
            lenience = _LENIENCE * harmonic[:, None] ** 3
            modulus = modulus * lenience
            lenience[self._vibrations] = 1
            damping, orbits = damping * lenience, self._likely_orbits()
        felt = self.omega >= min(_SLOWEST * self.frequency.min(), self.omega[-1])
        exact, modulus, damping = self.spectrum[:, felt], modulus[:, felt], damping[:, felt]
        return Yardstick(self.omega[felt], exact, modulus, damping, self.reach.importance, orbits)

    def vibration_error(self, memory: Memory) -> FloatArray:
        """The largest relative error of any mode's damping, at each position."""
        shifts = 1j * self.omega[self._vibrations, None, None, None] * np.eye(memory.states)
        found = memory.output @ np.linalg.solve(shifts - memory.drift, memory.drive[None])
        miss = np.einsum("mxmm->xm", found - self.spectrum[:, self._vibrations].swapaxes(0, 1))
        return (abs(miss.real) / self._at_vibrations).max(axis=1)

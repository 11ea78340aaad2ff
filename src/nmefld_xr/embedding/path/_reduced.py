"""A reduced memory, and how its accuracy is judged: at fixed positions and on orbits. NumPy only.

An orbit that reaches x also passes the places of lower potential. An error at x is therefore
measured against the largest friction over those, so that a weak friction in the well is kept
beside a strong one far from it.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.integrate import cumulative_trapezoid

from nmefld_xr.core import Grid, Spline
from nmefld_xr.embedding.path._periodic import Cycle
from nmefld_xr.schema import Array, ComplexArray, FloatArray

#: No friction is resolved below this much of the overall peak,
_FLOOR = 1e-5
#: and no real part below this much of the modulus, as where it changes sign.
_REAL_FLOOR = 1e-2
#: The orbits along each mode, and the steps in their period.
_ORBITS, _STEPS = 6, 128


@dataclass(frozen=True)
class Memory:
    """A reduced model, with a leading axis over the positions."""

    drift: FloatArray
    drive: FloatArray
    output: FloatArray

    @property
    def states(self) -> int:
        return self.drift.shape[-1]

    def leading(self, states: int) -> "Memory":
        """The model of the first `states` states."""
        kept = slice(states)
        return Memory(self.drift[:, kept, kept], self.drive[:, kept], self.output[..., kept])

    def padded(self, states: int) -> "Memory":
        """The same model with unused states added, which decay and are never driven."""
        extra = (0, states - self.states)
        drift = np.pad(self.drift, ((0, 0), extra, extra))
        drift[:, self.states :, self.states :] = -np.eye(extra[1])
        drive = np.pad(self.drive, ((0, 0), extra, (0, 0)))
        return Memory(drift, drive, np.pad(self.output, ((0, 0), (0, 0), extra)))

    def response(self, omega: FloatArray) -> tuple[ComplexArray, FloatArray]:
        """γ̃ as (position, omega, mode, mode), and the slowest rate of decay at each position."""
        levels, vectors = np.linalg.eig(self.drift)
        terms = 1 / (1j * omega[:, None] - levels[:, None, :])
        drive = np.linalg.solve(vectors, self.drive)
        spectrum = np.einsum("xik,xwk,xkj->xwij", self.output @ vectors, terms, drive)
        return spectrum, -levels.real.max(axis=-1)


def _pairs(sizes: FloatArray) -> FloatArray:
    """The scale of each element of a tensor, from the scales of its diagonal."""
    root = np.sqrt(sizes)
    return root[..., :, None] * root[..., None, :]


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

    @cached_property
    def _slow(self) -> Array:
        return self.omega <= max(1.5 * self.frequency.max(), self.omega[0])

    @cached_property
    def _adiabatic_potential(self) -> FloatArray:
        """The bare potential less the work of the electrons, along the axes from a corner."""
        total = self.potential
        for mode, x in enumerate(self.grid):
            force = self.force[..., mode]
            for later in range(mode + 1, len(self.grid)):
                force = force.take([0], axis=later)
            total = total - cumulative_trapezoid(force, x, axis=mode, initial=0)
        return total

    def _on_the_way(self, values: Array) -> FloatArray:
        """The largest modulus of the diagonal over each position and those that lie lower.

        A run starts in the bare well and settles in the adiabatic one, so the stricter counts.
        """
        sizes, results = np.abs(np.diagonal(values, axis1=-2, axis2=-1)), []
        for potential in (self.potential, self._adiabatic_potential):
            height = np.maximum(potential.ravel() - potential.min(), self.kT)
            order = np.argsort(height, kind="stable")
            last = np.searchsorted(height[order], height, side="right") - 1
            results.append(np.maximum.accumulate(sizes[order])[last])
        return np.minimum(*results)

    @cached_property
    def _modulus(self) -> FloatArray:
        sizes = self._on_the_way(self.spectrum).max(axis=1, keepdims=True)
        return np.maximum(sizes, max(_FLOOR * sizes.max(), 1e-100))

    @cached_property
    def _damping(self) -> FloatArray:
        slow = self.spectrum[:, self._slow]
        floor = _REAL_FLOOR * self._on_the_way(slow).max(axis=1, keepdims=True)
        return np.maximum(
            np.maximum(self._on_the_way(slow.real), floor), _FLOOR * self._modulus.max()
        )

    @property
    def scale(self) -> FloatArray:
        """The size of the friction that matters, of shape (position, mode)."""
        return self._damping.mean(axis=1)

    def errors(self, memory: Memory) -> tuple[FloatArray, FloatArray]:
        """The error and the slowest rate of decay at each position.

        The real part at slow frequencies sets the damping, and may be far smaller than the
        modulus, so it is measured against its own size as well.
        """
        spectrum, decay = memory.response(self.omega)
        miss = spectrum - self.spectrum
        whole = np.abs(miss) / _pairs(self._modulus)
        damping = np.abs(miss.real[:, self._slow]) / _pairs(self._damping)
        return np.concatenate([whole, damping], axis=1).max(axis=(1, 2, 3)), decay

    @cached_property
    def _orbits(self) -> list[tuple[int, Array, FloatArray, FloatArray]]:
        """For each mode: a line of the grid through the minimum, and harmonic orbits on it.

        They span the stretches below rising energies, and are no faster than that energy allows.
        An entry holds the mode, the line's flat indices, the matrix that interpolates from the
        line onto the orbits, and their frequencies.
        """
        lowest = np.unravel_index(self.potential.argmin(), self.potential.shape)
        flat = np.arange(self.potential.size).reshape(self.potential.shape)
        result = []
        for mode, x in enumerate(self.grid):
            line = np.moveaxis(flat, mode, -1)[lowest[:mode] + lowest[mode + 1 :]]
            height = self.potential.flat[line] - self.potential.min()
            if len(x) < 4:
                continue
            least = max(self.kT, np.sort(height)[2])
            energy = np.geomspace(least, max(least, height.max()), _ORBITS)
            low, high = np.array([x[height <= each * (1 + 1e-9)][[0, -1]] for each in energy]).T
            speed = np.sqrt(2 * energy / self.mass[mode])
            frequency = np.minimum(self.frequency[mode], 2 * speed / (high - low))
            path = (high + low + np.outer(Cycle(1.0, _STEPS).displacement, high - low)) / 2
            result.append((mode, line, Spline(np.eye(len(x)), [x])(path[..., None]), frequency))
        return result

    def on_orbits(self, memory: Memory) -> FloatArray:
        """The friction over a cycle, of shape (mode, orbit). NaN marks a growing memory."""
        result = np.zeros((len(self.grid), _ORBITS))
        for mode, line, matrix, frequency in self._orbits:
            result[mode] = Cycle(1.0, _STEPS).friction(
                np.tensordot(matrix, memory.drift[line], 1) / frequency[:, None, None],
                matrix @ memory.drive[line, :, mode] / frequency[:, None],
                matrix @ memory.output[line, mode],
            )
        return result

    def path_error(self, friction: FloatArray, reference: FloatArray) -> float:
        """How far two results of `on_orbits` differ, relative to the largest friction so far."""
        floor = self._damping.min(axis=(0, 1))[:, None]
        scale = np.maximum(np.maximum.accumulate(np.abs(reference), axis=1), floor)
        return float(np.max(np.abs(friction - reference) / scale))

"""Periodic solutions of auxiliary equations that are driven along harmonic orbits. NumPy only.

Arrays have the axes (step, orbit, ...). The implicit midpoint rule is stable however stiff the
equations are, and its relative error at the n-th harmonic is (2π n / steps)² / 12.
"""

from dataclasses import dataclass

import numpy as np

from nmefld_xr.schema import Array, FloatArray


def _product(matrices: FloatArray) -> FloatArray:
    """matrices[0] @ matrices[1] @ ..., in pairs, so that few calls to NumPy do the work."""
    while (count := len(matrices)) > 1:
        pairs = matrices[:-1:2] @ matrices[1::2]
        if count % 2:
            pairs[-1] = pairs[-1] @ matrices[-1]
        matrices = pairs
    return matrices[0]


@dataclass(frozen=True)
class Cycle:
    """One period of x = A cos Ωt, sampled at the middle of an even number of steps.

    The way back retraces the way out, so coefficients are needed on the first half only.
    """

    frequency: float
    steps: int

    @property
    def _phase(self) -> FloatArray:
        return 2 * np.pi * (np.arange(self.steps) + 0.5) / self.steps

    @property
    def _half_step(self) -> float:
        return np.pi / (self.frequency * self.steps)

    @property
    def displacement(self) -> FloatArray:
        """x / A on the way out."""
        return np.cos(self._phase[: self.steps // 2])

    @property
    def velocity(self) -> FloatArray:
        """The velocity over the whole period, in units of its root mean square."""
        return -np.sqrt(2) * np.sin(self._phase)

    def whole(self, values: Array) -> Array:
        """Extend a function of the position from the way out to the whole period."""
        return np.concatenate([values, values[::-1]])

    def poles(self, rate: Array, weight: Array) -> Array:
        """The periodic solution of u̇ = −rate u + weight v, for each element."""
        damping = 1 / (1 + self._half_step * rate)
        kept, gain = self.whole(2 * damping - 1), self.whole(2 * self._half_step * damping * weight)
        u = np.zeros((self.steps + 1, *gain.shape[1:]), dtype=complex)
        u[1:] = (gain.T * self.velocity).T
        for factor, before, after in zip(kept, u, u[1:], strict=False):
            after += factor * before
        decay = np.cumprod(kept, axis=0)
        u[0] = u[-1] / (1 - decay[-1])
        u[1:] += decay * u[0]
        return (u[1:] + u[:-1]) / 2

    def friction(self, drift: FloatArray, drive: FloatArray, output: FloatArray) -> FloatArray:
        """⟨v output · u⟩ / ⟨v²⟩ on each orbit, where u̇ = drift · u + drive v.

        It is NaN where u grows without bound instead of becoming periodic.
        """
        n, velocity = drift.shape[-1], self.velocity[: self.steps // 2, None, None]
        unit = np.eye(n)
        damping = np.linalg.inv(unit - self._half_step * drift)
        # Each step of the way out, as a matrix on (u, 1, the work done so far).
        maps = np.zeros((*damping.shape[:2], n + 2, n + 2))
        push = np.einsum("...ij,...j->...i", damping, self._half_step * velocity * drive)
        maps[..., :n, :n], maps[..., :n, n] = 2 * damping - unit, 2 * push
        maps[..., -1, :n] = np.einsum("...i,...ij->...j", velocity * output, damping)
        maps[..., -1, n] = np.einsum("...i,...i", velocity * output, push)
        maps[..., n, n] = maps[..., -1, -1] = 1
        turn = np.r_[np.ones(n), -1, -1]  # the way back has the opposite velocities
        with np.errstate(over="ignore", invalid="ignore"):
            period = (turn[:, None] * _product(maps) * turn) @ _product(maps[::-1])
        bounded = np.isfinite(period).all(axis=(1, 2))
        bounded[bounded] = np.abs(np.linalg.eigvals(period[bounded, :n, :n])).max(axis=1) < 1
        period, work = period[bounded], np.full(len(period), np.nan)
        u = np.linalg.solve(unit - period[:, :n, :n], period[:, :n, n, None])[..., 0]
        work[bounded] = np.sum(period[:, -1, :n] * u, axis=1) + period[:, -1, n]
        return work / self.steps

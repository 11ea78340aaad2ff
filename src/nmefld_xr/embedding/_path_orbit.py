"""Periodic solutions of auxiliary equations that are driven along harmonic orbits. NumPy only.

Arrays have the axes (step, orbit, ...). The implicit midpoint rule is stable however stiff the
equations are, and its relative error at the n-th harmonic is (2π n / steps)² / 12.
"""

from dataclasses import dataclass

import numpy as np

from nmefld_xr.schema import Array, FloatArray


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
        for step, velocity in enumerate(self.velocity):
            u[step + 1] = kept[step] * u[step] + gain[step] * velocity
        decay = np.cumprod(kept, axis=0)
        u[0] = u[-1] / (1 - decay[-1])
        u[1:] += decay * u[0]
        return (u[1:] + u[:-1]) / 2

    def states(self, drift: FloatArray, drive: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The periodic solution of u̇ = drift · u + drive v, and the growth of u over a period.

        The solution is reached only on orbits where that growth factor is below 1.
        """
        unit = np.eye(drift.shape[-1])
        damping = np.linalg.inv(unit - self._half_step * drift)
        kept = self.whole(2 * damping - unit)
        gain = self.whole(2 * self._half_step * damping @ drive[..., None])
        gain *= self.velocity[:, None, None, None]
        transfer = np.concatenate([kept[0], gain[0]], axis=-1)
        for step in range(1, self.steps):
            transfer = kept[step] @ transfer
            transfer[..., -1:] += gain[step]
        u = np.empty((self.steps + 1, *gain.shape[1:]))
        u[0] = np.linalg.solve(unit - transfer[..., :-1], transfer[..., -1:])
        for step in range(self.steps):
            u[step + 1] = kept[step] @ u[step] + gain[step]
        growth = np.abs(np.linalg.eigvals(transfer[..., :-1])).max(axis=-1)
        return (u[1:] + u[:-1])[..., 0] / 2, growth

    def friction(self, drift: FloatArray, drive: FloatArray, output: FloatArray) -> FloatArray:
        """⟨v output · u⟩ / ⟨v²⟩ on each orbit, or NaN where the memory grows without bound."""
        u, growth = self.states(drift, drive)
        power = self.velocity @ np.sum(self.whole(output) * u, axis=-1) / self.steps
        return np.where(growth < 1, power, np.nan)

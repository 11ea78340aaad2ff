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

    def friction(self, drift: FloatArray, drive: FloatArray, output: FloatArray) -> FloatArray:
        """⟨v output · u⟩ / ⟨v²⟩ on each orbit, where u̇ = drift · u + drive v.

        It is NaN where u grows without bound instead of becoming periodic.
        """
        unit = np.eye(drift.shape[-1])
        damping = np.linalg.inv(unit - self._half_step * drift)
        kept = self.whole(2 * damping - unit)
        gain = self.whole(2 * self._half_step * damping @ drive[..., None])
        gain *= self.velocity[:, None, None, None]
        # The map over one period: u ↦ transfer · (u, 1).
        transfer = np.concatenate([kept[0], gain[0]], axis=-1)
        with np.errstate(over="ignore", invalid="ignore"):
            for step in range(1, self.steps):
                transfer = kept[step] @ transfer
                transfer[..., -1:] += gain[step]
        bounded = np.isfinite(transfer).all(axis=(1, 2))
        bounded[bounded] = np.abs(np.linalg.eigvals(transfer[bounded, :, :-1])).max(axis=1) < 1
        u = np.full((self.steps + 1, *gain.shape[1:]), np.nan)
        u[0, bounded] = np.linalg.solve(unit - transfer[bounded, :, :-1], transfer[bounded, :, -1:])
        for step in range(self.steps):
            u[step + 1] = kept[step] @ u[step] + gain[step]
        force = np.sum(self.whole(output) * (u[1:] + u[:-1])[..., 0], axis=-1) / 2
        return self.velocity @ force / self.steps

"""Classical orbits of one mode, quantised by their action."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import brentq

from nmefld_xr.errors import InputError
from nmefld_xr.schema import FloatArray

_ANGLES = (np.arange(512) + 0.5) * np.pi / 512


class Well:
    """The potential along one mode, sampled at `x`, around the minimum nearest to `near`."""

    def __init__(
        self, potential: Callable[[FloatArray], FloatArray], x: FloatArray, near: float, mass: float
    ) -> None:
        self.potential, self.x, self.mass = potential, x, mass
        self.values = values = potential(x)
        minima = 1 + np.flatnonzero((values[1:-1] < values[:-2]) & (values[1:-1] <= values[2:]))
        if not len(minima):
            raise InputError("A Beam needs a well in each of its other modes, and one has none.")
        self.bottom = minima[np.argmin(np.abs(x[minima] - near))]
        self.rim = min(values[: self.bottom].max(), values[self.bottom :].max())

    def _turning_point(self, energy: float, direction: int) -> float:
        x, values = self.x[self.bottom :: direction], self.values[self.bottom :: direction]
        beyond = np.argmax(values >= energy)
        return brentq(lambda y: self.potential(np.array([y]))[0] - energy, x[beyond - 1], x[beyond])

    def _half_orbit(self, energy: float, angles: FloatArray) -> tuple[FloatArray, ...]:
        """x, |p| and dx/dθ for x = centre − radius·cos θ, which is smooth at the turning points."""
        left, right = self._turning_point(energy, -1), self._turning_point(energy, 1)
        x = left + (right - left) * (1 - np.cos(angles)) / 2
        momentum = np.sqrt(2 * self.mass * np.maximum(energy - self.potential(x), 0))
        return x, momentum, (right - left) / 2 * np.sin(angles)

    def quanta(self, energy: float) -> float:
        """∮ p dx / 2π."""
        _, momentum, slope = self._half_orbit(energy, _ANGLES)
        return float(np.mean(momentum * slope))

    def sample(self, level: int, phase: FloatArray) -> tuple[FloatArray, FloatArray]:
        """x and p on the orbit of action level + ½, after the share `phase` of its period."""
        if self.quanta(self.rim) < level + 0.5:
            raise InputError(f"The Beam's level {level} is not bound within the grid.")
        lowest = np.nextafter(self.values[self.bottom], np.inf)
        energy = brentq(lambda e: self.quanta(e) - level - 0.5, lowest, self.rim)
        _, momentum, slope = self._half_orbit(energy, _ANGLES)
        time = np.r_[0, np.cumsum(slope / momentum)]
        share = 2 * np.minimum(phase, 1 - phase)
        angles = np.interp(share * time[-1], time, np.linspace(0, np.pi, len(time)))
        x, momentum, _ = self._half_orbit(energy, angles)
        return x, np.where(phase < 0.5, momentum, -momentum)

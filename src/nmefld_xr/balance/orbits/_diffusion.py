"""The stationary state of slow diffusion in energy. NumPy only.

With E = mΩ²A²/2, the effective friction γ and the effective noise D,

    ∂p/∂t = ∂/∂E [(E/m) (γ p + (D/2) ∂p/∂E)],        p(E) ∝ exp(−φ),        φ = ∫ 2γ/D dE.
"""

from dataclasses import dataclass

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.interpolate import CubicSpline

from nmefld_xr.schema import FloatArray

_POINTS = 4000
#: A rise of φ that is never climbed, even in an experiment. What lies beyond it is ignored.
IMPASSABLE = 60.0
#: A rise of φ that holds a cold start back for many relaxation times.
_TRAP = 3.0
#: The probability beyond the largest amplitude, and beyond a range that counts as complete.
_TAIL, _NEGLIGIBLE = 1e-8, 1e-4


@dataclass(frozen=True)
class Diffusion:
    """φ and the diffusion coefficient E D / 2m on a fine grid of energies."""

    energy: FloatArray
    exponent: FloatArray
    coefficient: FloatArray

    @classmethod
    def of(
        cls, energy: FloatArray, friction: FloatArray, noise: FloatArray, mass: float
    ) -> "Diffusion":
        """Interpolate the friction and the positive noise, as far as the vibration can get."""
        spline = CubicSpline(energy, np.stack([2 * friction / noise, np.log(noise)], axis=-1))
        end = energy[-1]
        for _ in range(2):
            fine = end * np.linspace(0, 1, _POINTS) ** 2
            exponent = spline.antiderivative()(fine)[:, 0]
            beyond = np.flatnonzero(exponent - np.minimum.accumulate(exponent) > IMPASSABLE)
            end = fine[beyond[0]] if beyond.size else end
        return cls(fine, exponent, fine * np.exp(spline(fine)[:, 1]) / (2 * mass))

    def up_to(self, index: int) -> "Diffusion":
        """The same diffusion with a reflecting wall at a point of the grid."""
        kept = slice(index + 1)
        return Diffusion(self.energy[kept], self.exponent[kept], self.coefficient[kept])

    @property
    def density(self) -> FloatArray:
        """The stationary p(E)."""
        weight = np.exp(self.exponent.min() - self.exponent)
        return weight / np.trapezoid(weight, self.energy)

    def mean(self, values: FloatArray) -> float:
        """The stationary average."""
        return float(np.trapezoid(values * self.density, self.energy))

    @property
    def barrier(self) -> tuple[int, float] | None:
        """The index and the height of the highest maximum of φ, if a well or a fall follows it."""
        phi = self.exponent
        tops = 1 + np.flatnonzero((phi[1:-1] > phi[:-2]) & (phi[1:-1] >= phi[2:]))
        if not tops.size:
            return None
        heights = (phi - np.minimum.accumulate(phi))[tops]
        return int(tops[heights.argmax()]), float(heights.max())

    @property
    def first_well(self) -> "Diffusion":
        """The part that a cold start fills first: all of it, unless a barrier traps it."""
        barrier = self.barrier
        return self.up_to(barrier[0]) if barrier and barrier[1] >= _TRAP else self

    @property
    def _final_slope(self) -> float:
        return float((self.exponent[-1] - self.exponent[-2]) / (self.energy[-1] - self.energy[-2]))

    @property
    def _lost(self) -> float:
        """The probability beyond the grid, if φ goes on with its last slope."""
        return self.density[-1] / self._final_slope if self._final_slope > 0 else np.inf

    @property
    def normalisable(self) -> bool:
        """Whether p(E) falls at the end of the grid."""
        return self._final_slope > 0

    @property
    def complete(self) -> bool:
        """Whether the grid holds the distribution."""
        return bool(self._lost < _NEGLIGIBLE)

    @property
    def largest_energy(self) -> float:
        """The energy below which all but a tiny part of the probability lies."""
        if not self.normalisable:
            return np.inf
        if self._lost > _TAIL:
            return float(self.energy[-1] + np.log(self._lost / _TAIL) / self._final_slope)
        above = self._lost - cumulative_trapezoid(self.density[::-1], self.energy[::-1], initial=0)
        return float(np.interp(_TAIL, above, self.energy[::-1]))

    @property
    def relaxation_time(self) -> float:
        """The integral of the energy's autocorrelation, which is m/γ for a constant friction."""
        density, excess = self.density, self.energy - self.mean(self.energy)
        # Each integral starts from its own end, so that no rounding error is divided by a tiny p.
        below = cumulative_trapezoid(excess * density, self.energy, initial=0)
        above = cumulative_trapezoid((excess * density)[::-1], self.energy[::-1], initial=0)[::-1]
        flux = np.where(excess < 0, below, above)
        scale = self.coefficient * density
        integrand = np.divide(flux**2, scale, out=np.zeros_like(flux), where=scale > 0)
        return float(np.trapezoid(integrand, self.energy)) / self.mean(excess**2)

    def passage_time(self, index: int) -> float:
        """The mean time from rest to the first arrival at a point of the grid."""
        energy, phi = self.energy[: index + 1], self.exponent[: index + 1]
        steps = np.logaddexp(-phi[1:], -phi[:-1]) + np.log(np.diff(energy) / 2)
        integrand = (
            np.exp(phi[1:] + np.logaddexp.accumulate(steps)) / self.coefficient[1 : index + 1]
        )
        return float(np.trapezoid(np.r_[integrand[0], integrand], energy))

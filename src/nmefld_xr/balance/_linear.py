"""Small vibrations about the bottom of a well, with the whole memory. NumPy only.

With the friction and the noise averaged over the well, and both multiplied by s,

    χ(ω) = (K − M ω² + i ω s γ̃(ω))⁻¹,        ⟨x xᵀ⟩ = ∫ dω/2π  χ s D̃ χ†.

This holds for any damping, so it tells how much s changes the stationary state.
"""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import CubicSpline

from nmefld_xr.balance.orbits import nearest_nodes
from nmefld_xr.core import Point, adjoint
from nmefld_xr.embedding.common import friction_spectrum, noise_spectrum
from nmefld_xr.embedding.path import in_use
from nmefld_xr.schema import FRICTION, NOISE, Array, ComplexArray, FloatArray

#: In eV. Electronic transitions far above Ω still shake the momentum, once they are scaled up.
_BAND = 20.0


def spectra(point: Point, nodes: Array, omega: FloatArray) -> tuple[ComplexArray, ComplexArray]:
    """An embedding's γ̃ and D̃ on (node, omega, mode, mode), at flat indices of its grid."""
    index = np.unravel_index(nodes, tuple(map(len, point.grid)))
    arrays = in_use(
        {
            name: values if name == "filter_rate" else values[index]
            for name, values in point.arrays.items()
            if name in FRICTION or name in NOISE
        }
    )
    return friction_spectrum(arrays, omega), noise_spectrum(arrays, omega)


@dataclass(frozen=True)
class Vibration:
    """Masses, the stiffness K, and the spectra γ̃ and D̃ of one well."""

    mass: FloatArray
    stiffness: FloatArray
    friction: CubicSpline
    noise: CubicSpline

    @classmethod
    def of(cls, point: Point, stiffness: FloatArray, x: FloatArray) -> "Vibration":
        """With the spectra averaged over the positions `x`, of shape (n, mode)."""
        mass = point["mode_mass"]
        normal = np.sqrt(np.abs(np.linalg.eigvals(stiffness / mass[:, None])))
        omega = np.r_[0, np.geomspace(normal.min() / 16, max(40 * normal.max(), _BAND), 192)]
        flat = np.ravel_multi_index(nearest_nodes(point.grid, x), tuple(map(len, point.grid)))
        nodes, counts = np.unique(flat, return_counts=True)
        means = (np.tensordot(counts / len(x), each, 1) for each in spectra(point, nodes, omega))
        return cls(mass, stiffness, *(CubicSpline(omega, each) for each in means))

    def at_temperature(self, energy: float) -> "Vibration":
        """For one mode, with the constant friction added that gives it this mean energy.

        On wide orbits the mean of the local friction is not what holds the energy, and may even be
        negative.
        """
        frequency, omega = np.sqrt(self.stiffness[0, 0] / self.mass[0]), self.friction.x
        extra = self.noise(frequency).real / (2 * energy) - self.friction(frequency).real
        friction = CubicSpline(omega, self.friction(omega) + extra)
        return Vibration(self.mass, self.stiffness, friction, self.noise)

    def poles(self, scale: float = 1.0) -> ComplexArray:
        """Each normal mode's λ in exp(λt), the slower one where it is overdamped."""
        modes, top = len(self.mass), self.friction.x[-1]
        spring = self.stiffness / self.mass[:, None]
        poles = 1j * np.sqrt(np.sort_complex(np.linalg.eigvals(spring)))
        for index in np.tile(np.arange(modes), 6):
            omega = min(abs(poles[index].imag), top)
            drag = scale * self.friction(omega) / self.mass[:, None]
            system = np.block([[0 * spring, np.eye(modes)], [-spring, -drag]])
            roots = np.linalg.eigvals(system)
            poles[index] = roots[np.argsort(-roots.imag)[:modes]][::-1][index]
            if poles[index].imag < -poles[index].real * 1e-3:
                poles[index] = roots[roots.real.argmax()]
        return poles

    def covariance(self, scale: float = 1.0) -> tuple[FloatArray, FloatArray]:
        """⟨x xᵀ⟩ and ⟨v vᵀ⟩. They are NaN if a mode is not damped."""
        poles, base = self.poles(scale), self.friction.x
        if not np.all(poles.real < -1e-15 * np.abs(poles)):
            return (np.full(self.stiffness.shape, np.nan),) * 2
        reach = np.arcsinh(base[-1] / -poles.real)
        near = poles.imag - poles.real * np.sinh(np.linspace(-reach, reach, 1201))
        omega = np.union1d(base, near.clip(0, base[-1]))
        w = omega[:, None, None]
        inverse = self.stiffness - np.diag(self.mass) * w**2 + 1j * w * scale * self.friction(omega)
        response = np.linalg.inv(inverse)
        power = (scale * response @ self.noise(omega) @ adjoint(response)).real / np.pi
        return np.trapezoid(power, omega, axis=0), np.trapezoid(power * w**2, omega, axis=0)

    def energies(self, scale: float = 1.0) -> FloatArray:
        """Each mode's mean energy."""
        position, velocity = self.covariance(scale)
        return (np.diag(self.stiffness @ position) + self.mass * np.diag(velocity)) / 2

    @property
    def damping(self) -> float:
        """The largest |γ̃| / mω at the normal frequencies, with the reactive part."""
        normal = np.sqrt(np.abs(np.linalg.eigvals(self.stiffness / self.mass[:, None])))
        drag = np.linalg.eigvals(self.friction(normal) / self.mass[:, None])
        return float(np.max(np.abs(drag) / normal[:, None]))

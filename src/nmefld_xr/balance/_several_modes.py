"""The forecast for several modes, from linear equations in each well. NumPy only."""

from functools import cached_property

import numpy as np
from scipy.special import ndtri

from nmefld_xr.balance._forecast import POSITIONS, Forecast, quantiles
from nmefld_xr.balance._linear import Vibration
from nmefld_xr.balance.orbits import Surface
from nmefld_xr.schema import FloatArray

_PRIMES = (2, 3, 5, 7, 11, 13, 17, 19)


class SeveralModes(Forecast):
    """A Gaussian in each well, whose friction and noise are averaged over itself."""

    accuracy = 0.25

    def __init__(self, surface: Surface, thermal: bool) -> None:
        super().__init__(surface, thermal)
        modes = len(self.mass)
        self._normal = ndtri(np.outer(np.arange(POSITIONS) + 0.5, np.sqrt(_PRIMES[:modes])) % 1)
        self._vibrations, self._roots = [], []
        for centre, stiffness in zip(
            surface.centres, surface.stiffness(surface.centres), strict=True
        ):
            x = centre + self._normal / np.sqrt(2 * self.mass * self.point["mode_frequency"])
            for _ in range(4):
                vibration = Vibration.of(self.point, stiffness, self.surface.on_grid(x))
                covariances = np.array(vibration.covariance())
                if not np.isfinite(covariances).all():
                    raise FloatingPointError("a mode is not damped")
                levels, vectors = np.linalg.eigh(covariances)
                roots = (vectors * np.sqrt(levels.clip(min=0))[:, None]) @ vectors.swapaxes(1, 2)
                x = centre + self._normal @ roots[0]
            self._vibrations.append(vibration)
            self._roots.append(roots)

    @cached_property
    def _temperatures(self) -> FloatArray:
        """(well, mode)."""
        return np.array([self.mass * np.diag(roots[1] @ roots[1]) for roots in self._roots])

    @cached_property
    def _boltzmann(self) -> FloatArray | None:
        return self._equilibrium(np.sort(self._temperatures), self.surface.frequencies)

    @cached_property
    def weights(self) -> FloatArray:
        if self._boltzmann is not None:
            return self._boltzmann
        return self.surface.boltzmann(float(self._temperatures.mean()), False)

    def rival_weights(self) -> list[FloatArray]:
        """Under bias, no weights are known."""
        return list(np.eye(len(self.wells))) if self._boltzmann is None else []

    @cached_property
    def well_excitation(self) -> FloatArray:
        """The bare potential is shared as ½ x·Kx would be."""
        rest, result = self.point["equilibrium_position"], []
        for well in self.wells:
            x = self.positions(well)
            alone = np.where(np.eye(len(rest), dtype=bool)[:, None], x, rest)
            own = self._bare(alone).mean(axis=-1)
            shared = (self._bare(x).mean() - own.sum()) / len(rest)
            result.append(self._temperatures[well] / 2 + own + shared)
        return np.array(result) / self.point["mode_frequency"]

    def positions(self, well: int) -> FloatArray:
        return self.surface.on_grid(
            self.surface.centres[well] + self._normal @ self._roots[well][0]
        )

    def vibration(self, well: int) -> Vibration:
        return self._vibrations[well]

    def relaxation_in(self, well: int) -> float:
        return float(-0.5 / self._vibrations[well].poles().real.max())

    def stay_in(self, well: int, scale: float) -> float:
        """No less than transition state theory gives, for the lowest way out."""
        own, potential = self.surface.labels == well, self.surface.potential
        rim = np.zeros_like(own)
        for axis in range(own.ndim):
            edge = np.diff(own, axis=axis, prepend=own.take([0], axis))
            rim |= edge
        barrier = potential[rim].min(initial=np.inf) - potential[own].min()
        with np.errstate(over="ignore"):
            periods = np.exp(barrier / self._temperatures[well].max())
        return float(periods * 2 * np.pi / self.surface.frequencies[well].max())

    @property
    def escapes(self) -> bool:
        return "open" in self.surface.boundaries

    def mixing(self) -> float:
        """Modes at different temperatures trade energy where an anharmonic force is resonant."""
        bound = 0.0
        for well in self.likely:
            x, centre = self.positions(well), self.surface.centres[well]
            linear = (centre - x) @ self._vibrations[well].stiffness.T
            bend = np.max((self.surface.force(x) - linear).std(axis=0) / linear.std(axis=0))
            frequencies = self.surface.frequencies[well]
            ratios = (frequencies / frequencies[:, None])[np.triu_indices(len(frequencies), 1)]
            if np.abs(ratios[:, None] - [1, 2, 3]).min() < 3 * bend:
                bound = max(
                    bound, np.ptp(self._temperatures[well]) / self._temperatures[well].min()
                )
        return bound

    def sample(self, even: FloatArray, normal: FloatArray) -> tuple[FloatArray, FloatArray]:
        well, modes = quantiles(self.weights, even), len(self.mass)
        parts = np.array(self._roots)[well] * normal.reshape(-1, 2, 1, modes)
        offset, velocity = parts.sum(axis=-1).swapaxes(0, 1)
        return self.surface.centres[well] + offset, self.mass * velocity

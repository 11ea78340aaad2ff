"""What a run will settle to, in which wells and how fast, without trajectories. NumPy only."""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from nmefld_xr.balance._linear import Vibration
from nmefld_xr.balance.orbits import Surface, quantum_energy
from nmefld_xr.core import Point, Spline
from nmefld_xr.schema import Array, FloatArray

#: A well with less probability than this is left out of times and biases.
RARE = 1e-4
#: In e·eV/ħ. A bias of a microvolt drives more through a resonance.
_NO_CURRENT = 1e-7
#: So many positions stand for a well.
POSITIONS = 256


def carries_no_current(point: Point) -> bool:
    """Whether the table of the current shows that the leads are in equilibrium."""
    return "current" in point and bool(np.abs(point["current"]).max() < _NO_CURRENT)


class Forecast(ABC):
    """The stationary state of one sweep point of an embedding.

    With `thermal`, the noise is known to be that of one temperature. Otherwise the current tells.
    """

    def __init__(self, surface: Surface, thermal: bool) -> None:
        self.surface, self.point = surface, surface.point
        self.mass, self.kT = self.point["mode_mass"], float(self.point["thermal_energy"])
        self.wells = range(len(surface.bottoms))
        self._unbiased = (thermal or carries_no_current(self.point)) and self.kT > 0
        self._quantum = False

    @property
    @abstractmethod
    def weights(self) -> FloatArray:
        """The probability of each well."""

    @property
    @abstractmethod
    def well_excitation(self) -> FloatArray:
        """N_vib on (well, mode), given the well."""

    @abstractmethod
    def rival_weights(self) -> list[FloatArray]:
        """Other weights, one for each source of error."""

    @abstractmethod
    def positions(self, well: int) -> FloatArray:
        """Positions (n, mode) that stand for a well's distribution."""

    @abstractmethod
    def vibration(self, well: int) -> Vibration:
        """A well's linear equations."""

    @abstractmethod
    def relaxation_in(self, well: int) -> float:
        """The correlation time of the energy within a well."""

    @abstractmethod
    def stay_in(self, well: int, scale: float) -> float:
        """The mean time in a well before a hop, with friction and noise multiplied by `scale`."""

    @abstractmethod
    def sample(self, even: FloatArray, normal: FloatArray) -> tuple[FloatArray, FloatArray]:
        """x and p, from numbers (n) in (0, 1) and Gaussians (n, 2 × mode)."""

    #: The relative error of N_vib within a well, for weak damping.
    accuracy: float

    @property
    def likely(self) -> list[int]:
        return [well for well in self.wells if self.weights[well] > RARE]

    @property
    def cold_well(self) -> int:
        """The well in which the bare ground state lies, or −1."""
        return int(self.surface.well_of(self.point["equilibrium_position"]))

    @property
    def elsewhere(self) -> bool:
        """Whether wells that a cold start does not fill matter."""
        if self.cold_well < 0:
            return True
        change = np.abs(self.excitation / self.well_excitation[self.cold_well] - 1).max()
        return bool(1 - self.weights[self.cold_well] > RARE or change > 20 * RARE)

    @property
    def excitation(self) -> FloatArray:
        return self.weights @ self.well_excitation

    @property
    def weight_error(self) -> float:
        """The relative error of N_vib from that of the weights."""
        changes = [
            each @ self.well_excitation / self.excitation - 1 for each in self.rival_weights()
        ]
        return float(np.sqrt(np.sum(np.square(changes), axis=0)).max(initial=0))

    @cached_property
    def vibrations(self) -> list[Vibration]:
        """Those of the likely wells."""
        return [self.vibration(well) for well in self.likely]

    @property
    def relaxation_time(self) -> float:
        return max(map(self.relaxation_in, self.likely))

    @property
    def escapes(self) -> bool:
        """Whether trajectories can reach an end of the grid."""
        return False

    def trapped(self, time: float) -> bool:
        """Whether a cold start stays too cold for this `time`, as inside a hot limit cycle."""
        return False

    @property
    def spurious_heat(self) -> float:
        """⟨p²/m⟩ less its quantum value, or NaN if that is not known."""
        return np.nan

    @property
    def spurious_heat_error(self) -> float:
        """Its uncertainty, where it holds all that classical nuclei get wrong."""
        return np.nan

    @property
    def noise_correction(self) -> float:
        """The factor on the noise that removes the `spurious_heat`, or 1."""
        return 1.0

    def mixing(self) -> float:
        """A bound on the relative bias if the modes' exchange of energy is slowed by any factor."""
        return 0.0

    def _bare(self, x: FloatArray) -> FloatArray:
        """The bare potential above its minimum, at positions (..., mode)."""
        bare = Spline(self.point["potential"], self.point.grid, self.surface.boundaries, calm=True)
        lowest = bare(self.point["equilibrium_position"])
        return bare(x) - (lowest if np.isfinite(lowest) else self.point["potential"].min())

    def _equilibrium(self, temperatures: Array, frequencies: Array) -> FloatArray | None:
        """Boltzmann's weights, if the noise's `temperatures` D̃/2γ̃ are those of equilibrium.

        Quantum noise alone would weigh the wells as if the zero-point energy were heat.
        """
        if not self._unbiased:
            return None
        temperatures = temperatures / self.point.arrays.get("noise_correction", 1.0)
        classical, quantum = (
            np.abs(temperatures / each - 1).max()
            for each in (self.kT, quantum_energy(frequencies, self.kT))
        )
        if not min(classical, quantum) < 0.1:
            return None
        self._quantum = quantum < classical
        return self.surface.boltzmann(self.kT, self._quantum)


def quantiles(weight: FloatArray, shares: FloatArray) -> Array:
    """The indices at which the sum of the `weight` reaches these `shares` of its total."""
    total = np.cumsum(weight)
    return np.searchsorted(total, shares * total[-1]).clip(max=len(total) - 1)

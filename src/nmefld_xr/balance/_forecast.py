"""What a run will settle to, in which wells and how fast, without trajectories. NumPy only."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import logsumexp, ndtri

from nmefld_xr.balance._basins import Surface, quantum_energy
from nmefld_xr.balance._linear import Vibration
from nmefld_xr.balance._orbits import States, Tree
from nmefld_xr.core import Point, Spline
from nmefld_xr.schema import Array, FloatArray

#: A well with less probability than this is left out of times and biases.
RARE = 1e-4
#: The relative uncertainty of an exponent that comes from fitted friction and noise.
_EXPONENT = 0.005
#: The share of spurious heat from which it is removed.
_SPURIOUS = 0.02
#: In e·eV/ħ. A bias of a microvolt drives more through a resonance.
_NO_CURRENT = 1e-7
_PRIMES = (2, 3, 5, 7, 11, 13, 17, 19)
_MOST_WELLS, _POSITIONS = 32, 256


class Forecast(ABC):
    """The stationary state of one sweep point of an embedding.

    With `thermal`, the noise is known to be that of one temperature. Otherwise the current tells.
    """

    def __init__(self, surface: Surface, thermal: bool) -> None:
        self.surface, self.point = surface, surface.point
        self.mass, self.kT = self.point["mode_mass"], float(self.point["thermal_energy"])
        self.wells = range(len(surface.bottoms))
        still = "current" in self.point and np.abs(self.point["current"]).max() < _NO_CURRENT
        self._unbiased = (thermal or still) and self.kT > 0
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

    @property
    def trapped(self) -> bool:
        """Whether a cold start stays in a well of the energy, such as one inside a limit cycle."""
        return False

    @property
    def spurious_heat(self) -> float:
        """⟨p²/m⟩ less its quantum value, which is known in equilibrium with quantum noise."""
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


class OneMode(Forecast):
    """From the diffusion in energy on the true orbits."""

    accuracy = 0.02

    def __init__(self, surface: Surface, thermal: bool) -> None:
        super().__init__(surface, thermal)
        self.tree = tree = Tree(surface)
        self._own = [tree.states.well == well for well in self.wells]
        leaves = [tree.chain(well)[0] for well in self.wells]
        temperatures = np.array([leaf.variance[0] / (2 * leaf.loss[0]) for leaf in leaves])
        self._boltzmann = self._equilibrium(temperatures, surface.frequencies[:, 0])
        self._at_rest = temperatures
        self._logs = np.array([logsumexp(tree.states.log_weight[own]) for own in self._own])
        self._within = np.exp(tree.states.log_weight - self._logs[tree.states.well])

    @cached_property
    def weights(self) -> FloatArray:
        return _normalised(self._logs) if self._boltzmann is None else self._boltzmann

    @property
    def states(self) -> States:
        return self.tree.states

    def _mean(self, values: FloatArray) -> Array:
        return np.bincount(self.states.well, self._within * values)

    @cached_property
    def well_excitation(self) -> FloatArray:
        energy = self.states.kinetic + self._bare(self.states.x[:, None])
        return self._mean(energy)[:, None] / self.point["mode_frequency"]

    def rival_weights(self) -> list[FloatArray]:
        if self._boltzmann is not None or len(self.wells) == 1:
            return []
        rivals = [self._logs + [self.tree.strong_damping_shift(well) for well in self.wells]]
        for well in self.wells:
            depth = sum(b.exponent[-1] - b.exponent[0] for b in self.tree.chain(well)[:-1])
            rivals.append(self._logs + _EXPONENT * depth * (np.array(self.wells) == well))
        return [_normalised(each) for each in rivals]

    def positions(self, well: int) -> FloatArray:
        """Weighted with the kinetic energy, as the friction's work is."""
        own = self._own[well]
        x, weight = self.states.x[own], (self._within * self.states.kinetic)[own]
        order = x.argsort()
        return x[order][_quantiles(weight[order], _midpoints(_POSITIONS))][:, None]

    def vibration(self, well: int) -> Vibration:
        leaf, temperature = self.tree.chain(well)[0], 2 * self._mean(self.states.kinetic)[well]
        period = np.interp(leaf.energy[0] + temperature, leaf.energy[:-1], leaf.period[:-1])
        stiffness = (self.mass * (2 * np.pi / period) ** 2)[None]
        return Vibration.of(self.point, stiffness, self.positions(well)).at_temperature(temperature)

    def relaxation_in(self, well: int) -> float:
        """That of weak damping, plus the time γ/mω² of creeping."""
        time = self.tree.diffusion(well).first_well.relaxation_time
        vibration = self.vibrations[self.likely.index(well)]
        return time + float(self.mass[0] / vibration.stiffness[0, 0] / time)

    def stay_in(self, well: int, scale: float) -> float:
        """The time to gain the barrier's energy, plus that of transition state theory."""
        if len(self.wells) == 1:
            return np.inf
        leaf = self.tree.diffusion(well, 1)
        with np.errstate(over="ignore", divide="ignore"):
            climb = leaf.passage_time(len(leaf.energy) - 1) / scale
            flux = leaf.density[-1] * leaf.mean(leaf.energy) / self.tree.chain(well)[0].period[-2]
            return float(climb + 1 / flux)

    @property
    def spurious_heat(self) -> float:
        if not self._quantum:
            return np.nan
        frequencies = [np.sqrt(each.stiffness[0, 0] / self.mass[0]) for each in self.vibrations]
        excess = 2 * self._mean(self.states.kinetic)[self.likely]
        return float(
            self.weights[self.likely] @ (excess - quantum_energy(np.array(frequencies), self.kT))
        )

    @property
    def noise_correction(self) -> float:
        """Only for heat that arises on the orbits. An error at rest is the fit's, or is meant."""
        main = int(self.weights.argmax())
        right = quantum_energy(self.surface.frequencies[main, 0], self.kT)
        excess = self.spurious_heat / (2 * self.weights @ self._mean(self.states.kinetic))
        intact = abs(self._at_rest[main] / right - 1) < _SPURIOUS
        return float(1 - excess) if intact and _SPURIOUS < excess < 10 * _SPURIOUS else 1.0

    @property
    def trapped(self) -> bool:
        whole = self.tree.diffusion(max(self.cold_well, 0))
        first = whole.first_well
        return whole.mean(whole.energy) > (1 + self.accuracy) * first.mean(first.energy)

    @property
    def probability(self) -> FloatArray:
        """Of each of the `states`."""
        return self._within * self.weights[self.states.well]

    @property
    def at_rim(self) -> float:
        """The probability of the energies from about where an orbit leaves the grid."""
        energy, rim = self.states.energy, self.tree.rim
        return float(self.probability[energy > 0.98 * rim + 0.02 * energy.min()].sum())

    @property
    def escapes(self) -> bool:
        return self.at_rim > 1e-10

    def sample(self, even: FloatArray, normal: FloatArray) -> tuple[FloatArray, FloatArray]:
        chosen = _quantiles(self.probability, even)
        momentum = np.sqrt(2 * self.mass * self.states.kinetic[chosen])
        return self.states.x[chosen, None], np.copysign(momentum, normal[:, 0])[:, None]


class SeveralModes(Forecast):
    """A Gaussian in each well, whose friction and noise are averaged over itself."""

    accuracy = 0.25

    def __init__(self, surface: Surface, thermal: bool) -> None:
        super().__init__(surface, thermal)
        modes = len(self.mass)
        self._normal = ndtri(np.outer(np.arange(_POSITIONS) + 0.5, np.sqrt(_PRIMES[:modes])) % 1)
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
        well, modes = _quantiles(self.weights, even), len(self.mass)
        parts = np.array(self._roots)[well] * normal.reshape(-1, 2, 1, modes)
        offset, velocity = parts.sum(axis=-1).swapaxes(0, 1)
        return self.surface.centres[well] + offset, self.mass * velocity


def _normalised(logs: FloatArray) -> FloatArray:
    return np.exp(logs - logsumexp(logs))


def _midpoints(count: int) -> FloatArray:
    return (np.arange(count) + 0.5) / count


def _quantiles(weight: FloatArray, shares: FloatArray) -> Array:
    total = np.cumsum(weight)
    return np.searchsorted(total, shares * total[-1]).clip(max=len(total) - 1)


def is_thermal(attrs: Mapping[Any, Any]) -> bool:
    """Whether a dataset's attributes say that its noise was made from one temperature."""
    return attrs.get("forces_noise") in ("quantum", "classical")


def surface_of(point: Point, boundaries: Sequence[str]) -> Surface:
    """The surface of `point`, without the dips that its thermal motion does not notice."""
    kT = np.nan_to_num(point.arrays.get("thermal_energy", 0.0))
    depth = max(kT, point["mode_frequency"].min() / 2) * (0.05 if len(boundaries) == 1 else 1)
    while len((surface := Surface(point, boundaries, depth)).bottoms) > _MOST_WELLS:
        depth *= 4
    return surface


def forecast(surface: Surface, thermal: bool) -> Forecast | None:
    """The forecast, or None if nothing is bound, damped and heated."""
    if not len(surface.bottoms):
        return None
    try:
        with np.errstate(divide="ignore", invalid="ignore"):
            found = (OneMode if len(surface.boundaries) == 1 else SeveralModes)(surface, thermal)
            usable = np.isfinite(found.excitation).all() and found.relaxation_time > 0
    except (FloatingPointError, ValueError):  # SciPy refuses the NaN of an unstable memory
        return None
    return found if usable else None

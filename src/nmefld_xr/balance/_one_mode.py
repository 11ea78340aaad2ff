"""The forecast for one mode, from the diffusion in energy. NumPy only."""

from functools import cached_property

import numpy as np
from scipy.special import logsumexp, softmax

from nmefld_xr.balance._forecast import POSITIONS, Forecast, quantiles
from nmefld_xr.balance._linear import Vibration
from nmefld_xr.balance.orbits import States, Surface, Tree, quantum_energy
from nmefld_xr.schema import Array, FloatArray

#: The relative uncertainty of an exponent that comes from fitted friction and noise.
_EXPONENT = 0.005
#: The share of spurious heat from which it is removed.
_SPURIOUS = 0.02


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
        return softmax(self._logs) if self._boltzmann is None else self._boltzmann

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
        return [softmax(each) for each in rivals]

    def positions(self, well: int) -> FloatArray:
        """Weighted with the kinetic energy, as the friction's work is."""
        own = self._own[well]
        x, weight = self.states.x[own], (self._within * self.states.kinetic)[own]
        order = x.argsort()
        return x[order][quantiles(weight[order], (np.arange(POSITIONS) + 0.5) / POSITIONS)][:, None]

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

    @cached_property
    def _fourth_order(self) -> bool:
        """Whether the embedding knows its quantum heat, which is that of the deepest well alone.

        Wells that the zero-point motion spans count as one. A friction added later makes it void.
        """
        known = np.isfinite(self.point.arrays.get("quantum_heat", np.nan))
        if not known or "markovian_friction" in self.point:
            return False
        centres = self.surface.centres[:, 0]
        distance = np.abs(centres[self.likely] - centres[self.tree.potential(centres).argmin()])
        return bool(distance.max() ** 2 * self.mass[0] * self.point["mode_frequency"][0] < 2)

    @property
    def spurious_heat_error(self) -> float:
        return float(self.point["quantum_heat_error"]) if self._fourth_order else np.nan

    @property
    def spurious_heat(self) -> float:
        """From the embedding, or else from the thermal energy in equilibrium."""
        if self._fourth_order:
            return 0.0 if "noise_correction" in self.point else float(self.point["quantum_heat"])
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
        if self._fourth_order:
            return float(self.point["quantum_noise_factor"])
        main = int(self.weights.argmax())
        right = quantum_energy(self.surface.frequencies[main, 0], self.kT)
        excess = self.spurious_heat / (2 * self.weights @ self._mean(self.states.kinetic))
        intact = abs(self._at_rest[main] / right - 1) < _SPURIOUS
        return float(1 - excess) if intact and _SPURIOUS < excess < 10 * _SPURIOUS else 1.0

    def trapped(self, time: float) -> bool:
        whole = self.tree.diffusion(max(self.cold_well, 0))
        first, mean = whole.first_well, whole.mean(whole.energy)
        if mean > (1 + self.accuracy) * first.mean(first.energy):
            return True
        return whole.passage_time(int(np.searchsorted(whole.energy, mean))) > time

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
        chosen = quantiles(self.probability, even)
        momentum = np.sqrt(2 * self.mass * self.states.kinetic[chosen])
        return self.states.x[chosen, None], np.copysign(momentum, normal[:, 0])[:, None]

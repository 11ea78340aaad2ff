"""What a method leaves out, estimated from tables where the trajectories went. NumPy only.

docs/verdict.md derives each estimate, and docs/validation/steady-states.md tests them.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nmefld_xr.analysis.verdict._visits import Visits
from nmefld_xr.balance import carries_no_current, quantum_energy
from nmefld_xr.core import Point
from nmefld_xr.schema import Array, FloatArray, Status

#: (vτ/ℓ)² beyond which the dropped term stops growing.
_SATURATION = 0.3
#: The error of path memory in the paper's junction, and its share of the dropped term.
_PATH, _PATH_SHARE = 0.01, 0.025
#: The largest dropped term on which that share and the harmonics below were measured.
_MEASURED = 0.6
#: Wide orbits excite harmonics, which multiply the step's bias by 1 + this × the dropped term.
_HARMONICS = 13.0
#: The error of a vibration's energy, per squared kick over squared momentum.
_KICKS = 0.5
#: The error under bias per curvature of the heating, fitted to the quantum solver.
_BY_CURVATURE = 0.3
#: A passage that is fast and has large kicks too branches. This fits published surface hopping.
_BRANCHING = 9.0
#: A fit that misses this share of the peak at any frequency spoils even a slow vibration.
_GROSS = 0.3


@dataclass(frozen=True)
class Run:
    """What an ensemble's attributes and coordinates say about how it was made."""

    method: str
    classical_noise: bool
    #: Whether the forces were given without any memory.
    memoryless: bool
    dt: float
    beads: int
    end: float
    boundaries: tuple[str, ...]


class Evidence:
    """One sweep point of an ensemble, with whichever of the optional tables it has."""

    def __init__(self, run: Run, point: Point) -> None:
        self.run, self.point = run, point
        self.frequency, self.kT = point["mode_frequency"], self.scale("thermal_energy")
        self._gauged = "peak_friction" in point and np.isfinite(point["peak_friction"]).all()
        #: Whether nothing is known of the memory that the method leaves out.
        self.blind = not run.memoryless and not (
            self._gauged and (run.method != "markovian" or "missed_friction" in point)
        )

    def scale(self, name: str) -> float:
        """A scale, or 0 if the ensemble has lost it."""
        return float(np.nan_to_num(self.point.arrays.get(name, 0.0)))

    @cached_property
    def states(self) -> tuple[FloatArray, FloatArray]:
        """x and p at the end, and at the start if that is given."""
        point = self.point
        sound = np.isin(
            point["status"], [Status.COMPLETED, Status.STOPPED_BELOW, Status.STOPPED_ABOVE]
        )
        ends = [end for end in ("initial", "final") if f"{end}_position" in point]
        x, p = (
            np.concatenate([point[f"{end}_{name}"][sound] for end in ends], dtype=float)
            for name in ("position", "momentum")
        )
        known = np.isfinite(x + p).all(axis=1)
        return x[known], p[known]

    @cached_property
    def visits(self) -> list[Visits]:
        """For each mode, or for none without tables."""
        x, p = self.states
        if not len(x) or not self.run.boundaries:
            return []
        return [Visits(self.point, self.run.boundaries, m, x, p) for m in range(x.shape[1])]

    @cached_property
    def temperature(self) -> FloatArray:
        """⟨p²/m⟩ of each mode."""
        if "kinetic_energy" in self.point:
            return 2 * self.point["kinetic_energy"]
        p = self.states[1]
        return np.sum(p**2, axis=0) / max(len(p), 1) / self.point["mode_mass"]

    def _each(self, name: str) -> FloatArray:
        return np.array([visits.mean(name) for visits in self.visits])

    def _dropped(self) -> FloatArray:
        """The friction that is in doubt because its memory spans a part of the path."""
        doubts = []
        for visits in self.visits:
            lag = visits["memory_lag"] ** 2 * visits.squared_speed
            doubts.append(visits.mean(visits["peak_friction"] * lag / (1 + lag / _SATURATION)))
        return np.array(doubts)

    def _curvature(self) -> FloatArray:
        """⟨|∂²(D̃ − 2Tγ̃)/∂x²|⟩, the curvature of the heating, which vanishes in equilibrium."""
        friction, noise = (self.point[f"vibration_{kind}"] for kind in ("friction", "noise"))
        heating = noise - 2 * self.temperature * friction
        return np.array([each.mean(np.abs(each.derivative(heating, 2))) for each in self.visits])

    def _two_quanta(self) -> FloatArray:
        """The heat that zero-point motion draws from the noise at 2Ω, where the friction varies.

        A real ground state has no two quanta to exchange. In equilibrium the heat is known.
        """
        if np.isfinite(known := self.point.arrays.get("spurious_heat", np.nan)):
            return np.abs(known) * np.ones(len(self.frequency))
        shares = []
        for visits in self.visits:
            friction = np.abs(visits["vibration_friction"])
            mean, slope = (
                visits.mean(friction),
                visits.derivative(self.point["vibration_friction"], 1),
            )
            shares.append(_ratio(visits.mean(_ratio(slope**2, 4 * friction + 0.4 * mean)), mean))
        share = np.array(shares) / (2 * self.point["mode_mass"] * self.frequency)
        warm = np.maximum(self.temperature - self.frequency / 2, self.kT)
        extra = quantum_energy(2 * self.frequency, warm) - quantum_energy(self.frequency, warm)
        return extra * share / (1 + share)

    def _fit(self, whole_band: bool) -> FloatArray:
        squares = np.zeros(len(self.frequency))
        for name in ("friction_vibration_error", "noise_vibration_error"):
            if name in self.point and self.visits:
                squares += self._each(name) ** 2
        for name in ("friction_error", "noise_error"):
            if name in self.point and self.visits:
                band = self._each(name)
                squares += np.where(whole_band | (band > _GROSS), band, 0) ** 2
        for name in ("path_error", "probe_error"):
            squares += np.nan_to_num(self.point.arrays.get(name, 0.0)) ** 2
        return np.sqrt(squares)

    def _truncation(self) -> FloatArray:
        known = "truncation_error" in self.point and self.visits
        return self._each("truncation_error") if known else np.zeros(len(self.frequency))

    @property
    def _zero_point(self) -> FloatArray:
        """What a quantum vibration holds in equilibrium beyond k_BT."""
        return np.nan_to_num(quantum_energy(self.frequency, self.kT) - self.kT)

    def _heated(self) -> FloatArray:
        """How far the state is from equilibrium, in which the memory does not matter."""
        distances = [self.temperature - self.kT - extra for extra in (0, self._zero_point)]
        return np.nan_to_num(np.abs(distances).min(axis=0), nan=np.inf)

    def _sensitive_energy(self) -> FloatArray:
        """The energy that an error of the interacting electrons' friction puts in doubt.

        In equilibrium only their mean force counts, which errs about ten times less. It stiffens
        the well, and displaces it.
        """
        temperature = self.temperature
        balanced = np.isfinite(self.point.arrays.get("spurious_heat", np.nan))
        thermal = np.minimum(
            temperature / 10 + (1 if balanced else 3) * self._heated(), temperature
        )
        energy = self.point.arrays.get("excitation", 0.0) * self.frequency
        return np.asarray(thermal + 0.2 * np.maximum(energy - temperature, 0))

    def _undercooled(self) -> FloatArray:
        """By how much ⟨p²/m⟩ is four errors or more below k_BT in equilibrium."""
        point = self.point
        if "kinetic_energy_error" not in point or not carries_no_current(point):
            return np.zeros(len(self.frequency))
        deficit = np.nan_to_num(self.kT - self.temperature)
        return np.where(deficit > 8 * point["kinetic_energy_error"], deficit, 0)

    def _unquantised(
        self, spread: FloatArray, noise: FloatArray, dropped: FloatArray
    ) -> Iterator[tuple[str, Array]]:
        """Rough errors of classical nuclei, for want of the quantum theory of fourth order."""
        mass, temperature = self.point["mode_mass"], self.temperature
        if np.isnan(self.point.arrays.get("spurious_heat", np.nan)):
            quantum = _BY_CURVATURE * spread * _ratio(self._curvature(), noise * mass)
            share = np.minimum(_ratio(quantum, temperature), dropped)
            yield "quantum", temperature * share / (1 + share)
        if not self.run.classical_noise and self.run.method != "markovian":
            yield "zero-point", self._two_quanta()
        yield "kicks", _KICKS * self._each("kick_variance") / mass

    def in_steady_state(self) -> Iterator[tuple[str, Array]]:
        """Each cause, with the error that it makes in each mode's energy."""
        run, temperature = self.run, self.temperature
        rate = self.scale("fastest_rate")
        if run.beads > 1:
            yield "beads", temperature * (self.frequency / self.kT / run.beads) ** 2 / 8
            yield "step", temperature * (run.dt * rate) ** 2 / 8
            return
        heated = self._heated()
        if self.blind or not self.visits or not self._gauged:
            dropped = 0.4 / (1 + 10 * self.frequency / heated) * (not run.memoryless)
            uncertain = dropped
        else:
            spread = np.array([visits.spread for visits in self.visits])
            noise = self._each("vibration_noise")
            dropped = spread * _ratio(2 * temperature * self._dropped(), noise)
            floor = 0.0 if run.method == "markovian" else 0.25
            uncertain = dropped * np.minimum(floor + 3 * _ratio(heated, temperature), 1)
            if np.isfinite(error := self.point.arrays.get("spurious_heat_error", np.nan)):
                yield "quantum", np.hypot([self.point["spurious_heat"]], error)
                uncertain = 0 * uncertain
            else:
                yield from self._unquantised(spread, noise, dropped)
            if "missed_friction" in self.point:
                used = np.maximum(noise - self._each("missed_noise"), 1e-6 * noise)
                damped = 1 + _ratio(2 * temperature * self._each("missed_friction"), used)
                # A narrow distribution of energies, as on a limit cycle, is harder to move.
                spread = np.minimum(1.5 * spread, 1)
                change = spread * np.abs(_ratio(noise, used) - damped) * (noise > 0)
                yield "markovian", temperature * change / np.maximum(damped, 1 - 0.7 * spread)
        if run.method == "path":
            yield "noise", temperature * (_PATH + _PATH_SHARE * np.minimum(uncertain, _MEASURED))
        else:
            yield "dropped", temperature * (uncertain + _PATH * (not run.memoryless))
        yield "noise" if run.method == "path" else "dropped", self._undercooled()
        if run.classical_noise:
            yield "classical", self._zero_point
        elif run.method == "markovian" and self.blind:
            yield "markovian", self._zero_point
        yield "fit", temperature * self._fit(whole_band=False)
        yield "electrons", self._sensitive_energy() * self._truncation()
        squared = np.maximum(
            rate**2, self.frequency**2 * (1 + _HARMONICS * np.minimum(dropped, _MEASURED))
        )
        yield "step", temperature * run.dt**2 * squared / 8

    def in_friction(self, vibrating: bool) -> Iterator[tuple[str, float]]:
        """Each cause, with the relative error that it makes in the energy lost to the electrons.

        A vibration feels the friction at Ω, and a passage that of any frequency.
        """
        run = self.run
        yield "step", (run.dt * self.scale("fastest_rate")) ** 2 / 8
        yield "fit", float(self._fit(whole_band=not vibrating).max())
        yield "electrons", float(self._truncation().max())
        if not self.visits or not self._gauged:
            return
        name = "vibration_friction" if vibrating else "peak_friction"
        felt = np.array([visits.mean(np.abs(visits[name])) for visits in self.visits])
        # A passage loses its energy through all modes together.
        power = np.array([each.mean(each.squared_speed) for each in self.visits])

        def relative(missed: Sequence[float] | FloatArray) -> float:
            if vibrating:
                return float(_ratio(np.abs(missed), felt).max())
            return float(_ratio(power @ np.abs(missed), power @ felt))

        kicks, crossed = [], []
        for visits, friction in zip(self.visits, felt, strict=True):
            peak = visits["peak_friction"]
            momentum = visits.mean(peak * visits.squared_speed) * visits.mass**2
            kicks.append(friction * _ratio(visits.mean(peak * visits["kick_variance"]), momentum))
            change = (
                visits.derivative(self.point["peak_friction"], 1) ** 2
                * visits.squared_speed
                * run.dt**2
                / 12
            )
            crossed.append(min(visits.mean(_ratio(change, peak + 0.1 * peak.max())), friction))
        coarse, fast = relative(kicks), relative(self._dropped())
        yield "kicks", coarse + _BRANCHING * np.sqrt(coarse * fast)
        yield "step", relative(crossed)
        if run.method != "path":
            yield "dropped", fast / 2
        if "missed_friction" in self.point:
            yield "markovian", relative(self._each("missed_friction"))

    def in_rate(self) -> Iterator[tuple[str, float]]:
        """The relative error of an escape rate from how the noise treats the zero-point energy."""
        if self.run.beads > 1 or not self.kT > 0 or not np.all(self.frequency > 0):
            return
        half = np.minimum(self.frequency / (2 * self.kT), 50)
        if self.run.classical_noise or self.run.method == "markovian":
            yield "classical", float(np.max(np.sinh(half) / half - 1))
        elif (rate := float(self.point["escape_rate"])) > 0:
            folds = max(np.log(self.frequency.max() / (2 * np.pi * rate)), 1)
            yield (
                "leak",
                float(np.expm1(min(folds * np.max(_ratio(self._zero_point, self._well())), 20))),
            )

    def _well(self) -> FloatArray:
        """The temperature of the noise in the well, or else the lowest that it can have."""
        lowest = self.kT + self._zero_point
        if not self.visits or not self._gauged:
            return lowest
        local = _ratio(self._each("vibration_noise"), 2 * self._each("vibration_friction"))
        return np.where(local > 0, np.maximum(local, lowest), np.inf)


def _ratio(above: Array | float, below: Array | float) -> Array:
    """above / below, and 0 where there is nothing below."""
    return np.asarray(above / np.where(np.greater(below, 0), below, np.inf))

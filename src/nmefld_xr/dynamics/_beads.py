"""The argument `beads`: its checks, and the chunks of a run of ring polymers."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from nmefld_xr.core import Point, Spline
from nmefld_xr.dynamics._polymer import Polymer
from nmefld_xr.dynamics._segment import Segment
from nmefld_xr.dynamics._state import State, checkpoint_words
from nmefld_xr.dynamics.kernel import STATUS, STOP_MODE, Arrays, Streams
from nmefld_xr.dynamics.start import Bounds, Launch
from nmefld_xr.dynamics.tables import potential_shares, ring_table
from nmefld_xr.embedding.thermal import MOST_SECTIONS, Equilibrium
from nmefld_xr.errors import InputError, check_count, warn
from nmefld_xr.schema import INELASTIC, Array

MOST_BEADS = 512
#: The relative error that ``"auto"`` leaves in a harmonic mode's energy, (Ω/k_BT)²/8N².
_ENERGY_ERROR = 0.004
_ELECTRONIC = ("current", "population")
_QUANTUM_STARTS = ("wigner", "thermal-wigner", "auto", "stationary")


def check_beads(beads: Any) -> int | None:
    """Return the number of beads, or None for ``"auto"``."""
    if isinstance(beads, str):
        if beads != "auto":
            raise InputError(f"beads must be a whole number or 'auto', not {beads!r}.")
        return None
    if check_count("beads", beads) > MOST_BEADS:
        raise InputError(f"beads must be at most {MOST_BEADS}, not {beads}.")
    return int(beads)


def ring_inputs(equilibrium: Equilibrium) -> list[str]:
    """What `ring_table` reads besides the variables of one bead's table."""
    return ["mode_frequency", "equilibrium_position", *equilibrium.inputs]


def _enough_beads(embedding: xr.Dataset) -> int:
    quanta = embedding["mode_frequency"].fillna(0) / embedding["thermal_energy"]
    count = float(quanta.max()) / math.sqrt(8 * _ENERGY_ERROR)
    if count > MOST_BEADS:
        raise InputError(
            f"beads='auto' would need {count:.0f} beads at this temperature, and the limit is "
            f"{MOST_BEADS}. Raise the temperature, or give a number."
        )
    return 4 * math.ceil(count / 4) if count > 2 else 2


@dataclass(frozen=True)
class Rings:
    """What a run with more than one bead does differently."""

    beads: int
    equilibrium: Equilibrium
    electronic: list[str]

    @classmethod
    def of(cls, beads: Any, embedding: xr.Dataset, record_force: bool) -> "Rings | None":
        if (count := check_beads(beads)) == 1:
            return None
        if record_force:
            raise InputError("record_force needs one bead: each bead has a force of its own.")
        equilibrium = Equilibrium.of(embedding, f"beads={beads!r}")
        electronic = [name for name in _ELECTRONIC if name in embedding]
        return cls(count or _enough_beads(embedding), equilibrium, electronic)

    @property
    def inputs(self) -> list[str]:
        return ring_inputs(self.equilibrium) + self.electronic

    @staticmethod
    def initial(initial: Any) -> Any:
        """The centroid's start. The zero-point energy is in the ring, and must not count twice."""
        quantum = isinstance(initial, str) and initial in _QUANTUM_STARTS
        return "thermal" if quantum else initial

    @property
    def sampled(self) -> list[str]:
        estimators = ("kinetic_energy", "potential_energy", *self.electronic)
        return ["position", "momentum", *(f"sampled_{name}" for name in estimators)]

    def segment(self, stride: int, bounds: Bounds, double: bool) -> "RingSegment":
        modes = len(bounds.stops)
        states = 2 * (self.beads + MOST_SECTIONS[0] + (self.beads - 1) * MOST_SECTIONS[1])
        return RingSegment(stride, bounds, False, checkpoint_words(modes, modes * states, double))

    def table(self, dt: float, double: bool, boundaries: tuple[str, ...], point: Point) -> "_Ring":
        tables = {"potential_energy": potential_shares(point, boundaries)}
        tables |= {name: point[name] for name in self.electronic}
        observed = {
            name: Spline(table, point.grid, boundaries, calm=name == "potential_energy")
            for name, table in tables.items()
        }
        table = ring_table(point, boundaries, self.equilibrium, double=double, observed=observed)
        polymer = Polymer.in_bath(table, self.beads, dt)
        if polymer.error > 3:
            warn(f"The beads' bath{point.where} misses its tolerance {polymer.error:.0f}-fold.")
        widths = {name: table.shape[-1] for name, table in tables.items()}
        return _Ring(polymer, widths)

    def finished(self, ensemble: xr.Dataset) -> xr.Dataset:
        """The ensemble without the tables that would be read at the centroid alone."""
        stale = [*_ELECTRONIC, *(f"{name}_response" for name in _ELECTRONIC), *INELASTIC]
        return ensemble.drop_vars(stale, errors="ignore").assign_attrs(ensemble_beads=self.beads)


@dataclass(frozen=True)
class _Ring:
    """One sweep point's polymer. `widths` counts the columns of each observed table."""

    polymer: Polymer
    widths: dict[str, int]


@dataclass(frozen=True)
class RingSegment(Segment):
    """A checkpoint holds the centroid where that of one bead holds the bead."""

    def start(self, ring: Any, launch: Launch, trajectories: Array) -> State:
        """Each ring starts in equilibrium around its centroid, and a thermal one as a whole."""
        table, streams, point = ring.polymer.table, Streams(launch.key, trajectories), launch.point
        if "beam_level" in point.parameters:  # the ring holds some of the vibration's quanta
            half = table.frequencies.max() / (2 * table.kT)
            level = point.parameters["beam_level"] - (1 / np.tanh(half) - 1 / half) / 2
            point = replace(point, parameters=point.parameters | {"beam_level": level})
        x, p = replace(launch, point=point).draw(table, streams)
        placed = "initial_position" in point or "beam_energy" in point.parameters
        sampler = Polymer.sampler(table, ring.polymer.beads, range(len(table.mass) * placed))
        rings = sampler.sampled(x, streams)
        x = rings.phase[:, : len(table.mass)]
        state = ring.polymer.with_bath(rings, x, p, streams)
        state.words[:, STATUS], state.words[:, STOP_MODE] = self.bounds.classify(table.lattice, x)
        return state

    def resume(self, ring: Any, checkpoint: Array) -> State:
        table = ring.polymer.table
        state = State.of_checkpoint(checkpoint, len(table.mass), table.rows.dtype.type)
        return replace(state, auxiliary=state.auxiliary[:, : ring.polymer.rows])

    def run(self, ring: Any, launch: Launch, state: State, indices: range) -> Arrays:
        """The kinetic energy is the centroid's own plus the virial −½ Σ x_n f_n of the ring."""
        polymer, mass = ring.polymer, ring.polymer.table.mass
        final, samples = polymer.run(state, indices, self.stride, self.bounds, measure=True)
        times = np.array(indices) * self.stride * polymer.dt
        samples[(final.words[:, [STATUS]] != 0) & (times >= final.phase[:, -1:])] = np.nan
        edges = np.cumsum([len(mass)] * 4 + list(ring.widths.values()))
        x, p, _, virial, *sums = np.split(samples, edges, axis=-1)
        result = {
            "position": x,
            "momentum": p,
            "sampled_kinetic_energy": (p**2 / mass - virial) / 2,
        }
        result |= {
            f"sampled_{name}": s / polymer.beads for name, s in zip(ring.widths, sums, strict=False)
        }
        result = {name: np.ascontiguousarray(each, samples.dtype) for name, each in result.items()}
        return result | {"checkpoint": final.checkpoint(self.checkpoint_words)[:, None]}

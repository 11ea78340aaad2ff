"""Initial positions and momenta. NumPy only."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline

from nmefld_xr.balance import quantum_energy
from nmefld_xr.core import Point
from nmefld_xr.dynamics.kernel import Streams, point_key
from nmefld_xr.dynamics.start._action import Well
from nmefld_xr.dynamics.start._thermal import BareWell
from nmefld_xr.dynamics.tables import Table
from nmefld_xr.models import along
from nmefld_xr.schema import FloatArray

Phase = tuple[FloatArray, FloatArray]
Sampler = Callable[[Point, Table, Streams], Phase]

DISTRIBUTIONS = ("wigner", "thermal", "thermal-wigner")
#: The root mean square of the anharmonic potential, over k_BT, up to which a well is harmonic.
_ANHARMONIC = 0.5


@dataclass(frozen=True)
class Launch:
    """How the trajectories of one sweep point start."""

    sampler: Sampler
    seed: int
    point: Point
    #: A parameter whose values all share their random numbers.
    common: str | None = None

    @property
    def key(self) -> bytes:
        own = {name: each for name, each in self.point.parameters.items() if name != self.common}
        return point_key(self.seed, own)

    @property
    def rest(self) -> FloatArray:
        return self.point["equilibrium_position"]

    def draw(self, table: Table, streams: Streams) -> Phase:
        """Positions and momenta, as (trajectory, mode)."""
        return self.sampler(self.point, table, streams)


@dataclass(frozen=True)
class InTheWell:
    """A Gaussian in the bare well, unless the well is so far from harmonic that it would be wrong.

    The classical state is then Boltzmann's. A quantum one is the Gaussian of the frequency that
    agrees with the mean curvature under it. `boundaries` is empty without a grid.
    """

    name: str
    boundaries: tuple[str, ...]

    def _energy(self, kT: float, frequency: Any) -> Any:
        if self.name == "thermal":
            return np.full(np.shape(frequency), kT)
        return frequency / 2 if self.name == "wigner" else quantum_energy(frequency, kT)

    def __call__(self, point: Point, _: Table, streams: Streams) -> Phase:
        mass, frequency = point["mode_mass"], point["mode_frequency"].copy()
        energy_at = partial(self._energy, float(point["thermal_energy"]))
        x, p = (streams.normal(name, len(mass)) for name in ("position", "momentum"))
        energy = energy_at(frequency)
        if self.boundaries and np.all(energy > 0):
            well = BareWell(point, self.boundaries)
            misses = np.array([well.anharmonicity(*each) for each in enumerate(energy)])
            if self.name == "thermal" and misses.max() > _ANHARMONIC:
                return well.boltzmann(energy[0], streams), p * np.sqrt(energy * mass)
            for mode in np.flatnonzero(misses > 2 * _ANHARMONIC):
                frequency[mode] = well.stiffened(int(mode), energy_at)
            energy = energy_at(frequency)
        position = point["equilibrium_position"] + x * np.sqrt(energy / mass) / frequency
        return position, p * np.sqrt(energy * mass)


def given(point: Point, _: Table, streams: Streams) -> Phase:
    """The user's own values."""
    chosen = streams.trajectories
    return point["initial_position"][chosen], point["initial_momentum"][chosen]


@dataclass(frozen=True)
class Incoming:
    """A beam along the mode with the index `mode`. Its energy and level are parameters."""

    mode: int
    position: float
    direction: int

    def __call__(self, point: Point, table: Table, streams: Streams) -> Phase:
        mass, start = table.mass, point["equilibrium_position"].copy()
        start[self.mode] = self.position
        phases = streams.uniform("phase", len(mass))
        x, p = np.tile(start, (len(phases), 1)), np.zeros(phases.shape)
        energy = point.parameters["beam_energy"]
        p[:, self.mode] = self.direction * np.sqrt(2 * mass[self.mode] * energy)
        for mode in set(range(len(mass))) - {self.mode}:
            level = point.parameters["beam_level"]
            well = _well(point, table, start, mode, level)
            x[:, mode], p[:, mode] = well.sample(level, phases[:, mode])
        return x, p


def _well(point: Point, table: Table, start: FloatArray, mode: int, level: int) -> Well:
    """The work of the mean force along `mode`, with the other modes held at `start`."""
    if point.grid:
        x = np.linspace(point.grid[mode][0], point.grid[mode][-1], 1025)
    else:
        amplitude = np.sqrt((2 * level + 1) / (table.mass[mode] * point["mode_frequency"][mode]))
        x = start[mode] + amplitude * np.linspace(-3, 3, 65)
    force = table.mean_force(along(start, mode, x))[:, mode]
    return Well(CubicSpline(x, -force).antiderivative(), x, start[mode], table.mass[mode])

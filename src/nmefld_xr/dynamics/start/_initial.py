"""Initial positions and momenta. NumPy only."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import CubicSpline

from nmefld_xr.core import Point
from nmefld_xr.dynamics.kernel import Streams, point_key
from nmefld_xr.dynamics.start._action import Well
from nmefld_xr.dynamics.tables import Table
from nmefld_xr.models import along
from nmefld_xr.schema import FloatArray

Phase = tuple[FloatArray, FloatArray]
Sampler = Callable[[Point, Table, Streams], Phase]


@dataclass(frozen=True)
class Launch:
    """How the trajectories of one sweep point start."""

    sampler: Sampler
    seed: int
    point: Point

    @property
    def key(self) -> bytes:
        return point_key(self.seed, self.point.parameters)

    @property
    def rest(self) -> FloatArray:
        return self.point["equilibrium_position"]

    def draw(self, table: Table, streams: Streams) -> Phase:
        """Positions and momenta, as (trajectory, mode)."""
        return self.sampler(self.point, table, streams)


def _gaussian(point: Point, streams: Streams, energy: FloatArray) -> Phase:
    """Each mode as a harmonic oscillator of the given mean energy."""
    mass, frequency = point["mode_mass"], point["mode_frequency"]
    x, p = (streams.normal(name, len(mass)) for name in ("position", "momentum"))
    position = point["equilibrium_position"] + x * np.sqrt(energy / mass) / frequency
    return position, p * np.sqrt(energy * mass)


def _ground_state(point: Point, _: Table, streams: Streams) -> Phase:
    return _gaussian(point, streams, point["mode_frequency"] / 2)


def _classical(point: Point, _: Table, streams: Streams) -> Phase:
    return _gaussian(point, streams, point["thermal_energy"])


def _quantum(point: Point, _: Table, streams: Streams) -> Phase:
    zero_point = point["mode_frequency"] / 2
    with np.errstate(divide="ignore"):
        return _gaussian(point, streams, zero_point / np.tanh(zero_point / point["thermal_energy"]))


DISTRIBUTIONS: dict[str, Sampler] = {
    "wigner": _ground_state,
    "thermal": _classical,
    "thermal-wigner": _quantum,
}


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

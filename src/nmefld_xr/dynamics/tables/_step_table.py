"""The coefficients of one step, laid out as rows that the integrator interpolates."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from nmefld_xr.dynamics.kernel import (
    COEFFICIENTS,
    FRICTION_SCHEMES,
    MAP_TILE,
    NOISE_SCHEMES,
    Arrays,
    Variant,
    as_reals,
    tile_of,
)
from nmefld_xr.dynamics.tables._lattice import Lattice
from nmefld_xr.errors import InputError
from nmefld_xr.schema import Array, FloatArray


def schemes_of(variables: Iterable[object]) -> tuple[str, str]:
    """Recognise the friction and the noise scheme by the names of an embedding's variables."""
    names = set(variables)
    friction = next(name for name, each in FRICTION_SCHEMES.items() if names >= set(each.variables))
    noises = [name for name, each in NOISE_SCHEMES.items() if names >= set(each.variables)]
    if len(noises) != 1 or (friction == "none" and "markovian_friction" not in names):
        raise InputError(
            "Expected an embedding from decompose, markovian, path_memory or on_the_fly, "
            "with its friction and exactly one kind of noise."
        )
    return friction, noises[0]


@dataclass(frozen=True)
class Method:
    """How an embedding is integrated: its two schemes, the step and the precision."""

    friction: str
    noise: str
    dt: float
    double: bool

    def prune(self, values: Arrays) -> Arrays:
        """The variables that the integrator reads, without unused poles and states."""
        kept = {name: values[name] for name in values.keys() & {"markovian_friction"}}
        friction, noise = FRICTION_SCHEMES[self.friction](), NOISE_SCHEMES[self.noise]
        return kept | friction.prune(values) | noise.prune(values)

    def tabulate(self, values: Arrays, mass: FloatArray, where: str) -> Arrays:
        """The coefficients of all but the conservative force. One node stands for a constant."""
        for name in ("friction_rate", "noise_rate", "filter_rate"):
            if name in values and not np.all(values[name].real > 0):
                raise InputError(
                    f"{name} needs a positive real part, also between grid points{where}."
                )
        coefficients, instant = FRICTION_SCHEMES[self.friction]().tabulate(values, self.dt, mass)
        instant = (instant + values.get("markovian_friction", 0)) * (self.dt / 2 / mass)
        growth = -np.linalg.eigvals(instant).real.min() if len(mass) > 1 else -instant.min()
        if growth > 0.25:
            raise InputError(
                f"dt = {self.dt:g} is too large for the negative friction{where}, which doubles "
                f"the momentum in about one step. Use dt < {self.dt * 0.05 / growth:.2g}."
            )
        damping = -np.linalg.solve(np.eye(len(mass)) + instant, instant)
        noise = NOISE_SCHEMES[self.noise].tabulate(values, self.dt)
        return coefficients | noise | {"damping": damping}


@dataclass(frozen=True)
class Columns:
    """Where each coefficient lies in a row. Those that do not vary follow the row's `pitch`."""

    first: dict[str, int]
    examples: Arrays
    constant: tuple[str, ...]
    pitch: int
    total: int
    #: The columns of any ``friction_map``, which come first, and the tiles of those after them.
    mapped: int
    tiles: int

    @classmethod
    def of(cls, coefficients: Arrays, constant: Iterable[str] = ()) -> "Columns":
        constant = tuple(constant)
        examples = {name: array[:1].copy() for name, array in coefficients.items()}
        names = sorted(examples, key=lambda name: name != "friction_map")
        widths = {name: as_reals(examples[name]).shape[1] for name in names}
        used = sum(width for name, width in widths.items() if name not in constant)
        tile, mapped = tile_of(coefficients["force"].shape[1]), widths.get("friction_map", 0)
        multiple = MAP_TILE if mapped else tile
        pitch = -(-used // multiple) * multiple
        first, ends = {}, {False: 0, True: pitch}
        for name, width in widths.items():
            first[name] = ends[name in constant]
            ends[name in constant] += width
        return cls(
            first, examples, constant, pitch, ends[True], mapped, -(-(used - mapped) // tile)
        )

    def _span(self, name: str) -> slice:
        return slice(self.first[name], self.first[name] + as_reals(self.examples[name]).shape[1])

    def pack(self, coefficients: Arrays) -> FloatArray:
        """The rows of the coefficients that vary."""
        rows = np.zeros((len(coefficients["force"]), self.pitch))
        for name in self.first.keys() - self.constant:
            rows[:, self._span(name)] = as_reals(coefficients[name])
        return rows

    def constants(self) -> FloatArray:
        """A whole row, in which only the constants are set."""
        row = np.zeros(self.total)
        for name in self.constant:
            row[self._span(name)] = as_reals(self.examples[name])[0]
        return row

    def unpack(self, rows: FloatArray) -> Arrays:
        """All coefficients, by name, from rows."""
        whole = np.tile(self.constants(), (len(rows), 1))
        whole[:, : self.pitch] = rows
        return {
            name: np.ascontiguousarray(whole[:, self._span(name)])
            .view(example.dtype)
            .reshape(len(rows), *example.shape[1:])
            for name, example in self.examples.items()
        }


@dataclass(frozen=True)
class Table(ABC):
    """All that the integrator needs to know of one sweep point's embedding."""

    method: Method
    mass: FloatArray
    lattice: Lattice
    columns: Columns
    friction_count: int
    noise_count: int

    @property
    def strides(self) -> Array:
        """The number of rows from one node to the next along each mode, if that is fixed."""
        return np.zeros(len(self.mass))

    @abstractmethod
    def rows_at(self, nodes: Array) -> Array:
        """The rows at node indices of shape (n, mode)."""

    @abstractmethod
    def mean_force(self, x: FloatArray) -> FloatArray:
        """The bare plus the adiabatic force at positions of shape (n, mode)."""

    def coefficients(self, x: FloatArray) -> Arrays:
        """The coefficients at positions of shape (n, mode)."""
        return self.columns.unpack(self.lattice.blend(x, self.rows_at))

    def variant(self, cached: bool, record_force: bool) -> Variant:
        method = self.method
        return Variant(
            modes=len(self.mass),
            friction=method.friction,
            noise=method.noise,
            states=self.friction_count if method.friction == "states" else 0,
            narrow=self.columns.pitch == tile_of(len(self.mass)),
            periodic=bool(self.lattice.periodic.any()),
            cached=cached,
            double=method.double,
            record_force=record_force,
            control="control" in self.columns.first,
            mapped=self.columns.mapped > 0,
        )

    def sizes(self) -> dict[str, int]:
        """The entries of `Work.sizes` that do not depend on the run, and a step's ``draws``."""
        modes, method = len(self.mass), self.method
        return {name: self.columns.first.get(name, 0) for name in COEFFICIENTS} | {
            "friction_count": self.friction_count,
            "friction_size": FRICTION_SCHEMES[method.friction]().size(self.friction_count, modes),
            "noise_count": self.noise_count,
            "noise_size": NOISE_SCHEMES[method.noise].size(self.noise_count, modes),
            "draws": NOISE_SCHEMES[method.noise].draws(self.noise_count, modes),
            "mapped": self.columns.mapped,
            "tiles": self.columns.tiles,
        }

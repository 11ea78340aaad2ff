"""One task: a chunk of trajectories through a chunk of time, one after another."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from ase import Atoms
from ase.constraints import FixAtoms

from nmefld_xr.atomistic.ensemble._bond import bond_potential
from nmefld_xr.atomistic.ensemble._copies import Snapshot
from nmefld_xr.atomistic.ensemble._drivers import Driver, driver_for, record_type
from nmefld_xr.atomistic.ensemble._exits import Exits
from nmefld_xr.atomistic.ensemble._placing import Placing
from nmefld_xr.atomistic.ensemble._temperatures import at_times
from nmefld_xr.atomistic.friction import TIME
from nmefld_xr.atomistic.motion import Thermostat, fixed_atoms, kinetic_energy
from nmefld_xr.core import Point, slices
from nmefld_xr.dynamics import Streams, point_key
from nmefld_xr.errors import InputError, warn
from nmefld_xr.schema import Array, FloatArray, Status

SAMPLED = ("position", "momentum", "sampled_potential", "dissipated_energy")
FINAL = (
    *("status", "final_time", "final_position", "final_momentum"),
    *("conservation_error", "able_to_leave", "leaving_molecule"),
)
#: The thermostat's rate times the equilibration's length. Of the first excess, e⁻⁸ remains.
_RELAXATIONS = 8.0

Temperatures = Callable[[int], FloatArray]


def _only_failures(records: Array, where: str) -> Iterator[tuple[Any, Any]]:
    """Each running record, and a context in which an error ends that trajectory alone."""
    errors: list[tuple[int, Exception]] = []

    @contextmanager
    def guarded(record: Any) -> Iterator[None]:
        try:
            yield
        except (InputError, MemoryError, Warning):
            raise
        except Exception as error:
            record["status"] = Status.FAILED
            errors.append((int(record["trajectory"]), error))

    for first, last in slices(0, len(records), 1):  # between which a cancelled task ends
        yield from ((each, guarded(each)) for each in records[first:last] if not each["status"])
    if errors:
        (first, error), more = errors[0], len(errors) - 1
        others = f" So did {more} more of its chunk." if more else ""
        warn(f"Trajectory {first}{where} failed with {type(error).__name__}: {error}{others}")


@dataclass(frozen=True)
class Course:
    """The `Segments` of a run. A launch is the sweep's `Point`, and `dt` is in ħ/eV."""

    atoms: Atoms
    snapshot: Snapshot
    placing: Placing
    exits: Exits
    seed: int
    dt: float
    stride: int
    memory_size: int

    @property
    def record(self) -> np.dtype[np.void]:
        return record_type(len(self.atoms), self.memory_size)

    @property
    def _block(self) -> int:
        """Steps draw their noise in blocks of this many, which no choice of chunks changes."""
        return int(np.clip(2**16 // len(self.atoms), 1, 500))

    @contextmanager
    def _opened(self) -> Iterator[tuple[Driver, Mapping[str, Any]]]:
        with self.snapshot.opened() as things:
            calculator = things["calculator"]
            calculator = calculator if hasattr(calculator, "get_forces") else calculator()
            yield driver_for(self.atoms, calculator, self.dt / TIME, things["friction"]), things

    def curve(self, pair: Array, height: float | None, _: Point) -> FloatArray:
        """The `bond_potential` of a diatomic."""
        with self._opened() as (driver, _things):
            return bond_potential(driver.potential, self.atoms, pair, height)

    def _temperatures(self, things: Mapping[str, Any], point: Point) -> Callable[..., FloatArray]:
        electrons, lattice = things["temperature"]
        electrons = point.parameters.get("kT", electrons)
        lattice = point.parameters.get("lattice_kT", electrons if lattice is None else lattice)
        return lambda t: np.column_stack([at_times(electrons, 0, t), at_times(lattice, 1, t)])

    def _steps(
        self, driver: Driver, record: Any, streams: Streams, purpose: str, kT: Temperatures
    ) -> Callable[[int, Exits], None]:
        """A function that takes the trajectory on to a step."""
        size = self._block
        noise: dict[int, FloatArray] = {}

        def advance(last: int, exits: Exits) -> None:
            while record["step"] < last and not record["status"]:
                block, first = divmod(int(record["step"]), size)
                if block not in noise:
                    noise.clear()
                    gaussians = streams.normal(
                        f"{purpose} {block}", size * 2 * driver.stepper.draws
                    )
                    noise[block] = gaussians.reshape(size, 2, driver.stepper.draws)
                part = slice(first, min(size, last - block * size))
                sampled = block * size + part.stop == last
                driver.advance(record, kT(block)[part], noise[block][part], exits, sampled)

        return advance

    def _equilibrate(self, calculator: Any, records: Array, point: Point, kT: float) -> None:
        """Draw the positions from Boltzmann's distribution, and then the momenta.

        Masses have no part in the first. All atoms get the largest, which allows a longer step.
        """
        assert self.placing.equilibration is not None
        atoms, masses, key = self.atoms.copy(), self.atoms.get_masses(), self._key(point)
        if self.placing.height is not None:
            atoms.set_constraint([*atoms.constraints, FixAtoms(self.placing.molecule)])
        free = ~fixed_atoms(atoms)
        if not kT or not free.any():
            return
        heavy, lightest = masses[free].max(), masses[~fixed_atoms(self.atoms)].min()
        dt = self.dt * np.sqrt(heavy / lightest)
        steps = round(self.placing.equilibration / dt)
        thermostat = Thermostat(free, _RELAXATIONS / max(steps, 1) / dt * TIME)
        weighted = atoms.copy()
        weighted.set_masses(np.full(len(atoms), heavy))
        driver = driver_for(weighted, calculator, dt / TIME, [thermostat])
        nowhere = self.exits._replace(low=-np.inf, high=np.inf)
        constant = np.full((self._block, 2), kT)
        warming = np.zeros(1, record_type(len(atoms), 0))[0]
        for record, guarded in _only_failures(records, point.where):
            streams = Streams(key, record["trajectory"][None])
            with guarded:
                warming["step"], warming["status"], warming["position"] = 0, 0, record["position"]
                warming["momentum"] = _maxwell(weighted, record["position"], kT, streams, "first")
                driver.load(warming)
                self._steps(driver, warming, streams, "warm", lambda _: constant)(steps, nowhere)
                record["position"], record["status"] = warming["position"], warming["status"]
                record["momentum"] = _maxwell(atoms, record["position"], kT, streams, "momenta")

    def _key(self, point: Point) -> bytes:
        return point_key(self.seed, point.parameters)

    def start(self, curve: FloatArray | None, point: Point, trajectories: Array) -> Array:
        """The records at t = 0."""
        records = np.zeros(len(trajectories), self.record)
        records["trajectory"], records["molecule"] = trajectories, -1
        records["position"] = self.placing.parked(self.atoms)
        streams = Streams(self._key(point), trajectories)
        with self._opened() as (driver, things):
            electrons, lattice = self._temperatures(things, point)(np.zeros(1))[0]
            if self.placing.equilibration is None:
                records["momentum"] = self.atoms.get_momenta()
            else:
                self._equilibrate(driver.atoms.calc, records, point, lattice)
            self.placing.launch(self.atoms, records, point.parameters, curve, streams)
            gaussians = streams.normal("memory", self.memory_size)
            for record, own in zip(records, gaussians, strict=True):
                driver.stepper.thermalise_memory(electrons, own)
                record["memory"] = driver.stepper.memory
        return records

    def resume(self, _: Any, checkpoint: Array) -> Array:
        """The records that the segment before left."""
        return np.array(checkpoint, order="C").view(self.record)[:, 0]

    def run(self, _: Any, point: Point, records: Array, indices: range) -> dict[str, Array]:
        """The samples with these indices, and the checkpoint at the last of them."""
        fields = dict(zip(SAMPLED, ("position", "momentum", "potential", "heat"), strict=True))
        samples = {
            name: np.full((len(records), len(indices), *self.record[own].shape), np.nan)
            for name, own in fields.items()
        }
        if not records["status"].all():
            with self._opened() as (driver, things):
                at, size = self._temperatures(things, point), self._block
                kT = cache(lambda block: at((block * size + np.arange(size) + 0.5) * self.dt))
                for record, guarded in _only_failures(records, point.where):
                    row = record["trajectory"] - records["trajectory"][0]
                    with guarded:
                        for column in self._sampled(driver, record, point, kT, indices):
                            for name, own in fields.items():
                                samples[name][row, column] = record[own]
        samples["momentum"] *= TIME
        return samples | {"checkpoint": records[:, None].view(np.uint32)[:, None]}

    def _sampled(
        self, driver: Driver, record: Any, point: Point, kT: Temperatures, indices: range
    ) -> Iterator[int]:
        """Take one trajectory through the segment, and pause at each of its samples."""
        streams = Streams(self._key(point), record["trajectory"][None])
        masses = driver.stepper.masses
        advance = self._steps(driver, record, streams, "noise", kT)
        driver.load(record)
        if not indices.start:
            record["energy"] = record["potential"] + kinetic_energy(record["momentum"], masses)
        record["able"] = record["error"] = 0
        for column, index in enumerate(indices):
            advance(index * self.stride, self.exits)
            if record["status"]:
                break
            yield column
        total = record["potential"] + kinetic_energy(record["momentum"], masses) + record["heat"]
        record["error"] = total - record["energy"]
        record["able"] = not record["status"] and self._able_to_leave(driver, record)

    def _able_to_leave(self, driver: Driver, record: Any) -> bool:
        """Whether a molecule's kinetic energy would take it straight up or down to an exit."""
        ends = [end for end in (self.exits.high, self.exits.low) if np.isfinite(end)]
        for molecule in self.exits.molecules if ends else ():
            masses, moved = driver.stepper.masses[molecule], record["position"].copy()
            moved[molecule, 2] += ends[0] - np.average(moved[molecule, 2], weights=masses)
            try:
                rise = driver.potential(moved) - record["potential"]
            except Exception:  # the trajectory itself never went there
                continue
            if kinetic_energy(record["momentum"][molecule], masses) > rise:
                return True
        return False

    def ends(self, checkpoint: Array, end: float) -> dict[str, Array]:
        """The `FINAL` variables."""
        records = self.resume(None, checkpoint)
        time = np.where(records["status"], records["step"] * self.dt, end)
        masses = self.atoms.get_masses()
        sides = {Status.STOPPED_BELOW: self.exits.low, Status.STOPPED_ABOVE: self.exits.high}
        molecules = self.exits.molecules
        for k in np.flatnonzero(records["molecule"] >= 0):  # it passed within its last step
            record, own = records[k], molecules[records["molecule"][k]]
            beyond = masses[own] @ (record["position"][own, 2] - sides[record["status"]])
            time[k] -= min(beyond / record["momentum"][own, 2].sum() * TIME, self.dt)
        error = np.where(records["status"] == Status.FAILED, np.nan, records["error"])
        values = (
            *(records["status"], time),
            *(records["position"], records["momentum"] * TIME),
            *(error, records["able"], records["molecule"]),
        )
        return dict(zip(FINAL, values, strict=True))


def _maxwell(
    atoms: Atoms, positions: FloatArray, kT: float, streams: Streams, purpose: str
) -> FloatArray:
    """Thermal momenta that obey the constraints at these positions."""
    atoms.positions = positions
    gaussians = streams.normal(purpose, positions.size).reshape(-1, 3)
    atoms.set_momenta(gaussians * np.sqrt(kT * atoms.get_masses())[:, None])
    return atoms.get_momenta()

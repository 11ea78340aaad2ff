"""What takes one trajectory through many steps: through ASE, or compiled for `HydrogenOnMetal`.

A trajectory is a record with the fields of `record_type`, in ASE's units, which a driver advances
in place. Both drivers are built from the same `kick`, `drift` and `damp`, and read the same noise.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from ase import Atoms
from ase.calculators.calculator import PropertyNotImplementedError
from ase.constraints import FixAtoms

from nmefld_xr.atomistic.emt import (
    HydrogenOnMetal,
    Medium,
    OwnFriction,
    evaluate,
    friction_coefficient,
    pair_lists,
)
from nmefld_xr.atomistic.ensemble._copies import calculators_in
from nmefld_xr.atomistic.ensemble._exits import Exits, passed
from nmefld_xr.atomistic.friction import Friction, damp
from nmefld_xr.atomistic.motion import Stepper, Thermostat, drift, kick, kinetic_energy
from nmefld_xr.core import compiled
from nmefld_xr.schema import Array, FloatArray, Status

_OVERFLOWED = int(Status.OVERFLOWED)


def record_type(atoms: int, memory: int) -> np.dtype[np.void]:
    """A trajectory's whole state. `energy` is the total at t = 0."""
    whole = [(name, "<i8") for name in ("trajectory", "step", "status", "molecule", "able")]
    real = [(name, "<f8") for name in ("potential", "heat", "energy", "error")]
    shapes = {"position": (atoms, 3), "momentum": (atoms, 3), "memory": (memory,)}
    return np.dtype([*whole, *real, *((name, "<f8", shape) for name, shape in shapes.items())])


class Driver:
    """For any calculator, friction and constraints."""

    def __init__(self, stepper: Stepper) -> None:
        self.stepper, self.atoms = stepper, stepper.atoms
        self._calculators = calculators_in(self.atoms.calc)

    def _forget(self) -> None:
        """A calculator's last digits depend on its past, as through a neighbour list.

        It starts afresh at every sample, so that a checkpoint there continues with the same bits.
        """
        for calculator in self._calculators:
            if hasattr(calculator, "reset"):
                calculator.reset()
            else:
                calculator.atoms, calculator.results = None, {}

    def _potential(self) -> float:
        try:
            return float(self.atoms.get_potential_energy())
        except PropertyNotImplementedError:  # forces are all that the motion needs
            return np.nan

    def potential(self, positions: FloatArray) -> float:
        """The energy of any geometry. `load` must follow before the next step."""
        self.atoms.positions = positions
        self._forget()
        return self._potential()

    def load(self, record: Any) -> None:
        """Take up a trajectory where its record is."""
        self.atoms.positions = record["position"]
        self.atoms.set_momenta(record["momentum"], apply_constraint=False)
        self._forget()
        self.stepper.evaluate()
        record["potential"] = self._potential()

    def advance(
        self, record: Any, kT: FloatArray, gaussians: FloatArray, exits: Exits, sampled: bool
    ) -> None:
        """Take a step for each row of `kT`, or fewer if the trajectory ends."""
        stepper = self.stepper
        positions, momenta = self.atoms.positions, self.atoms.arrays["momenta"]
        stepper.memory[:], stepper.heat = record["memory"], float(record["heat"])
        try:
            for step, (thermal, noise) in enumerate(zip(kT.tolist(), gaussians, strict=True), 1):
                record["step"] += 1
                stepper.move(thermal, noise[0])
                if sampled and step == len(kT):
                    self._forget()
                stepper.finish(thermal, noise[1])
                status, molecule = passed(exits, positions, momenta, stepper.masses)
                if status:
                    record["status"], record["molecule"] = status, molecule
                    break
            record["potential"] = self._potential()
        finally:
            record["position"], record["momentum"] = positions, momenta
            record["memory"], record["heat"] = stepper.memory, stepper.heat


class CompiledDriver(Driver):
    """For `HydrogenOnMetal` with its own friction or none. It holds the GIL only between calls."""

    def __init__(self, stepper: Stepper) -> None:
        super().__init__(stepper)
        atoms = stepper.atoms
        self._medium = Medium.of(atoms.calc.parameters["metal"], atoms)
        self._work = pair_lists(len(atoms)), np.empty((len(atoms), 3)), np.empty(len(atoms))
        hydrogen = lattice = np.empty(0, np.int64)
        coefficients = np.empty(0)
        for bath, chosen in zip(stepper.baths, stepper.chosen, strict=True):
            if isinstance(bath, Thermostat):
                lattice, coefficients = chosen, bath._coefficients(atoms, chosen)
            else:
                hydrogen = chosen
        self._baths = hydrogen, lattice, coefficients

    def potential(self, positions: FloatArray) -> float:
        lists, forces, densities = self._work
        return evaluate(self._medium, lists, positions, forces, densities)

    def load(self, record: Any) -> None:
        record["potential"] = self.potential(record["position"])

    def advance(
        self, record: Any, kT: FloatArray, gaussians: FloatArray, exits: Exits, sampled: bool
    ) -> None:
        stepper = self.stepper
        steps, record["status"], record["molecule"], record["potential"], record["heat"] = _fly(
            self._medium,
            *self._work,
            *(record["position"], record["momentum"], record["heat"]),
            *(stepper.masses, stepper.free, stepper.dt),
            *self._baths,
            *(kT, gaussians, exits),
        )
        record["step"] += steps


@compiled
def _fly(
    medium: Medium,
    lists: Any,
    forces: FloatArray,
    densities: FloatArray,
    positions: FloatArray,
    momenta: FloatArray,
    heat: float,
    masses: FloatArray,
    free: Array,
    dt: float,
    hydrogen: Array,
    lattice: Array,
    on_lattice: FloatArray,
    kT: FloatArray,
    gaussians: FloatArray,
    exits: Exits,
) -> tuple[int, int, int, float, float]:
    """The steps of `Stepper`. Returns their number, status, molecule, potential and heat."""
    on_hydrogen, potential = np.empty(len(hydrogen)), np.nan
    for step in range(len(kT)):
        for half in range(2):
            if half:
                kick(momenta, forces, free, dt / 2)
                drift(positions, momenta, masses, dt)
                potential = evaluate(medium, lists, positions, forces, densities)
                if not np.isfinite(potential):
                    return step + 1, _OVERFLOWED, -1, potential, heat
                kick(momenta, forces, free, dt / 2)
            if gaussians.shape[2]:
                for k in range(len(hydrogen)):
                    on_hydrogen[k] = friction_coefficient(densities[hydrogen[k]])
                noise = gaussians[step, half]
                rest = noise[3 * len(hydrogen) :]
                heat += kinetic_energy(momenta, masses)
                damp(momenta, masses, hydrogen, on_hydrogen, dt / 2, kT[step, 0], noise)
                damp(momenta, masses, lattice, on_lattice, dt / 2, kT[step, 1], rest)
                heat -= kinetic_energy(momenta, masses)
        status, molecule = passed(exits, positions, momenta, masses)
        if status:
            return step + 1, status, molecule, potential, heat
    return len(kT), 0, -1, potential, heat


def _is_compiled(stepper: Stepper) -> bool:
    """Whether the compiled driver takes the very steps of this stepper."""
    atoms = stepper.atoms
    own = [bath for bath in stepper.baths if not isinstance(bath, Thermostat)]
    return (
        type(atoms.calc) is HydrogenOnMetal
        and not stepper.constrained
        and all(type(constraint) is FixAtoms for constraint in atoms.constraints)
        and len(own) <= 1
        and all(isinstance(bath, OwnFriction) and bath._suits(atoms.calc) for bath in own)
        and len(np.unique(np.concatenate([[], *stepper.chosen]))) == sum(map(len, stepper.chosen))
    )


def driver_for(atoms: Atoms, calculator: Any, dt: float, baths: Sequence[Friction]) -> Driver:
    """The fastest driver for a copy of `atoms`. A thermostat comes last among the `baths`."""
    atoms = atoms.copy()
    atoms.calc = calculator
    stepper = Stepper(atoms, dt, baths)
    return (CompiledDriver if _is_compiled(stepper) else Driver)(stepper)

"""One step for atoms with any ASE calculator and constraints, in ASE's units.

The step is O(dt/2) B(dt/2) A(dt) B(dt/2) O(dt/2), and is of second order. B kicks, A drifts, and O
applies each bath's friction and noise with the atoms held. Friction is thus needed only where the
forces are, once a step, and without it the step is velocity Verlet.
"""

import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np
from ase import Atoms, units
from ase.constraints import FixAtoms, Hookean

from nmefld_xr.atomistic.friction import Flow, Friction, Isotropic
from nmefld_xr.atomistic.motion._parts import fixed_atoms
from nmefld_xr.atomistic.motion._two_temperature import TwoTemperatureModel
from nmefld_xr.core import compiled
from nmefld_xr.errors import InputError
from nmefld_xr.schema import Array, FloatArray

#: The default rate of the lattice's thermostat, near the phonons' own frequencies.
_LATTICE_RATE = 5 / (1000 * units.fs)


@compiled
def kick(momenta: FloatArray, forces: FloatArray, free: Array, time: float) -> None:
    """B, for the atoms that are `free`."""
    for atom in free:
        for axis in range(3):
            momenta[atom, axis] += time * forces[atom, axis]


@compiled
def drift(positions: FloatArray, momenta: FloatArray, masses: FloatArray, time: float) -> None:
    """A."""
    for atom in range(len(masses)):
        factor = time / masses[atom]
        for axis in range(3):
            positions[atom, axis] += factor * momenta[atom, axis]


@compiled
def kinetic_energy(momenta: FloatArray, masses: FloatArray) -> float:
    """That of all atoms."""
    total = 0.0
    for atom in range(len(masses)):
        x, y, z = momenta[atom, 0], momenta[atom, 1], momenta[atom, 2]
        total += (x * x + y * y + z * z) / masses[atom]
    return total / 2


class Thermostat(Isotropic):
    """A constant friction, through which the atoms of a mask feel the lattice's temperature."""

    def __init__(self, mask: Array, rate: float) -> None:
        self.mask, self.rate = mask, rate

    def _essence(self) -> Any:
        return self.mask, self.rate

    def _select(self, atoms: Atoms) -> Array:
        return np.flatnonzero(self.mask & ~fixed_atoms(atoms))

    def _coefficients(self, atoms: Atoms, chosen: Array) -> FloatArray:
        return self.rate * atoms.get_masses()[chosen]


def thermostat(
    atoms: Atoms, adsorbed: Array, rate: Any, wanted: bool, temperature: Any
) -> list[Friction]:
    """The slab's thermostat, if any. Without a slab, one that was asked for takes all atoms.

    With no `rate`, there is one if it is `wanted`, or if the `temperature` heats a slab as well.
    """
    slab = ~adsorbed & ~fixed_atoms(atoms)
    if rate is None:
        pulsed = isinstance(temperature, TwoTemperatureModel) and bool(slab.any())
        rate = _LATTICE_RATE * (wanted or pulsed)
    if not isinstance(rate, numbers.Real) or not 0 <= float(rate) < np.inf:
        raise InputError("lattice_friction must be one rate, finite and not negative.")
    return [Thermostat(slab if slab.any() else adsorbed, float(rate))] if rate else []


class Stepper:
    """Moves `atoms` in place. Half a step takes `draws` Gaussians.

    `memory` holds the baths' auxiliary variables, and `heat` sums the energy given to the baths.
    """

    def __init__(self, atoms: Atoms, dt: float, baths: Sequence[Friction]) -> None:
        self.atoms, self.dt, self.baths = atoms, float(dt), list(baths)
        self.masses, fixed = np.array(atoms.get_masses(), dtype=float), fixed_atoms(atoms)
        if not np.all(self.masses > 0):
            raise InputError(f"Atom {np.argmin(self.masses > 0)} has no mass.")
        self.free = np.flatnonzero(~fixed)
        self.chosen = [bath._select(atoms) for bath in baths]
        #: Whether the constraints need more than leaving some atoms alone.
        self.constrained = any(fixed[chosen].any() for chosen in self.chosen) or any(
            type(constraint) not in (FixAtoms, Hookean) for constraint in atoms.constraints
        )
        sizes = [bath._memory_size(len(c)) for bath, c in zip(baths, self.chosen, strict=True)]
        self.memory, self.heat = np.zeros(sum(sizes)), 0.0
        self._memories = [self.memory[part] for part in _slices(sizes)]
        draws = [3 * (len(chosen) + len(atoms) * self.constrained) for chosen in self.chosen]
        self.draws, self._noises = sum(draws), _slices(draws)
        self._on_lattice = [isinstance(bath, Thermostat) for bath in baths]
        self._forces = np.zeros((len(atoms), 3))
        self._flows: list[Flow] = []

    def thermalise_memory(self, kT: float, gaussians: FloatArray) -> None:
        """Draw the memory from equilibrium, with one Gaussian for each of its variables."""
        self.memory[:] = gaussians
        for bath, memory in zip(self.baths, self._memories, strict=True):
            memory[:] = bath._thermal_memory(kT, memory)

    def evaluate(self) -> None:
        """Compute the forces and the friction where the atoms are."""
        self._forces[:] = self.atoms.get_forces(md=True)
        if not np.isfinite(self._forces.sum()):
            raise FloatingPointError("The calculator's forces are not finite.")
        self._flows = [
            bath._flow(self.atoms, chosen, self.masses, self.dt / 2)
            for bath, chosen in zip(self.baths, self.chosen, strict=True)
        ]

    def _project(self, momenta: FloatArray) -> None:
        for constraint in self.atoms.constraints:
            if hasattr(constraint, "adjust_momenta"):
                constraint.adjust_momenta(self.atoms, momenta)

    def _relax(self, kT: Sequence[float], gaussians: FloatArray, order: int) -> None:
        """O. The second half takes the baths in reverse, which makes the step symmetric."""
        if not self._flows:
            return
        momenta = self.atoms.arrays["momenta"]
        self.heat += kinetic_energy(momenta, self.masses)
        for k in range(len(self._flows))[::order]:
            own, noise = float(kT[self._on_lattice[k]]), gaussians[self._noises[k]]
            if self.constrained:
                # Thermal momenta along the constraints complete Maxwell's distribution, which the
                # flow keeps. Without them, projecting would cool the atoms at first order in dt.
                extra = noise[: momenta.size].reshape(-1, 3) * np.sqrt(own * self.masses)[:, None]
                noise = noise[momenta.size :]
                momenta += extra
                self._project(extra)
                momenta -= extra
            self._flows[k](momenta, self._memories[k], own, noise)
            if self.constrained:
                self._project(momenta)
        self.heat -= kinetic_energy(momenta, self.masses)

    def move(self, kT: Sequence[float], gaussians: FloatArray) -> None:
        """The step up to its new positions. `kT` is that of the electrons and of the lattice."""
        self._relax(kT, gaussians, 1)
        atoms = self.atoms
        momenta = atoms.arrays["momenta"]
        kick(momenta, self._forces, self.free, self.dt / 2)
        if self.constrained:  # the first half of RATTLE
            before = atoms.get_positions()
            after = before.copy()
            drift(after, momenta, self.masses, self.dt)
            atoms.set_positions(after)
            momenta += (atoms.positions - after) * (self.masses[:, None] / self.dt)
        else:
            drift(atoms.positions, momenta, self.masses, self.dt)

    def finish(self, kT: Sequence[float], gaussians: FloatArray) -> None:
        """The rest of the step."""
        self.evaluate()
        momenta = self.atoms.arrays["momenta"]
        kick(momenta, self._forces, self.free, self.dt / 2)
        if self.constrained:
            self._project(momenta)
        self._relax(kT, gaussians, -1)


def _slices(sizes: Sequence[int]) -> list[slice]:
    return [slice(end - size, end) for size, end in zip(sizes, np.cumsum(sizes), strict=True)]

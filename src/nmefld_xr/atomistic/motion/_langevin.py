"""`ElectronicLangevin`: electronic friction as one of ASE's dynamics."""

import numbers
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from ase import Atoms, units
from ase.md.md import MolecularDynamics

from nmefld_xr.atomistic.friction import TIME, frictions_of
from nmefld_xr.atomistic.motion._parts import adsorbates
from nmefld_xr.atomistic.motion._stepper import Stepper, thermostat
from nmefld_xr.atomistic.motion._two_temperature import TwoTemperatureModel
from nmefld_xr.errors import InputError

Kelvin = float | Callable[[float], float] | TwoTemperatureModel


def _number(name: str, value: Any, meaning: str) -> float:
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    if not isinstance(value, numbers.Real) or not 0 <= float(value) < np.inf:
        raise InputError(f"{name} must be {meaning}, finite and not negative. It is {value!r}.")
    return float(value)


def _thermal_energy(name: str, temperature: Any, time: float) -> float:
    if type(temperature) in (int, float) and 0 <= temperature < np.inf:  # the usual case, quickly
        return units.kB * temperature
    if isinstance(temperature, TwoTemperatureModel):
        part = temperature.lattice if name.startswith("lattice") else temperature.electrons
        return part(time * TIME)
    kelvin = temperature(time) if callable(temperature) else temperature
    return units.kB * _number(name, kelvin, "a number of kelvins")


class ElectronicLangevin(MolecularDynamics):
    """Langevin dynamics with electronic friction, for any ASE calculator, in ASE's units.

    It runs, logs and takes observers and constraints like ASE's own dynamics. A step is of second
    order, and computes the forces and the friction once. Without friction it is velocity Verlet.

    Parameters
    ----------
    atoms
        With a calculator.
    timestep
        Such as ``0.1 * units.fs``.
    friction
        An `LDFA`, `TensorFriction` or `MemoryFriction`, a calculator's own ``friction``, a list of
        those, which add, or None. A memory starts in equilibrium, and is kept from one `run` to
        the next.
    temperature_K
        That of the electrons: a number, a function of ASE's time, or a `TwoTemperatureModel`, which
        also sets that of the lattice.
    lattice_temperature_K
        A number or a function of time. It acts on the slab's atoms through a Langevin thermostat.
        Without it or a `lattice_friction`, they follow Newton's equations.
    lattice_friction
        The rate of that thermostat, by default 5/ps. Alone, it holds the slab at `temperature_K`.
    rng
        A NumPy generator or a seed. By default `numpy.random` itself, as in ASE.
    **kwargs
        ``trajectory``, ``logfile``, ``loginterval`` and the like, for ASE's `MolecularDynamics`.

    Examples
    --------
    >>> from ase.calculators.lj import LennardJones
    >>> from nmefld_xr.atomistic import LDFA
    >>> atoms = Atoms("H", velocities=[[1.0, 0, 0]], calculator=LennardJones())
    >>> friction = LDFA(lambda atoms: 0.103, indices=[0])  # r_s = 2.5, where η/m = 4.68/ps
    >>> dynamics = ElectronicLangevin(atoms, units.fs, friction=friction, temperature_K=0)
    >>> _ = dynamics.run(100)
    >>> round(float(np.log(atoms.get_velocities()[0, 0])), 3)
    -0.468
    """

    def __init__(
        self,
        atoms: Atoms,
        timestep: float,
        friction: Any = None,
        temperature_K: Kelvin | None = None,
        *,
        lattice_temperature_K: Kelvin | None = None,
        lattice_friction: float | None = None,
        rng: Any = None,
        **kwargs: Any,
    ) -> None:
        if not _number("timestep", timestep, "a time in ASE's units, such as 0.1 * units.fs"):
            raise InputError("timestep must not be zero.")
        self._baths = frictions_of(friction)
        if temperature_K is None and (
            self._baths or (lattice_friction and lattice_temperature_K is None)
        ):
            raise InputError("Friction comes with noise, so give a temperature_K. It may be 0.")
        adsorbed, wanted = adsorbates(atoms, self._baths), lattice_temperature_K is not None
        self._baths += thermostat(atoms, adsorbed, lattice_friction, wanted, temperature_K)
        self._electrons = 0.0 if temperature_K is None else temperature_K
        self._lattice = lattice_temperature_K
        self.rng = np.random if rng is None else rng
        if isinstance(rng, numbers.Integral):
            self.rng = np.random.default_rng(int(rng))
        # Whatever is refused must be so before ASE empties the trajectory file.
        kT = self._thermal_energies(0.0)[0]
        self._stepper, self._setting = Stepper(atoms, timestep, self._baths), _setting(atoms)
        self._evaluated: tuple[bytes, Any] | None = None
        super().__init__(atoms, timestep, **kwargs)
        self._parallel = self.comm.size > 1
        self._stepper.thermalise_memory(kT, self._gaussians(len(self._stepper.memory)))

    def _thermal_energies(self, time: float) -> tuple[float, float]:
        lattice = self._electrons if self._lattice is None else self._lattice
        return (
            _thermal_energy("temperature_K", self._electrons, time),
            _thermal_energy("lattice_temperature_K", lattice, time),
        )

    def _gaussians(self, *shape: int) -> Any:
        gaussians = self.rng.standard_normal(size=shape)
        if self._parallel and gaussians.size:
            self.comm.broadcast(gaussians, 0)
        return gaussians

    def todict(self) -> dict[str, Any]:
        """The description that a trajectory file keeps."""
        kelvin = self._thermal_energies(self.get_time())[0] / units.kB
        names = [type(bath).__name__ for bath in self._baths]
        return super().todict() | {"temperature_K": kelvin, "friction": names}

    def irun(self, steps: int = 50) -> Iterator[bool]:
        """Run as a generator. The calculator may have been changed since the last run."""
        self._evaluated = None
        return super().irun(steps)

    def step(self, forces: Any = None) -> None:
        """Take one step, from wherever observers or the caller have left the atoms."""
        atoms, stepper = self.atoms, self._stepper
        if (setting := _setting(atoms)) != self._setting or self.dt != stepper.dt:
            before, stepper = stepper, Stepper(atoms, self.dt, self._baths)
            stepper.memory[:] = before.memory
            self._stepper, self._setting, self._evaluated = stepper, setting, None
        if self._evaluated != (atoms.positions.tobytes(), atoms.calc):
            atoms.set_momenta(atoms.get_momenta())
            stepper.evaluate()
        kT = self._thermal_energies(self.get_time() + self.dt / 2)
        gaussians = self._gaussians(2, stepper.draws)
        stepper.move(kT, gaussians[0])
        stepper.finish(kT, gaussians[1])
        self._evaluated = atoms.positions.tobytes(), atoms.calc


def _setting(atoms: Atoms) -> tuple[Any, ...]:
    """All that a `Stepper` takes as given."""
    arrays = atoms.numbers, atoms.arrays.get("masses", atoms.pbc), atoms.pbc, atoms.cell.array
    return *(array.tobytes() for array in arrays), *atoms.constraints

"""`HydrogenOnMetal`: effective-medium theory as an ASE calculator, with its own friction."""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
from ase import Atoms
from ase.calculators.calculator import CalculationFailed, Calculator, all_changes

from nmefld_xr.atomistic.emt._medium import (
    PARAMETERS,
    Medium,
    evaluate,
    friction_coefficient,
    pair_lists,
)
from nmefld_xr.atomistic.friction import Friction, Isotropic
from nmefld_xr.errors import InputError, check_choice
from nmefld_xr.schema import Array, FloatArray


class HydrogenOnMetal(Calculator):
    """H or D atoms on gold or platinum, in effective-medium theory with local-density friction.

    This is the model of Bünermann et al., Science 350, 1346 (2015) and Janke et al., J. Chem. Phys.
    143, 124708 (2015), with the parameters of their program md_tian2. It was made for single atoms
    that scatter, and does not describe H₂. Any cell will do. The zero of energy is the perfect
    crystal, whose lattice constant is 4.201 Å for Au and 4.029 Å for Pt. For D, set the mass
    of an H atom.

    Parameters
    ----------
    metal
        ``"Au"`` or ``"Pt"``.

    Examples
    --------
    >>> from ase.build import add_adsorbate, fcc111
    >>> atoms = fcc111("Au", (6, 6, 4), a=4.201, vacuum=10.0)
    >>> add_adsorbate(atoms, "H", 8.0)
    >>> atoms.calc = HydrogenOnMetal("Au")
    >>> round(atoms.get_potential_energy(), 1)
    19.0
    """

    implemented_properties: ClassVar = ["energy", "free_energy", "forces"]  # type: ignore[misc]
    discard_results_on_any_change = True

    def __init__(self, metal: str = "Au") -> None:
        super().__init__(metal=check_choice("metal", metal, PARAMETERS))
        self._medium: tuple[Medium, Any] | None = None
        self._densities = np.empty(0)

    @property
    def friction(self) -> Friction:
        """The model's own friction on every H atom, from a density that moves with the lattice."""
        return OwnFriction(self.parameters["metal"])

    def calculate(
        self,
        atoms: Atoms | None = None,
        properties: Sequence[str] = ("energy",),
        system_changes: Sequence[str] = all_changes,
    ) -> None:
        super().calculate(atoms, properties, system_changes)
        assert self.atoms is not None
        if self._medium is None or set(system_changes) - {"positions"}:
            self._medium = None  # stays so if the atoms are refused
            metal = check_choice("metal", self.parameters["metal"], PARAMETERS)
            self._medium = Medium.of(metal, self.atoms), pair_lists(len(self.atoms))
        positions = np.ascontiguousarray(self.atoms.positions)
        forces, self._densities = np.empty_like(positions), np.empty(len(positions))
        energy = evaluate(*self._medium, positions, forces, self._densities)
        if not np.isfinite(energy + forces.sum()):
            raise CalculationFailed("A position is not finite, or two atoms are in one place.")
        self.results = {"energy": energy, "free_energy": energy, "forces": forces}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_medium": None}


class OwnFriction(Isotropic):
    """The friction of `HydrogenOnMetal`. With another calculator, it computes its own density."""

    def __init__(self, metal: str) -> None:
        self._metal, self._spare = metal, HydrogenOnMetal(metal)

    def _essence(self) -> Any:
        return self._metal

    def _suits(self, calculator: Any) -> bool:
        """Whether the calculator's densities are those of this friction."""
        return type(calculator) is HydrogenOnMetal and calculator.parameters["metal"] == self._metal

    def _select(self, atoms: Atoms) -> Array:
        if 1 not in atoms.numbers:
            raise InputError("The friction of HydrogenOnMetal acts on H atoms, and there are none.")
        return np.flatnonzero(atoms.numbers == 1)

    def _coefficients(self, atoms: Atoms, chosen: Array) -> FloatArray:
        calculator = atoms.calc if self._suits(atoms.calc) else self._spare
        calculator.get_property("energy", atoms)  # brings its densities up to date
        return np.array([friction_coefficient(each) for each in calculator._densities[chosen]])

    def __reduce__(self) -> tuple[Any, ...]:
        return OwnFriction, (self._metal,)

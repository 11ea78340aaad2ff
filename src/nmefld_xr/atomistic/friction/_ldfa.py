"""The local density friction approximation."""

import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms, units
from ase.data import atomic_numbers
from scipy.interpolate import CubicSpline

from nmefld_xr.atomistic.friction._ase_units import TIME
from nmefld_xr.atomistic.friction._density import DensityGrid
from nmefld_xr.atomistic.friction._flows import Isotropic, per_atom
from nmefld_xr.core import compiled
from nmefld_xr.errors import InputError, check_choice, warn
from nmefld_xr.schema import Array, FloatArray

#: η in ħ/bohr² against r_s in bohr. From N. Gerrits, J. I. Juaristi and J. Meyer, Phys. Rev. B 102,
#: 155130 (2020), as tabulated in NQCD/CubeLDFAModel.jl (MIT licence, James Gardner and
#: contributors).
_PUBLISHED = {
    "H": {1.5: 0.311, 2.5: 0.208, 3.5: 0.127, 5.0: 0.06},
    "C": {1.5: 1.69, 2.0: 0.878, 2.5: 0.519, 3.5: 0.257, 5.0: 0.135},
    "N": {1.5: 1.785, 2.0: 0.831, 2.5: 0.447, 3.5: 0.194, 5.0: 0.095},
    "O": {1.5: 1.643, 2.0: 0.643, 2.5: 0.3, 3.5: 0.11, 5.0: 0.052},
}
#: The r_s at which, by convention, the friction has fallen to zero.
_EMPTY = 10.0
#: n r_s³, for n in 1/Å³ and r_s in bohr.
_SPHERE = 3 / (4 * np.pi * units.Bohr**3)


def _spline(symbol: str, table: Any) -> tuple[FloatArray, FloatArray]:
    """The knots and the cubics of η in ASE's units against r_s."""
    try:
        radii, values = np.array(sorted(({_EMPTY: 0.0} | dict(table)).items()), dtype=float).T
        if radii[0] <= 0 or radii[-1] > _EMPTY or values.min() < 0:
            raise ValueError
        spline = CubicSpline(radii, values / (units.Bohr**2 * TIME), bc_type="natural")
        return np.ascontiguousarray(radii), np.ascontiguousarray(spline.c)
    except (TypeError, ValueError):
        raise InputError(
            f"table[{symbol!r}] must map values of r_s below 10 bohr to frictions in ħ/bohr² that "
            f"are not negative, as in {_PUBLISHED['H']}."
        ) from None


@compiled
def _fill(
    coefficients: FloatArray,
    these: Array,
    density: FloatArray,
    knots: FloatArray,
    cubics: FloatArray,
) -> bool:
    """Set η for `these` atoms, and say whether a density is beyond the table.

    SciPy takes longer to call its spline than ASE does for a whole step.
    """
    beyond = False
    for k in range(len(these)):
        if these[k]:
            radius = (_SPHERE / density[k]) ** (1 / 3) if density[k] > 0 else _EMPTY
            beyond |= radius < 0.999 * knots[0]
            piece = 0
            while piece < len(knots) - 2 and radius > knots[piece + 1]:
                piece += 1
            value, offset = 0.0, max(radius - knots[piece], 0.0)
            for power in range(4):
                value = value * offset + cubics[power, piece]
            coefficients[k] = max(value, 0.0) if radius < _EMPTY else 0.0
    return beyond


class LDFA(Isotropic):
    """The friction −η(n) v of an atom in a uniform electron gas of the local density n.

    η is a cubic spline in r_s through the values of Gerrits, Juaristi and Meyer, Phys. Rev. B 102,
    155130 (2020), for H, C, N and O, and isotopes share it. It falls to zero at r_s = 10 bohr. At
    densities above the table's, r_s < 1.5 bohr, it keeps its last value, with a warning.

    Parameters
    ----------
    density
        That of the bare metal: a cube or CHGCAR file, which is interpolated smoothly and
        periodically and does not move with the slab. Or a function of the `Atoms` that returns
        the density at the chosen atoms, in 1/Å³.
    indices
        The atoms that feel the friction.
    unit
        That of a file's values. By default ``"1/bohr^3"`` for a cube file, and VASP's convention
        for a CHGCAR. Some programs write cube files in ``"1/angstrom^3"``.
    table
        Values for other elements, as ``{symbol: {r_s in bohr: η in ħ/bohr²}}``.

    Examples
    --------
    >>> friction = LDFA(lambda atoms: 0.1 * np.exp(-atoms.positions[[0], 2]), indices=[0])
    """

    def __init__(
        self,
        density: str | os.PathLike[str] | Callable[[Atoms], Any],
        indices: Any,
        *,
        unit: str | None = None,
        table: Mapping[str, Mapping[float, float]] | None = None,
    ) -> None:
        self._indices = indices
        self._density: Any = density
        if isinstance(density, str | os.PathLike):
            self._density = DensityGrid(Path(density).expanduser(), unit)
        elif not callable(density):
            raise InputError(
                "density must be a cube or CHGCAR file or a function of the atoms, not a "
                f"{type(density).__name__}."
            )
        elif unit is not None:
            raise InputError("unit is that of a file. A function returns its density in 1/Å³.")
        self._table = _PUBLISHED | dict(table or {})
        self._splines = {
            atomic_numbers[check_choice("element", symbol, atomic_numbers)]: _spline(symbol, values)
            for symbol, values in self._table.items()
        }

    def _essence(self) -> Any:
        return self._indices, self._density, self._table

    def _select(self, atoms: Atoms) -> Array:
        chosen = super()._select(atoms)
        for atom in chosen[~np.isin(atoms.numbers[chosen], list(self._splines))]:
            raise InputError(
                f"LDFA has no data for {atoms.symbols[atom]}, which is atom {atom}. It knows "
                f"{', '.join(_PUBLISHED)}. Choose other indices, or give values with table=."
            )
        if isinstance(self._density, DensityGrid):
            self._density.check(atoms, chosen)
        return chosen

    def _coefficients(self, atoms: Atoms, chosen: Array) -> FloatArray:
        if isinstance(self._density, DensityGrid):
            density = self._density(atoms, chosen)
        else:
            density = per_atom(self._density(atoms), atoms, chosen, "The density")
        coefficients, numbers = np.empty(len(chosen)), atoms.numbers[chosen]
        for number in set(numbers.tolist()):
            knots, cubics = self._splines[number]
            if _fill(coefficients, numbers == number, density, knots, cubics):
                warn(
                    f"The density at an atom exceeds LDFA's table, which ends at r_s = "
                    f"{knots[0]:g} bohr, so the friction there is too low. Check the density's "
                    "unit, and that it is that of the bare metal."
                )
        return coefficients

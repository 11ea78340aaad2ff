"""A diatomic's potential curve, and its levels (v, j) from the action."""

from collections.abc import Callable

import numpy as np
from ase import Atoms
from ase.data import covalent_radii
from scipy.interpolate import CubicSpline

from nmefld_xr.dynamics.start import Well
from nmefld_xr.errors import InputError
from nmefld_xr.schema import Array, FloatArray

#: The curve starts at this share of the bond's length.
_SHORTEST = 0.55


def bond_lengths(atoms: Atoms, pair: Array) -> FloatArray:
    """Where the curve is computed: from well inside the bond's wall to three times its length."""
    given = atoms.get_distance(pair[0], pair[1], mic=True)
    usual = covalent_radii[atoms.numbers[pair]].sum()
    shortest, longest = _SHORTEST * min(given, 1.2 * usual), 3 * min(given, 2.5 * usual)
    return np.geomspace(shortest, longest, 80).round(6)


def bond_potential(
    potential: Callable[[FloatArray], float],
    atoms: Atoms,
    pair: Array,
    height: float | None,
) -> FloatArray:
    """The energy on `bond_lengths` above its lowest, or NaN where the calculator fails.

    The centre of mass is held. The molecule lies flat at the `height` z, or else stays as it is.
    """
    positions, masses = atoms.get_positions(), atoms.get_masses()[pair]
    arms = np.array([-masses[1], masses[0]])[:, None] / masses.sum()
    bond = atoms.get_distance(pair[0], pair[1], mic=True, vector=True)
    centre, axis = positions[pair[0]] - arms[0] * bond, bond / np.linalg.norm(bond)
    if height is not None:
        centre[2], axis = height, np.array([1.0, 0.0, 0.0])
    energies = []
    for length in bond_lengths(atoms, pair):
        positions[pair] = centre + arms * length * axis
        try:
            energies.append(potential(positions))
        except InputError:
            raise
        except Exception:  # a calculator may well fail at the curve's ends
            energies.append(np.nan)
    return np.array(energies) - np.fmin.reduce(energies)


def bond_well(lengths: FloatArray, potential: FloatArray, mass: float, squared: float) -> Well:
    """The well of V(r) + L²/2μr², for the reduced `mass` and L² = `squared`, with ħ = 1."""
    known = np.isfinite(potential)
    if known.sum() < 8:
        raise InputError("The calculator gives no energies for the diatomic's potential curve.")
    spline, near = CubicSpline(lengths[known], potential[known]), lengths[0] / _SHORTEST
    grid = np.geomspace(spline.x[0], spline.x[-1], 1000)
    return Well(lambda r: spline(r) + squared / (2 * mass * r**2), grid, near, mass)

"""Which atoms are the slab, which are adsorbates, and which of those form molecules."""

import itertools
from collections.abc import Sequence

import numpy as np
from ase import Atoms
from ase.constraints import FixAtoms
from ase.data import covalent_radii
from ase.geometry import wrap_positions
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from nmefld_xr.atomistic.friction import Friction
from nmefld_xr.schema import Array

#: Atoms are bonded within this multiple of their covalent radii, which holds a stretched H₂.
_BOND = 1.6


def fixed_atoms(atoms: Atoms) -> Array:
    """A mask of the atoms that `FixAtoms` holds."""
    fixed = np.zeros(len(atoms), dtype=bool)
    for constraint in atoms.constraints:
        if isinstance(constraint, FixAtoms):
            fixed[constraint.index] = True
    return fixed


def adsorbates(atoms: Atoms, frictions: Sequence[Friction]) -> Array:
    """A mask of the atoms that are not the slab.

    They are those with the tag 0 beside tagged layers, as ASE builds surfaces. Or else those that
    feel the friction, or else those that are not of the commonest element.
    """
    rubbing = np.zeros(len(atoms), dtype=bool)
    for friction in frictions:
        rubbing[friction._select(atoms)] = True
    counts = np.bincount(atoms.numbers)
    rare = atoms.numbers != np.flatnonzero(counts == counts.max())[-1]
    free = ~fixed_atoms(atoms)
    if len(atoms) <= 2 and free.all():  # there is no slab
        return free
    guesses = (atoms.get_tags() == 0, rubbing, rare)
    return next((mask & free for mask in guesses if (mask & free).any() and not mask.all()), free)


def molecules(atoms: Atoms, chosen: Array) -> Array:
    """For each atom the index of its molecule among those of the mask `chosen`, or else −1."""
    index = np.full(len(atoms), -1)
    if count := int(chosen.sum()):
        radii, positions = _BOND * covalent_radii[atoms.numbers[chosen]], atoms.positions[chosen]
        positions = wrap_positions(positions, atoms.cell, atoms.pbc)
        images = np.array(list(itertools.product(*((0, -1, 1)[: 1 + 2 * p] for p in atoms.pbc))))
        tiled = (positions + (images @ atoms.cell.array)[:, None]).reshape(-1, 3)
        near = KDTree(positions).sparse_distance_matrix(
            KDTree(tiled), 2 * radii.max(), output_type="ndarray"
        )
        first, second = near["i"], near["j"] % count
        bonded = near["v"] < radii[first] + radii[second]
        bonds = coo_array((bonded[bonded], (first[bonded], second[bonded])), shape=(count, count))
        index[chosen] = connected_components(bonds, directed=False)[1]
    return index

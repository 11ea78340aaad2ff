"""Atoms and small calculators for the tests and benchmarks of `nmefld_xr.atomistic`."""

import numpy as np
from ase import Atoms, units
from ase.calculators.calculator import Calculator, all_changes
from ase.constraints import FixAtoms

from nmefld_xr import atomistic

PS = 1000 * units.fs
#: ħ in ASE's units, ħ/eV in fs, and 1 u in ħ²/(eV Å²).
HBAR, FS, U = 0.6582119569 * units.fs, 0.6582119569, 239.2253
SPACING = (16 * np.pi / 3) ** (1 / 3) / np.sqrt(2) * 1.64174

#: From md_tian2's own routines (commit 9ecd735) in steps of 0.025 fs: the start (x, y), whether
#: there is friction, and the time in fs and the kinetic energy in eV at which H passes z = 6 Å.
SCATTERED = [
    ((2.932106, 2.445148), False, 82.6, 3.2923),
    ((2.932106, 2.445148), True, 88.3, 2.8325),
    ((0.993986, 0.674823), False, 75.4, 3.2170),
    ((0.993986, 0.674823), True, 88.9, 1.8407),
    ((2.150528, 2.028299), False, 91.7, 3.2014),
    ((3.037654, 1.384419), True, 97.2, 1.4196),
]


def gold(start=(1.0, 0.7), size=(6, 6, 4)):
    """H with 3.33 eV at 45°, above an Au(111) slab at rest whose last layer is fixed."""
    a1, a2 = SPACING * np.array([[1, 0, 0], [0.5, 0.75**0.5, 0]])
    down = (a1 + a2) / 3 + [0, 0, (2 / 3) ** 0.5 * SPACING]
    sites = [i * a1 + j * a2 - k * down for k, i, j in np.ndindex(size[2], *size[:2])]
    atoms = Atoms(
        f"HAu{len(sites)}",
        [[*start, 5.99], *sites],
        masses=[1.00794] + [196.96657] * len(sites),
        cell=[size[0] * a1, size[1] * a2, [0, 0, 0]],
        pbc=[True, True, False],
        calculator=atomistic.HydrogenOnMetal("Au"),
    )
    velocities = np.zeros((len(atoms), 3))
    velocities[0] = np.array([1, 0, -1]) * 0.17853995 / units.fs
    atoms.set_velocities(velocities)
    atoms.set_constraint(FixAtoms(range(len(atoms) - size[0] * size[1], len(atoms))))
    return atoms


class Simple(Calculator):
    """A calculator whose `terms` gives the energy and the forces from the positions."""

    implemented_properties = ("energy", "forces")

    def calculate(self, atoms=None, properties=None, system_changes=all_changes):
        self.atoms = atoms.copy()
        self.results = dict(zip(("energy", "forces"), self.terms(atoms.positions), strict=True))

    def check_state(self, atoms, tol=None):
        """ASE's own comparison takes most of the time of these tests."""
        same = self.atoms is not None and np.array_equal(self.atoms.positions, atoms.positions)
        return [] if same else ["positions"]


class Springs(Simple):
    """Each atom in its own harmonic well at the origin."""

    def __init__(self, stiffness=0.0):
        super().__init__()
        self.stiffness = stiffness

    def terms(self, x):
        return np.sum(self.stiffness * x**2) / 2, -self.stiffness * x


class MorseOnWall(Simple):
    """A Morse bond between the last two atoms, each of which a wall at z = 0 may repel."""

    depth, decay, length = 4.7, 1.9, 0.75

    def __init__(self, wall=0.0):
        super().__init__()
        self.wall = wall

    def terms(self, x):
        bond, forces = x[-1] - x[-2], np.zeros_like(x)
        fall = np.exp(-self.decay * (np.linalg.norm(bond) - self.length))
        forces[-1] = -2 * self.depth * self.decay * (1 - fall) * fall * bond / np.linalg.norm(bond)
        forces[-2] = -forces[-1]
        repulsion = self.wall * np.exp(-4 * x[-2:, 2])
        forces[-2:, 2] += 4 * repulsion
        return self.depth * (1 - fall) ** 2 + repulsion.sum(), forces


def gas(count=1, stiffness=0.0, **settings):
    """Hydrogen atoms at the origin that do not see each other."""
    return Atoms(f"H{count}", calculator=Springs(stiffness), **settings)


def blocked(series, blocks=20):
    """The mean of a correlated series, and its error from the means of its blocks."""
    means = np.reshape(series[len(series) % blocks :], (blocks, -1)).mean(axis=1)
    return means.mean(), means.std(ddof=1) / np.sqrt(blocks)

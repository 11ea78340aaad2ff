"""From atoms to a forces dataset along one coordinate, for the stages that work on a grid."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from ase import Atoms
from ase.geometry import find_mic
from scipy.integrate import cumulative_trapezoid
from scipy.interpolate import CubicSpline

from nmefld_xr.atomistic.ensemble import thermal_energies
from nmefld_xr.atomistic.friction import MASS, TIME, MemoryFriction, frictions_of
from nmefld_xr.atomistic.motion import fixed_atoms
from nmefld_xr.errors import InputError, check_count
from nmefld_xr.io.forces import read_forces
from nmefld_xr.schema import FloatArray
from nmefld_xr.units import to_internal

#: The coordinate, the positions and their slopes on it, and its mass in u.
_Line = tuple[FloatArray, FloatArray, FloatArray, float]


def _grid(x: Any) -> FloatArray:
    grid = np.asarray(to_internal(x, "length", name="x", length_unit="angstrom"))
    if grid.ndim != 1 or len(grid) < 4 or not np.all(np.diff(grid) > 0) or np.isinf(grid).any():
        raise InputError("x must hold at least 4 increasing, finite lengths.")
    return grid


def _along_mode(atoms: Atoms, mode: Any, x: Any) -> _Line:
    direction = np.asarray(mode)
    if direction.dtype.kind not in "fiu" or direction.size != 3 * len(atoms):
        raise InputError(
            f"mode must be each atom's displacement, with the shape ({len(atoms)}, 3), as from "
            f"ASE's Vibrations.get_mode. It has {direction.shape}."
        )
    if not 0 < (length := np.linalg.norm(direction)) < np.inf:
        raise InputError("mode must be finite, and not zero.")
    if x is None or np.ndim(x) == 0:
        raise InputError("Give the displacements along the mode with x=, as lengths.")
    grid, direction = _grid(x), direction.reshape(-1, 3) / length
    slopes = np.broadcast_to(direction, (len(grid), *direction.shape))
    mass = atoms.get_masses() @ np.sum(direction**2, axis=1)
    return grid, atoms.positions + grid[:, None, None] * slopes, slopes, mass


def _along_path(atoms: Atoms, path: Any, x: Any) -> _Line:
    """The mass-weighted arc length, scaled to the path's length, so that its mass is constant."""
    images = list(getattr(path, "images", path)) if not isinstance(path, Atoms) else []
    if len(images) < 2 or not all(
        isinstance(each, Atoms) and np.array_equal(each.numbers, atoms.numbers) for each in images
    ):
        raise InputError(
            "path must be two or more Atoms, each with the elements of atoms in order."
        )
    moves = np.diff([each.positions for each in images], axis=0)
    if len(images) > 2:  # images are often wrapped into the cell. Two may be a period apart.
        moves = find_mic(moves.reshape(-1, 3), atoms.cell, atoms.pbc)[0].reshape(moves.shape)
    masses = atoms.get_masses()
    chords = np.sqrt(np.sum(moves**2, axis=2) @ masses)
    if not np.all(chords > 0):
        raise InputError(f"Image {np.argmin(chords > 0) + 1} of the path repeats the one before.")
    points = images[0].positions + np.cumsum([0 * moves[0], *moves], axis=0)
    curve = CubicSpline(np.r_[0, chords.cumsum()], points)
    fine = np.linspace(0, curve.x[-1], 50 * len(images))
    squares = np.sum(curve(fine, 1) ** 2, axis=2)
    weighted, plain = (
        cumulative_trapezoid(np.sqrt(each), fine, initial=0)
        for each in (squares @ masses, squares.sum(1))
    )
    mass, length = (weighted[-1] / plain[-1]) ** 2, plain[-1]
    if x is None or np.ndim(x) == 0:
        grid = np.linspace(0, length, 41 if x is None else check_count("x", x, 4))
    elif not -1e-6 <= (grid := _grid(x))[0] < grid[-1] <= length + 1e-6:
        raise InputError(f"x must lie on the path, which runs from 0 to {length:.6g} Å.")
    places = CubicSpline(weighted / np.sqrt(mass), fine)(grid)
    slopes = curve(places, 1)
    slopes *= np.sqrt(mass / (np.sum(slopes**2, axis=2) @ masses))[:, None, None]
    return grid, curve(places), slopes, mass


def forces_along(
    atoms: Atoms,
    friction: Any,
    *,
    temperature: Any,
    mode: Any = None,
    path: Sequence[Atoms] | None = None,
    x: Any = None,
    boundary: str | None = None,
    noise: str = "classical",
) -> xr.Dataset:
    """The forces along a normal mode or a path, for `markovian`, `decompose` and what follows.

    With the positions R(x), the potential is the calculator's, the mass is Σ m |R′|², and the
    friction is R′ᵀ Λ R′. All other motion is frozen. The calculator runs at once, at each x.

    Parameters
    ----------
    atoms
        With their calculator and masses. They are not changed.
    friction
        As for `ElectronicLangevin`. A `MemoryFriction` gives forces with memory.
    temperature
        Such as ``"300 K"``. A list is swept as ``kT``.
    mode
        Each atom's displacement, as from ASE's ``Vibrations.get_mode``. It is scaled to length 1.
    path
        In place of a mode: images, as from a nudged elastic band, which a spline joins. x runs
        from 0 to the path's length, evenly in mass-weighted distance, so the mass is constant.
    x
        The grid, as lengths. For a path it may be a number of points, and is 41 by default.
    boundary, noise
        As for `read_forces`. The default noise is that of the atoms' own dynamics.

    Examples
    --------
    >>> from ase.calculators.lj import LennardJones
    >>> from nmefld_xr.atomistic import LDFA
    >>> atoms = Atoms("HH", [[0, 0, 0], [0, 0, 1.12]], calculator=LennardJones())
    >>> friction = LDFA(lambda atoms: 0.1, indices=[0, 1])
    >>> stretch, x = [[0, 0, -1], [0, 0, 1]], np.linspace(-0.1, 0.2, 31)
    >>> forces = forces_along(atoms, friction, mode=stretch, x=x, temperature="300 K")
    >>> forces.potential.dims
    ('x',)
    """
    if not isinstance(atoms, Atoms) or atoms.calc is None:
        raise InputError("atoms must be ASE's Atoms, with a calculator.")
    if (mode is None) == (path is None):
        raise InputError("Give either a mode or a path.")
    if not (frictions := frictions_of(friction)):
        raise InputError("Forces need a friction.")
    thermal_energies(temperature, "temperature")
    line = _along_mode(atoms, mode, x) if path is None else _along_path(atoms, path, x)
    grid, positions, slopes, mass = line
    for atom in np.flatnonzero(fixed_atoms(atoms) & (np.abs(slopes).max(axis=(0, 2)) > 1e-6)):
        raise InputError(
            f"The {'mode' if path is None else 'path'} moves atom {atom}, which is fixed."
        )
    moved = atoms.copy()
    moved.calc = atoms.calc
    chosen = [each._select(moved) for each in frictions]
    grids = [each._omega for each in frictions if isinstance(each, MemoryFriction)]
    omega = np.unique(np.concatenate(grids)) if grids else np.zeros(1)
    potential, force = np.empty((2, len(grid)))
    spectrum = np.zeros((len(grid), len(omega)))
    for k, slope in enumerate(slopes):
        moved.positions = positions[k]
        force[k] = np.vdot(moved.get_forces(md=True), slope)
        potential[k] = moved.get_potential_energy()
        for each, own in zip(frictions, chosen, strict=True):
            spectrum[k] += TIME * each._along(moved, own, slope[own].ravel(), omega)
    tables = {
        "potential": ("x", potential - potential.min(), {"units": "eV"}),
        "bare_force": ("x", force, {"units": "eV/angstrom"}),
    }
    data = xr.Dataset(tables, {"x": ("x", grid, {"units": "angstrom"})})
    unit = {"units": "hbar/angstrom**2"}
    if grids:
        data = data.assign_coords(omega=("omega", omega, {"units": "eV"}))
        data["friction_spectrum"] = ("x", "omega"), spectrum, unit
    else:
        data["friction"] = "x", spectrum[:, 0], unit
    return read_forces(
        data, mass=mass * MASS, temperature=temperature, boundary=boundary, noise=noise
    )

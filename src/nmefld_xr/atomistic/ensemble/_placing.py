"""Where a `Beam` or an `Adsorbate` puts the atoms of each trajectory."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr
from ase import Atoms
from ase.constraints import FixBondLengths
from scipy.spatial.transform import Rotation

from nmefld_xr.atomistic.ensemble._bond import bond_lengths, bond_well
from nmefld_xr.atomistic.ensemble._sources import Adsorbate, Beam
from nmefld_xr.atomistic.friction import MASS, TIME
from nmefld_xr.atomistic.motion import fixed_atoms
from nmefld_xr.dynamics import Streams
from nmefld_xr.errors import InputError, check_count
from nmefld_xr.schema import Array, FloatArray
from nmefld_xr.units import to_internal


def parameter(name: str, values: Any, units: str) -> dict[str, xr.Variable]:
    """A parameter's coordinate, which is a dimension if it has several values."""
    values = np.asarray(values)
    if values.ndim > 1 or not values.size or len(np.unique(values)) < values.size:
        raise InputError(f"{name} must be one value, or a flat list of different values.")
    return {name: xr.Variable((name,) * values.ndim, values, {"units": units, "long_name": name})}


def _levels(name: str, levels: Any) -> dict[str, xr.Variable]:
    counts = [check_count(name, each, 0) for each in np.ravel(levels).tolist()]
    return parameter(name, np.reshape(counts, np.shape(levels)), "1")


def _degrees(name: str, value: Any) -> FloatArray:
    angles = np.asarray(value)
    if angles.dtype.kind not in "iuf" or not np.isfinite(angles).all():
        raise InputError(f"The Beam's {name} must be a number of degrees, not {value!r}.")
    return angles.astype(float)


def _single(name: str, value: Any, kind: str) -> float:
    number = to_internal(value, kind, name=name, length_unit="angstrom")
    if np.ndim(number) or not 0 <= number < np.inf:
        raise InputError(f"{name} must be one {kind}, finite and not negative. It is {value!r}.")
    return float(number)


@dataclass(frozen=True)
class Placing:
    """How trajectories start. With the defaults, it is from the atoms' own state."""

    #: The time that the thermostat gets, in ħ/eV, or None if there is none.
    equilibration: float | None = None
    #: The molecule that flies in or is excited, and whether it starts in a level of its bond.
    molecule: Array = field(default_factory=lambda: np.empty(0, np.int64))
    vibrates: bool = False
    #: A beam's z, and its azimuth in degrees.
    height: float | None = None
    azimuth: float | None = None

    @property
    def description(self) -> str:
        if self.equilibration is None:
            return "the atoms' own state"
        beam = f"beam from z={self.height} with azimuth={self.azimuth}"
        source = "adsorbate" if self.height is None else beam
        return f"{source}, equilibrated for {self.equilibration:.8g}"

    def parked(self, atoms: Atoms) -> FloatArray:
        """The positions before the equilibration, with a beam's molecule at its height."""
        positions = atoms.get_positions()
        if self.height is not None:
            shape = atoms.get_distances(self.molecule[0], self.molecule, mic=True, vector=True)
            shape += positions[self.molecule[0]]
            masses = atoms.get_masses()[self.molecule]
            shape[:, 2] += self.height - np.average(shape[:, 2], weights=masses)
            positions[self.molecule] = shape
        return positions

    def launch(
        self,
        atoms: Atoms,
        records: Array,
        parameters: Mapping[str, Any],
        curve: FloatArray | None,
        streams: Streams,
    ) -> None:
        """Give the molecule of each record its place and its motion."""
        if not len(self.molecule):
            return
        masses, molecule = atoms.get_masses()[self.molecule], self.molecule
        level = parameters.get("beam_v", parameters.get("adsorbate_v"))
        squared = parameters.get("beam_j", 0) * (parameters.get("beam_j", 0) + 1)
        if curve is not None:
            reduced = MASS / np.sum(1 / masses)
            well = bond_well(bond_lengths(atoms, molecule), curve, reduced, squared)
            lengths, radial = well.sample(level, streams.uniform("phase", 1)[:, 0])
        places, turns = streams.uniform("place", 3), streams.normal("turn", 4)
        spins = streams.normal("spin", 3)
        for k, record in enumerate(records):
            x, p = record["position"][molecule], record["momentum"][molecule]
            if self.height is not None:
                rotation = Rotation.from_quat(turns[k])
                x, p = self._flying(atoms, x, rotation, places[k], parameters)
            if len(molecule) == 2:
                if self.height is None:  # the second atom may be in another cell
                    x[1] += atoms.get_distance(molecule[0], molecule[1], mic=True, vector=True)
                    x[1] -= atoms.positions[molecule[1]] - atoms.positions[molecule[0]]
                length = np.linalg.norm(x[1] - x[0])
                axis, signs = (x[1] - x[0]) / length, np.array([[-1.0], [1.0]])
                if curve is not None:
                    x += signs * masses[::-1, None] / masses.sum() * (lengths[k] - length) * axis
                    now = (masses[0] * p[1] - masses[1] * p[0]) @ axis / masses.sum()
                    p += signs * (radial[k] / TIME - now) * axis
                    length = lengths[k]
                if squared:
                    across = np.cross(axis, spins[k])
                    across /= np.linalg.norm(across)
                    p += signs * np.sqrt(squared) / (TIME * length) * across
            record["position"][molecule], record["momentum"][molecule] = x, p

    def _flying(
        self,
        atoms: Atoms,
        positions: FloatArray,
        rotation: Rotation,
        place: FloatArray,
        parameters: Mapping[str, Any],
    ) -> tuple[FloatArray, FloatArray]:
        masses = atoms.get_masses()[self.molecule]
        centre = np.average(positions, 0, masses)
        shift = (place[:2] * atoms.pbc[:2]) @ atoms.cell.array[:2]
        polar = np.radians(parameters["beam_angle"])
        azimuth = 2 * np.pi * place[2] if self.azimuth is None else np.radians(self.azimuth)
        direction = np.r_[
            np.sin(polar) * np.array([np.cos(azimuth), np.sin(azimuth)]), -np.cos(polar)
        ]
        velocity = np.sqrt(2 * parameters["beam_energy"] / masses.sum()) * direction
        return rotation.apply(positions - centre) + centre + shift, masses[:, None] * velocity


def _is_rigid(atoms: Atoms, pair: Array) -> bool:
    held = (c.pairs for c in atoms.constraints if isinstance(c, FixBondLengths))
    return any(set(each) == set(pair) for pairs in held for each in pairs)


def _not_diatomic(atoms: Atoms, molecule: Array) -> InputError:
    return InputError(
        f"Only a diatomic with a free bond can start in a level, and the molecule is "
        f"{atoms.symbols[molecule]} (atoms {molecule.tolist()}). Say which atoms belong together "
        "with molecules=."
    )


def _beam(beam: Beam, atoms: Atoms, molecule: Array) -> tuple[Placing, dict[str, xr.Variable], Any]:
    if np.abs(atoms.cell.array[:2, 2] * atoms.pbc[:2]).max() > 1e-6:
        raise InputError(
            "A Beam needs the surface in the xy plane, with the first two cell vectors."
        )
    if fixed_atoms(atoms)[molecule].any():
        raise InputError(f"The Beam's atoms {molecule.tolist()} are fixed.")
    energy = np.asarray(to_internal(beam.energy, "energy", name="The Beam's energy"))
    angle, height = _degrees("angle", beam.angle), _single("height", beam.height, "length")
    if not np.all((energy > 0) & (energy < np.inf)) or not np.all((angle >= 0) & (angle < 90)):
        raise InputError("A Beam needs a positive energy, and an angle from 0 to below 90 degrees.")
    coordinates = parameter("beam_energy", energy, "eV") | parameter("beam_angle", angle, "degree")
    vibrates = len(molecule) == 2 and not _is_rigid(atoms, molecule)
    if (np.any(beam.v) and not vibrates) or (np.any(beam.j) and len(molecule) != 2):
        raise _not_diatomic(atoms, molecule)
    if len(molecule) == 2:
        coordinates |= _levels("beam_v", beam.v) | _levels("beam_j", beam.j)
    others = np.delete(atoms.positions[:, 2], molecule)
    bottom, top = (others.min(), others.max()) if len(others) else (-np.inf, 0.0)
    if atoms.pbc[2] and len(others) and (gap := abs(atoms.cell[2, 2]) - top + bottom) < 2 * height:
        raise InputError(
            f"The vacuum of {gap:.3g} Å is too thin for a Beam at the height {height:g} Å, which "
            "would start nearer to the slab's periodic image. Widen it, or set pbc[2] = False."
        )
    azimuth = None if beam.azimuth is None else _degrees("azimuth", beam.azimuth).item()
    equilibration = _single("equilibration", beam.equilibration, "time")
    placing = Placing(equilibration, molecule, vibrates, float(top + height), azimuth)
    return placing, coordinates, (bottom - height, top + height)


def plan_placing(
    initial: Any, atoms: Atoms, molecule_index: Array
) -> tuple[Placing, dict[str, xr.Variable], Any]:
    """The placing for the argument `initial`, its coordinates, and the default of `stop`."""
    if initial is None:
        return Placing(), {}, None
    heights = np.where(molecule_index >= 0, atoms.positions[:, 2], -np.inf)
    highest = np.flatnonzero(molecule_index == molecule_index[heights.argmax()])
    if isinstance(initial, Beam):
        return _beam(initial, atoms, highest)
    if not isinstance(initial, Adsorbate):
        raise InputError(
            f"initial must be an atomistic.Beam or Adsorbate, or None, not {initial!r:.80}."
        )
    equilibration = _single("equilibration", initial.equilibration, "time")
    if initial.v is None:
        return Placing(equilibration), {}, None
    if len(highest) != 2 or _is_rigid(atoms, highest):
        raise _not_diatomic(atoms, highest)
    return Placing(equilibration, highest, True), _levels("adsorbate_v", initial.v), None

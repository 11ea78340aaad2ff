"""How the molecules in an ensemble of whole atoms ended. Such an ensemble has no modes."""

import numpy as np
import xarray as xr

from nmefld_xr.analysis.surface._endings import EXPECTED, Endings
from nmefld_xr.core import Point
from nmefld_xr.errors import InputError
from nmefld_xr.schema import Array, FloatArray, Status, require

#: What the functions here read, besides ``status``.
MOLECULES = (
    *("final_position", "final_momentum", "atom_mass", "molecule_index"),
    *("leaving_molecule", "conservation_error", "able_to_leave"),
)
#: The time step may change the energy by this much in eV, and by this share of the molecules' own.
_SLACK = 0.01


def without_slab(ensemble: xr.Dataset) -> xr.Dataset:
    """The ensemble with only the atoms of its molecules, which is all that a task then loads."""
    given = require(ensemble, MOLECULES, EXPECTED)["molecule_index"]
    index = given.isel(dict.fromkeys(set(given.dims) - {"atom"}, 0)).values  # a join adds others
    if not np.any(index >= 0):
        raise InputError("The ensemble has lost the atoms of its molecules. Keep them in a cut.")
    return ensemble.isel(atom=np.flatnonzero(index >= 0))


def transmitted(point: Point) -> Array:
    """Which of a beam's trajectories went through the slab. No detector above it sees those."""
    beam = "molecule_index" in point and "beam_energy" in point.parameters
    return (point["status"] == Status.STOPPED_BELOW) & beam


def translation(point: Point, left: Array, momenta: Array) -> tuple[FloatArray, FloatArray]:
    """The momentum and the kinetic energy of the centre of mass of each molecule that `left`.

    `momenta` is (trajectory, atom, axis), for all trajectories.
    """
    members = point["molecule_index"] == point["leaving_molecule"][left, None]
    momentum = np.sum(momenta[left] * members[..., None], axis=1, dtype=float)
    return momentum, np.sum(momentum**2, axis=1) / (2 * members @ point["atom_mass"])


def translational_loss(point: Point, left: Array) -> FloatArray:
    """What a time-of-flight measurement gives, for the trajectories that `left`."""
    first, last = point["momentum"][:, 0], point["final_momentum"]
    return translation(point, left, first)[1] - translation(point, left, last)[1]


def too_early(point: Point, counted: int) -> str:
    """A doubt, if the molecules that may yet leave could change the distribution of the rest."""
    late = np.sum(point["able_to_leave"]) if "able_to_leave" in point else 0
    if late <= max(1, counted**0.5):
        return ""
    return f"Besides the {counted} that left, {late} have the energy to. Use a longer duration."


def molecule_doubts(point: Point, endings: Endings) -> list[str]:
    """The doubts that every result from whole atoms shares. Modes get theirs from `judged`."""
    if "atom_mass" not in point:
        return []
    doubts, total = [endings.dependence], len(endings.status)
    if overflowed := endings.counts["n_overflowed"]:
        doubts.append(f"{overflowed} of {total} trajectories overflowed. Use a smaller dt.")
    if failed := np.sum(endings.status == Status.FAILED):
        doubts.append(
            f"The calculator failed in {failed} of {total} trajectories, which are left out. "
            "Look at their final_position."
        )
    errors = point["conservation_error"][~endings.failed]
    if len(errors) and np.isfinite(errors).all():
        squares = point["final_momentum"][~endings.failed] ** 2
        kinetic = np.mean(squares.sum(axis=2) @ (0.5 / point["atom_mass"]))
        if (error := np.sqrt(np.mean(errors**2))) > _SLACK * (1 + kinetic):
            doubts.append(
                f"The steps miss the conservation of energy by {error:.2g} eV. Use a smaller dt, "
                "and check that the calculator's forces are smooth and belong to its energy."
            )
    return doubts

"""A trajectory as ASE's atoms."""

import numpy as np
import xarray as xr
from ase import Atoms, units
from ase.calculators.singlepoint import SinglePointCalculator

from nmefld_xr.atomistic.friction import MASS, TIME
from nmefld_xr.atomistic.results._scattered import EXPECTED, of_atoms
from nmefld_xr.errors import InputError
from nmefld_xr.schema import Layout, Status, require

_STRUCTURE = ["atomic_number", "atom_mass", "cell_vectors", "cell_periodic"]
_SAMPLES = ["position", "momentum", "sampled_potential"]
_ENDS = ["status", "final_time", "final_position", "final_momentum"]


def _chosen(ensemble: xr.Dataset, trajectory: int | None) -> xr.Dataset:
    if isinstance(ensemble, xr.Dataset) and "trajectory" in {*ensemble.coords} - {*ensemble.dims}:
        own = ensemble[[name for name in (*_SAMPLES, *_ENDS) if name in ensemble]]
        ensemble = ensemble.drop_vars([*own, "trajectory"]).merge(own.expand_dims("trajectory"))
    ensemble, names = of_atoms(ensemble), [*_STRUCTURE, *_SAMPLES, *_ENDS]
    sweep = Layout.of(require(ensemble, names, EXPECTED)).sweep
    if swept := [dim for dim, size in sweep.items() if size > 1]:
        raise InputError(f"Select one value of {', '.join(swept)} first, with .sel or .isel.")
    labels = ensemble["trajectory"].values.tolist()
    if trajectory not in labels and not (trajectory is None and len(labels) == 1):
        raise InputError(
            f"trajectory must be one of the ensemble's {len(labels)} labels, not {trajectory!r}."
        )
    index = {"trajectory": 0 if trajectory is None else labels.index(trajectory)}
    one = ensemble[names].isel(index | dict.fromkeys(sweep, 0))
    return one.transpose("t", "atom", "cell_vector", "axis").compute()


def to_atoms(ensemble: xr.Dataset, trajectory: int | None = None) -> list[Atoms]:
    """One trajectory as a list of `Atoms`, for ``ase.visualize.view`` or ``ase.io.write``.

    There is a frame for each sample, with momenta, the potential energy and ``info["time_fs"]``.
    A trajectory that ended early has its final state as its last frame.

    Parameters
    ----------
    ensemble
        The result of `propagate` at one sweep point. Only this trajectory's chunk is computed.
    trajectory
        Its label. It can be left out if the ensemble holds only one.
    """
    one = _chosen(ensemble, trajectory)
    states = list(zip(*(one[name].values for name in ("t", *_SAMPLES)), strict=True))
    if one["status"] != Status.COMPLETED and one["final_time"] <= one["t"][-1] * (1 + 1e-9):
        states.append((*(one[name].values for name in _ENDS[1:]), np.nan))
    frames = []
    for time, positions, momenta, potential in states:
        if np.isfinite(positions).all():
            atoms = Atoms(
                one["atomic_number"].values,
                positions,
                momenta=momenta / TIME,
                masses=one["atom_mass"].values / MASS,
                cell=one["cell_vectors"].values,
                pbc=one["cell_periodic"].values,
                info={"time_fs": round(float(time) / TIME / units.fs, 6)},
            )
            if np.isfinite(potential):
                atoms.calc = SinglePointCalculator(atoms, energy=float(potential))
            frames.append(atoms)
    return frames

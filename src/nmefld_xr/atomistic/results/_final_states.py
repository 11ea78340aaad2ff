"""The levels (v, j) in which a diatomic leaves."""

from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from ase.geometry import find_mic

from nmefld_xr.analysis.surface import (
    MOLECULES,
    and_errors,
    mean_and_error,
    proportion,
    summarise,
    without_slab,
)
from nmefld_xr.atomistic.ensemble import bond_well
from nmefld_xr.atomistic.results._scattered import Scattered, of_atoms
from nmefld_xr.core import Point
from nmefld_xr.errors import InputError, check_count
from nmefld_xr.schema import VERDICT, FloatArray

_CELL = ("cell_vectors", "cell_periodic")
_INPUTS = ("bond_lengths", "bond_potential", *_CELL)


def _levels(point: Point, positions: FloatArray, momenta: FloatArray) -> tuple[float, float]:
    """v and j, not rounded, or NaN if the bond has broken."""
    masses = point["atom_mass"]
    mass = masses.prod() / masses.sum()
    bond, length = find_mic(positions[1] - positions[0], *(point[name] for name in _CELL))
    momentum = mass * (momenta[1] / masses[1] - momenta[0] / masses[0])
    squared = np.sum(np.cross(bond, momentum) ** 2)
    try:
        well = bond_well(point["bond_lengths"], point["bond_potential"], mass, squared)
    except InputError:  # it spins too fast to have a well
        return np.nan, np.nan
    energy = well.potential(np.array([length]))[0] + (momentum @ bond / length) ** 2 / (2 * mass)
    barrier = well.x[well.bottom + well.values[well.bottom :].argmax()]
    if not (well.x[0] < length < barrier and energy < well.rim):
        return np.nan, np.nan
    quanta = well.quanta(energy) if energy > well.values[well.bottom] else 0.0
    return quanta - 0.5, np.sqrt(squared + 0.25) - 0.5


def _states(shape: tuple[int, int], point: Point) -> dict[str, Any]:
    scattered = Scattered(point)
    each = np.full((len(scattered.left), 2), np.nan)
    for k in np.flatnonzero(scattered.left):
        each[k] = _levels(point, point["final_position"][k], point["final_momentum"][k])
    bound = each[np.isfinite(each[:, 0])]
    counts = np.histogramdd(bound, [np.arange(size + 1) - 0.5 for size in shape])[0]
    doubts = []
    if outside := len(bound) - int(counts.sum()):
        doubts.append(f"{outside} molecules end above the levels asked for. Ask for more.")
    if np.isfinite(point["bond_potential"]).mean() < 0.5:
        doubts.append("The calculator failed on most of the bond's curve. Look at bond_potential.")
    return scattered.result(
        len(bound),
        doubts,
        state_probability=proportion(counts, len(bound)),
        level_probability=proportion(counts.sum(axis=1), len(bound)),
        mean_level=mean_and_error(bound[:, 0]),
        mean_rotational_level=mean_and_error(bound[:, 1]),
    ) | {
        "final_level": each[:, 0],
        "final_rotational_level": each[:, 1],
        "n_unbound": scattered.left.sum() - len(bound),
    }


def final_states(
    ensemble: xr.Dataset, *, levels: int = 30, rotational_levels: int = 100
) -> xr.Dataset:
    """The distribution over (v, j) of a diatomic that has left above the surface.

    j follows from the angular momentum, L² = j(j + 1)ħ², and v from the action in the ensemble's
    ``bond_potential`` with the centrifugal term, ∮p dr = 2π(v + ½)ħ. Each trajectory counts towards
    the nearest whole numbers, without a rule for the parity of j.

    Parameters
    ----------
    ensemble
        The result of `propagate` for one diatomic, with a `Beam` or a `stop`.
    levels, rotational_levels
        How many values of v and of j to report, from 0.

    Returns
    -------
    xarray.Dataset
        Lazy. ``state_probability(vibrational_level, rotational_level)``, ``level_probability``,
        ``mean_level`` and ``mean_rotational_level``, each with an ``_error``, among the
        ``n_counted`` trajectories. ``final_level`` and ``final_rotational_level`` are not rounded.
        In ``n_unbound`` others the bond broke.
    """
    ensemble = without_slab(of_atoms(ensemble))
    if "bond_potential" not in ensemble or ensemble.sizes["atom"] != 2:
        raise InputError(
            "Final levels need an ensemble of one diatomic, with a Beam or an upper stop. Say "
            "which atoms it has with molecules=[[i, j]] in propagate."
        )
    shape = check_count("levels", levels), check_count("rotational_levels", rotational_levels)
    outputs = and_errors("state_probability", "level_probability")
    outputs += and_errors("mean_level", "mean_rotational_level")
    outputs += ["final_level", "final_rotational_level", "n_counted", "n_unbound", *VERDICT]
    grid = {"vibrational_level": np.arange(shape[0]), "rotational_level": np.arange(shape[1])}
    inputs = [*MOLECULES, *_INPUTS]
    return summarise(partial(_states, shape), ensemble, inputs, outputs, "final states", grid)

"""The directions in which molecules leave."""

from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from nmefld_xr.analysis.surface import (
    MOLECULES,
    and_errors,
    mean_and_error,
    proportion,
    summarise,
    translation,
    without_slab,
)
from nmefld_xr.atomistic.results._scattered import EXPECTED, Scattered, of_atoms
from nmefld_xr.core import Point
from nmefld_xr.errors import InputError, check_count
from nmefld_xr.schema import VERDICT, FloatArray, Layout, require


def _angles(edges: FloatArray, acceptance: float | None, point: Point) -> dict[str, Any]:
    scattered = Scattered(point)
    first, last = (
        translation(point, scattered.left, momenta)[0]
        for momenta in (point["momentum"][:, 0], point["final_momentum"])
    )
    forward = np.where(np.hypot(*first[:, :2].T) > 1e-5 * np.abs(first[:, 2]), first.T, 0)
    lateral = (last[:, 0] + 1j * last[:, 1]) * np.exp(-1j * np.arctan2(forward[1], forward[0]))
    polar = np.degrees(np.arctan2(np.abs(lateral), last[:, 2]))
    if acceptance is None:
        counts = np.histogram(polar, edges)[0]
        solid = -2 * np.pi * np.diff(np.cos(np.radians(edges)))
    else:
        sine = np.sin(np.radians(acceptance))
        near = np.abs(lateral.imag) <= sine * np.linalg.norm(last, axis=1)
        counts = np.histogram(np.degrees(np.arctan2(lateral.real, last[:, 2]))[near], edges)[0]
        solid = 2 * sine * np.diff(np.radians(edges))
    share, error = proportion(counts, len(polar))
    each = np.full((2, len(scattered.left)), np.nan)
    each[:, scattered.left] = polar, np.angle(lateral, deg=True)
    return {"final_polar_angle": each[0], "final_azimuth": each[1]} | scattered.result(
        len(polar),
        angular_density=(share / solid, error / solid),
        mean_polar_angle=mean_and_error(polar),
    )


def angular_distribution(
    ensemble: xr.Dataset, *, bins: Any = 18, in_plane: float | None = None
) -> xr.Dataset:
    """The probability per solid angle with which molecules leave above the surface.

    Parameters
    ----------
    ensemble
        The result of `propagate`, with its first sample.
    bins
        A number of bins, or their edges in degrees from the surface normal.
    in_plane
        Count only directions within this many degrees of the plane of incidence, as a detector in
        that plane does. Angles then run from −90, back towards the source, to 90. By default all
        azimuths count.

    Returns
    -------
    xarray.Dataset
        Lazy. ``angular_density`` (on ``bin``, with the coordinate ``scattering_angle``) and
        ``mean_polar_angle``, each with an ``_error``, among the ``n_counted`` trajectories that
        left. ``final_polar_angle`` and ``final_azimuth`` are NaN for the others. The azimuth counts
        from the direction in which the molecule first moved, or at normal incidence from x.
    """
    ensemble = without_slab(of_atoms(ensemble))
    if require(ensemble, ["momentum", "t"], EXPECTED)["t"].values[:1].tolist() != [0]:
        raise InputError("The plane of incidence needs the sample at t = 0. Do not select along t.")
    if in_plane is not None and (type(in_plane) in (bool, str) or not 0 < in_plane <= 90):
        raise InputError(f"in_plane must be above 0 and at most 90 degrees, not {in_plane!r}.")
    lowest, edges = 0 if in_plane is None else -90, np.asarray(bins)
    if not edges.ndim:
        edges = np.linspace(lowest, 90, check_count("bins", bins) + 1)
    if not (
        edges.dtype.kind in "iuf"
        and edges.ndim == 1
        and len(edges) > 1
        and np.all(np.diff(edges) > 0)
        and lowest <= edges[0] < edges[-1] <= 90
    ):
        raise InputError(f"bins must be a count, or increasing edges from {lowest} to 90 degrees.")
    outputs = and_errors("angular_density", "mean_polar_angle")
    result = summarise(
        partial(_angles, edges, in_plane),
        ensemble.isel(t=slice(1)),
        ["momentum", *MOLECULES],
        [*outputs, "final_polar_angle", "final_azimuth", "n_counted", *VERDICT],
        "angular distribution",
        {"bin": range(len(edges) - 1)},
    )
    centres = Layout.of(result).label("scattering_angle", (edges[1:] + edges[:-1]) / 2, swept=False)
    return result.drop_vars("bin").assign_coords(scattering_angle=centres)

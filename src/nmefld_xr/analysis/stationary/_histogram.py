"""Stationary distributions."""

from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from nmefld_xr.analysis.reduce import (
    QUANTITIES,
    TALLIES,
    Block,
    Moments,
    Observer,
    Stream,
    describe,
    first_sample,
    pieces,
    with_errors,
)
from nmefld_xr.analysis.verdict import judged
from nmefld_xr.errors import InputError, check_choice, check_count
from nmefld_xr.schema import VARIABLES, Array, FloatArray
from nmefld_xr.units import to_internal

_MOST_BINS = 100_000
_KINDS = {"position": "length", "momentum": "momentum"} | dict.fromkeys(
    ("vibrational_energy", "kinetic_energy", "potential_energy"), "energy"
)


def _edges(stream: Stream, quantity: str, bins: Any) -> FloatArray:
    ensemble, layout = stream.ensemble, stream.layout
    if np.ndim(bins) == 0:
        if (count := check_count("bins", bins)) > _MOST_BINS:
            raise InputError(f"bins may be at most {_MOST_BINS:,}, not {count:,}.")
        if quantity != "position" or any(mode not in ensemble.dims for mode in layout.modes):
            raise InputError(
                f"Give the edges of the bins for {quantity}, such as bins=np.linspace(0, 10, 51). "
                "Only positions on a grid have a range that is known beforehand."
            )
        grid = np.concatenate([ensemble[mode].values for mode in layout.modes])
        return np.linspace(grid.min(), grid.max(), count + 1)
    if quantity in _KINDS:
        bins = to_internal(bins, _KINDS[quantity], name="bins", length_unit=layout.length_unit)
    edges = np.asarray(bins)
    numbers = edges.dtype.kind in "iuf" and edges.ndim == 1 and np.isfinite(edges).all()
    if not numbers or len(edges) < 2 or np.any(edges[1:] <= edges[:-1]):
        raise InputError("bins must be a count, or at least two finite edges that increase.")
    return edges.astype(float)


def _counts(quantity: str, edges: FloatArray, block: Block) -> Array:
    """Counts (component, trajectory, slot): below the bins, in each, above them, and not finite."""
    slots, parts = len(edges) + 2, []
    limits = np.append(edges[:-1], np.nextafter(edges[-1], np.inf))  # the last bin is closed
    for rows in pieces(*block.shape):
        (values,) = block.observe([quantity], rows)
        if quantity == "position":
            values, _ = block.observer.folded(values)
        slot = np.where(np.isfinite(values), np.searchsorted(limits, values, "right"), slots - 1)
        series = np.arange(slot[..., 0].size).reshape(*slot.shape[:2], 1)
        counts = np.bincount((slot + slots * series).ravel(), minlength=slots * series.size)
        parts.append(counts.reshape(*slot.shape[:2], slots))
    return np.concatenate(parts, axis=1)


def _fractions(samples: int, counts: Array) -> Moments:
    return Moments.of(counts.transpose(2, 0, 1) / samples, ~counts[..., -1].any(axis=0))


def _finish(edges: FloatArray, total: Moments, _observer: Observer) -> dict[str, Any]:
    widths, fractions = np.diff(edges)[:, None], total.mean
    return {
        "density": fractions[1:-2] / widths,
        "density_error": total.error[1:-2] / widths,
        "outside_bins": fractions[0] + fractions[-2],
    }


def histogram(
    ensemble: xr.Dataset,
    of: str = "position",
    *,
    bins: int | ArrayLike = 100,
    start: float | str | None = None,
) -> xr.Dataset:
    """The stationary distribution of a quantity.

    Positions on a periodic or mirrored grid are folded back onto it. The error is from the spread
    between trajectories, and is too small in a bin that only a few of them visit.

    Parameters
    ----------
    ensemble, of, start
        As for `autocorrelation`.
    bins
        The edges of the bins. For positions, a count of equal bins across the grid will do.

    Returns
    -------
    xarray.Dataset
        Lazy. ``density`` and its ``_error`` on ``bin``, which holds the bins' centres. The density
        integrates to 1 less ``outside_bins``, the fraction of the samples that no bin holds. The
        counts are those of `steady_state`.

    Examples
    --------
    >>> import nmefld_xr as nx
    >>> white = nx.markovian(nx.electronic_forces(nx.donor_acceptor(delta=0.1, phi=0.0)))
    >>> ensemble = nx.propagate(white, trajectories=64, duration=2e4, initial="thermal")
    >>> result = nx.histogram(ensemble, bins=[-9, 0, 9], start=0)
    >>> (9 * result.density).round(1).values
    array([0.5, 0.5])
    """
    check_choice("quantity", of, QUANTITIES)
    stream = Stream(ensemble, [of], first=first_sample(ensemble, start))
    edges, components = _edges(stream, of, bins), stream.components(of)
    results = stream.averages(
        partial(_counts, of, edges), partial(_fractions, len(stream.t)), partial(_finish, edges)
    )
    outputs = with_errors({"density": ("bin", *components)}) | {"outside_bins": components}
    centres = (edges[1:] + edges[:-1]) / 2
    result = stream.label(results, outputs | TALLIES, "histogram", {"bin": centres})
    attrs = VARIABLES[of].attrs(stream.layout.length_unit)
    result["bin"].attrs.update(attrs)
    inverse = "1" if attrs["units"] == "1" else f"1/({attrs['units']})"
    describe(result, "density", "probability density", inverse)
    return judged(result, ensemble, "distribution")

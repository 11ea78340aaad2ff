"""Escape rates from first-passage times, and lifetimes from the relaxation of the energy."""

from collections.abc import Sequence
from copy import copy
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from nmefld_xr.analysis.reduce import TALLIES, Block, Moments, Stream, with_errors
from nmefld_xr.analysis.surface._endings import (
    EXPECTED,
    Endings,
    and_errors,
    checked,
    estimates,
    gridded,
    summarise,
    warned,
)
from nmefld_xr.analysis.surface._molecules import MOLECULES, molecule_doubts, without_slab
from nmefld_xr.analysis.verdict import TABLES, Landscape, judged
from nmefld_xr.core import Point, map_points
from nmefld_xr.errors import InputError
from nmefld_xr.schema import VERDICT, Array, FloatArray, require, verdict
from nmefld_xr.units import to_internal

#: Standard deviations by which a decay must depart from one exponential to be flagged.
_SIGNIFICANT = 3.5
#: Lags in samples. Twice the longest one fits well into a block of the stream.
_LAGS = 2 ** np.arange(10)


def _survival(times: FloatArray, left: Array, t: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Kaplan and Meier's estimate for sorted `times`, and Greenwood's error."""
    at_risk = np.arange(len(times), 0, -1)
    passed = np.searchsorted(times, t, side="right")
    survival = np.append(1.0, np.cumprod(1 - left / at_risk))[passed]
    spread = np.append(0.0, np.cumsum(left / (at_risk * np.maximum(at_risk - 1, 1))))[passed]
    return survival, np.hypot(survival * np.sqrt(spread), 1 / (len(times) + 2))


def _escape(start: float, t: FloatArray, point: Point) -> dict[str, Any]:
    endings = Endings(point, "They count until they failed, which may bias the rate.")
    order = np.lexsort((~endings.left, point["final_time"]))
    times, left = point["final_time"][order].astype(float), endings.left[order]
    results = estimates(survival=_survival(times, left, t))
    waited, left = times[times > start] - start, left[times > start]
    # At one rate, escapes are uniform in the time that all trajectories together have waited.
    exposure = np.cumsum(waited) + waited * np.arange(len(waited))[::-1]
    total, count = exposure[-1] if len(waited) else np.nan, int(left.sum())
    score = (exposure[left].mean() / total - 0.5) * np.sqrt(12 * count) if count else 0.0
    doubts = []
    if not count:
        doubts = warned(
            f"No trajectory{point.where} escaped after t = {start:g}: the error bounds the rate. "
            "Use a longer duration, or reactive_flux."
        )
    elif abs(score) > _SIGNIFICANT:
        doubts = warned(
            f"The escape rate{point.where} {'rises' if score > 0 else 'falls'} with time. "
            "Give a later start, after the trajectories have forgotten their initial state."
        )
    return {
        **results,
        **endings.counts,
        **verdict([*molecule_doubts(point, endings), *doubts]),
        "escape_rate": count / total,
        "escape_rate_error": np.sqrt(max(count, 1)) / total,
        "exponential": count > 0 and abs(score) <= _SIGNIFICANT,
        "n_counted": count,
    }


def escape_rate(ensemble: xr.Dataset, *, start: Any = 0.0) -> xr.Dataset:
    """The rate at which trajectories meet a `stop` or leave an open grid.

    k = n / Σ (t_i − start) is the most likely rate, where n trajectories escaped and the sum runs
    over all, so that those still waiting at the end count too. Its error is k / √n. Put the stop
    well beyond the barrier: a trajectory stopped on top of it might have turned back.

    Parameters
    ----------
    ensemble
        The result of `propagate`. Its ``final_time`` holds the first-passage times.
    start
        The time from which escapes count. Leave out the relaxation of the initial state.

    Returns
    -------
    xarray.Dataset
        Lazy. ``escape_rate`` and ``survival(t)``, each with an ``_error``, from ``n_counted``
        escapes. ``exponential`` is false, with a warning, if the rate changes with time. Without
        any escape the rate is 0, and its error is the rate of one.

    Examples
    --------
    >>> import numpy as np, nmefld_xr as nx
    >>> forces = nx.read_forces(
    ...     0.5, x=np.linspace(-12, 12, 49), potential=nx.double_well(0.1, 10), mass=30.0,
    ...     temperature=0.025,
    ... )
    >>> ensemble = nx.propagate(
    ...     nx.markovian(forces), 256, initial={"position": -5.0, "momentum": 0.0},
    ...     stop=(None, 4.0), duration=3e4,
    ... )
    >>> result = nx.escape_rate(ensemble, start=500).compute()
    >>> bool(abs(result.escape_rate - 6e-5) < 4 * result.escape_rate_error)  # Kramers' rate
    True
    """
    ensemble, layout = checked(ensemble)
    t = np.asarray(require(ensemble, ["t"], EXPECTED)["t"].values, dtype=float)
    time = to_internal(start, "time", name="start")
    if np.ndim(time) or not 0 <= time < t.max(initial=0):
        raise InputError(f"start must be one time within the run, not {start!r}.")
    outputs = [*and_errors("escape_rate", "survival"), "exponential", "n_counted", *VERDICT]
    source, inputs = (ensemble, ()) if layout.modes else (without_slab(ensemble), MOLECULES)
    result = summarise(partial(_escape, time, t), source, inputs, outputs, "escape", {})
    return judged(result.assign_attrs(escape_start=time), ensemble, "rate")


def _adiabatic_potential(boundaries: Sequence[str], point: Point) -> dict[str, Array]:
    mesh = np.stack(np.meshgrid(*point.grid, indexing="ij"), axis=-1)
    ends = mesh.reshape(-1, len(point.grid))
    lowest = ends[np.argmin(point["potential"])]
    rise = Landscape(point, boundaries).rise(np.broadcast_to(lowest, ends.shape), ends)
    return {"potential": rise.reshape(mesh.shape[:-1])}


def _lagged_sums(lags: Array, block: Block) -> FloatArray:
    """Sums (quantity, lag, mode, trajectory) of 1, E₀, E₁, E₂, E₀E₁ and E₀E₂, a lag apart."""
    energy = block.whole("vibrational_energy")
    sums = np.zeros((6, len(lags), *energy.shape[:2]))
    with np.errstate(invalid="ignore", over="ignore"):  # trajectories that overflowed
        for index, lag in enumerate(lags[2 * lags < energy.shape[-1]]):
            count = energy.shape[-1] - 2 * lag
            parts = [energy[..., k * lag : k * lag + count] for k in range(3)]
            sums[0, index] = count
            sums[1:4, index] = [part.sum(axis=-1) for part in parts]
            sums[4:, index] = [np.vecdot(parts[0], later) for later in parts[1:]]
        return sums + 0 * energy[..., -1]  # a trajectory that ended is NaN from then on


def _moments(sums: FloatArray) -> Moments:
    return Moments.of(sums, np.isfinite(sums.sum(axis=(0, 1, 2))), joint=True)


def _decay(moments: Moments) -> tuple[FloatArray, FloatArray]:
    """ln(C(τ) / C(2τ)) on (lag, mode), with its error by the delta method."""
    count, first, *others = moments.mean
    covariances, slopes = [], np.zeros((2, *moments.mean.shape))
    for k in (0, 1):
        later, product = others[k], others[2 + k]
        covariances.append(count * product - first * later)
        slopes[k, [0, 1, 2 + k, 4 + k]] = (
            np.array([product, -later, -first, count]) / covariances[k]
        )
    slope = slopes[0] - slopes[1]
    variance = np.einsum("i...,ij...,j...->...", slope, moments.variance, slope)
    ratio = np.where(covariances[0] > 0, covariances[0] / covariances[1], np.nan)
    return np.log(ratio), np.sqrt(np.maximum(variance, 0))


def _lifetimes(lags: Array, moments: Moments, point: Point) -> dict[str, Any]:
    with np.errstate(divide="ignore", invalid="ignore"):
        decays, errors = _decay(moments)
    where, lifetimes, doubts = point.where, [], []
    # Where weak friction was scaled up, the energy relaxes faster by the same factor.
    lags = lags * point.arrays.get("acceleration", 1.0)
    for decay, error in zip(decays.T, errors.T, strict=True):
        # A lag of a third of the lifetime is past the fast transients and not yet in the noise.
        index = int(np.append(~(decay[:-1] < 0.2), True).argmax())
        if not 0 < decay[index] < 2.5 or decay[index] < 2 * error[index]:
            doubts += warned(
                f"The samples{where} do not resolve a lifetime. It must be longer than the "
                "interval and not much longer than the run, and may need more trajectories."
            )
            lifetimes.append((np.nan, np.nan))
            continue
        lifetime = lags[index] / decay[index]
        lifetimes.append((lifetime, lifetime * error[index] / decay[index]))
        if index:
            change = abs(2 * decay[index - 1] - decay[index])
            scatter = np.hypot(2 * error[index - 1], error[index])
            if change > max(_SIGNIFICANT * scatter, 0.1 * decay[index]):
                doubts += warned(
                    f"The energy{where} does not relax at one rate: the lifetime is an average. "
                    "See the effective_friction of energy_balance."
                )
    values, spreads = np.transpose(lifetimes)
    return estimates(lifetime=(values, spreads)) | {"exponential": not doubts} | verdict(doubts)


def vibrational_lifetime(ensemble: xr.Dataset) -> xr.Dataset:
    """The time T₁ in which a vibration's energy relaxes, from any initial state.

    With C(τ) the covariance of E(t) and E(t + τ) over all times and trajectories,
    T₁ = τ / ln(C(τ) / C(2τ)), at a lag τ near T₁/3. E includes the potential of the adiabatic
    force. The run may be stationary or start excited. For weak damping in a harmonic well,
    T₁ = m / Re γ̃(Ω). Otherwise it is an average over the energies that the run visits.

    Parameters
    ----------
    ensemble
        The result of `propagate`, sampled at an interval below T₁.

    Returns
    -------
    xarray.Dataset
        Lazy. ``lifetime`` and ``lifetime_error`` of each mode, from the ``n_running`` trajectories
        that last to the end. They are NaN, with a warning, if the run does not resolve T₁.
        ``exponential`` is false if half the lag gives another lifetime.

    Examples
    --------
    >>> import numpy as np, nmefld_xr as nx
    >>> forces = nx.read_forces(
    ...     0.01, x=np.linspace(-9, 9, 19), potential=nx.harmonic(0.1), mass=10.0, temperature=0.025
    ... )
    >>> result = nx.vibrational_lifetime(nx.propagate(nx.markovian(forces), 256)).compute()
    >>> bool(abs(result.lifetime - 10.0 / 0.01) < 4 * result.lifetime_error)
    True
    """
    ensemble, layout = checked(ensemble)
    original = ensemble
    if gridded(ensemble):
        boundaries = layout.boundaries(require(ensemble, TABLES, EXPECTED))
        kernel = partial(_adiabatic_potential, boundaries)
        surface = map_points(kernel, ensemble, TABLES, ["potential"], name="surface")
        ensemble = ensemble.assign(surface)
    stream = Stream(ensemble, ["vibrational_energy"], least=8)
    lags = _LAGS[len(stream.t) >= 4 * _LAGS]
    context = stream.points(copy, ensemble, list({"acceleration"} & ensemble.data_vars.keys()))
    finish = partial(_lifetimes, lags * stream.interval())
    results = stream.averages(partial(_lagged_sums, lags), _moments, finish, context=context)
    outputs = with_errors({"lifetime": stream.components("lifetime")}) | {"exponential": ()}
    result = stream.label(results, outputs | TALLIES | VERDICT, "lifetime")
    return judged(result, original, "lifetime")

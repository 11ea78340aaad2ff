"""Averages over an ensemble's stationary state."""

from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from nmefld_xr.analysis.reduce import (
    ENERGIES,
    TALLIES,
    Moments,
    Stream,
    available,
    controlled,
    per_quantum,
    summands,
    with_errors,
)
from nmefld_xr.analysis.stationary._settling import Settling, contrasts, outliers, settling
from nmefld_xr.analysis.stationary._strata import stratified
from nmefld_xr.analysis.verdict import TABLES, Wells, judged
from nmefld_xr.core import Point
from nmefld_xr.errors import warn
from nmefld_xr.schema import SCALES, VERDICT, Array, FloatArray, verdict

_BATCHES = 16
#: What the result repeats from the ensemble, to say how it was prepared.
_PREPARED = ("stationary_start", "acceleration", "noise_correction", "start_bias")
#: Trajectories are sorted into wells if they stay there for this share of the run.
_STAYING = 0.25


@dataclass(frozen=True)
class _Plan:
    """The `widths` of the columns, the `times` of the bins, and a `fixed` bin to average from.

    With `common` noise all sweep points average from that bin, so that they vary smoothly.
    """

    widths: dict[str, int]
    times: FloatArray
    fixed: int
    common: bool
    boundaries: Sequence[str]

    @property
    def modes(self) -> int:
        return self.widths["position"]

    def columns(self, values: FloatArray) -> dict[str, FloatArray]:
        parts = np.split(values, np.cumsum(list(self.widths.values()))[:-1])
        return dict(zip(self.widths, parts, strict=True))


@dataclass(frozen=True)
class _Spread:
    """Moments (column, kind, start) of the contrasts, and the highest mean energy (mode, start).

    `means` (column, trajectory) are from the fixed bin on, and `origins` (mode, trajectory) are the
    mean positions in the first bin. Both are NaN for a trajectory that ended.
    """

    moments: Moments
    hottest: FloatArray
    means: FloatArray
    origins: FloatArray

    @property
    def count(self) -> int:
        return int(self.moments.count)

    def __add__(self, other: "_Spread") -> "_Spread":
        return _Spread(
            self.moments + other.moments,
            np.maximum(self.hottest, other.hottest),
            np.hstack([self.means, other.means]),
            np.hstack([self.origins, other.origins]),
        )


def _spread(plan: _Plan, weights: FloatArray, edges: Array, sums: FloatArray) -> _Spread:
    """Reduce over the whole trajectories. The total energies become the first columns."""
    whole: Any = np.isfinite(sums).all(axis=(0, 2))
    values, modes = np.where(whole[:, None], sums, 0.0), plan.modes
    values = np.concatenate([values[:modes] + values[modes : 2 * modes], values])
    each = weights @ values.swapaxes(1, 2)[:, None]
    hottest = each[:modes, 0].max(axis=-1)
    if (controls := plan.columns(values).get("control_variate")) is not None:
        # Only the means: the controls would hide a drift from the tests for it.
        each[:, 0] = weights[0] @ controlled(values, controls, edges).swapaxes(1, 2)
    own = each[:, 0, plan.fixed], plan.columns(values[..., 0])["position"] / edges[1]
    return _Spread(Moments.of(each, whole), hottest, *(np.where(whole, v, np.nan) for v in own))


def _by_well(plan: _Plan, total: _Spread, point: Point) -> tuple[FloatArray, FloatArray] | None:
    """The means and their errors, if the run began in several wells and stayed in them."""
    if not point.arrays.get("stationary_start", False) or "well_weight" not in point:
        return None
    if np.count_nonzero(point["well_weight"]) < 2 or not np.isfinite(total.origins).all():
        return None
    if not point.arrays.get("hopping_time", 0) > _STAYING * (plan.times[-1] - plan.times[0]):
        return None
    if total.count < 2 or (wells := Wells.of(point, plan.boundaries)) is None:
        return None
    well = wells.holding(total.origins.T)
    return stratified(wells, well, total.means, plan.widths) if well.min() >= 0 else None


def _unsteady(plan: _Plan, total: _Spread, found: Settling, point: Point) -> Iterator[str]:
    """Why the ensemble is not stationary."""
    mean, where = total.moments.mean[: plan.modes], point.where
    hottest, energy = total.hottest[:, found.start], mean[:, 0, found.start]
    escaped = outliers(hottest, energy, total.count)
    if total.count == 1:
        yield f"One trajectory{where} gives neither an error bar nor a test of stationarity."
    elif total.count and found.drifting.any():
        change = (mean[:, 1, found.tested] / energy)[found.drifting]
        yield (
            f"The energy still drifts{where}: it changes by {100 * max(change, key=abs):+.3g}% of "
            f"its mean after t = {plan.times[found.tested]:.3g}. Use a longer duration."
        )
    elif escaped.any() and not point.arrays.get("stationary_start", False):
        yield (
            f"A trajectory{where} stays at {max(hottest[escaped] / energy[escaped]):.3g} times the "
            "mean energy, so the state is probably only metastable. See energy_balance."
        )


def _finish(plan: _Plan, total: _Spread, point: Point) -> dict[str, Any]:
    mean, error, modes = total.moments.mean, total.moments.error, plan.modes
    found = settling(mean[:modes], error[:modes], total.count)
    by_well = _by_well(plan, total, point)
    start = plan.fixed if plan.common or by_well else found.start
    for doubt in (doubts := list(_unsteady(plan, total, found, point))):
        warn(doubt)
    results = verdict(doubts) | {
        "settling_time": plan.times[start] if total.count else np.nan,
        "stationary": total.count > 0 and not doubts,
    }
    averages = by_well or (mean[:, 0, start], error[:, 0, start])
    for suffix, values, all_kinds in zip(("", "_error"), averages, (mean, error), strict=True):
        results |= {name + suffix: part for name, part in plan.columns(values).items()}
        results[f"excitation{suffix}"] = values[:modes] * per_quantum(point["mode_frequency"])
        results[f"energy_drift{suffix}"] = all_kinds[:modes, 1, found.tested]
    if plan.common and "current" in plan.widths:
        currents = plan.columns(total.means)["current"]
        batches = (currents[:, batch::_BATCHES] for batch in range(_BATCHES))
        results["batch_current"] = [Moments.of(b, np.isfinite(b[0])).mean for b in batches]
    return results | {name: point[name] for name in _PREPARED if name in point}


def steady_state(ensemble: xr.Dataset) -> xr.Dataset:
    """Average an ensemble over its stationary state.

    The excitation is N_vib = ⟨p²/2m + U(x) − U_min⟩ / Ω with the bare potential U, so it includes
    the zero-point ½. Each trajectory is averaged over t ≥ t_ss, and every error is the standard
    error of those independent averages. t_ss is three times what the mean energy takes to come
    within noise of its final value, and at most half of the run. The ensemble is stationary if a
    straight line through the energy from t_ss/2 on has no significant slope.

    Parameters
    ----------
    ensemble
        The result of `propagate`, or any selection of it. It needs at least 8 samples in time.

    Returns
    -------
    xarray.Dataset
        Lazy. ``excitation``, ``vibrational_energy``, ``kinetic_energy`` and ``potential_energy``
        of each mode, ``current`` and ``population`` with the terms that the attribute
        ``current_terms`` lists, their ``adiabatic_`` parts, and ``energy_drift``, each with an
        ``_error``; ``settling_time`` (t_ss) and ``stationary``; and the counts ``n_running``,
        ``n_left_grid``, ``n_overflowed`` and ``n_stopped``.

        ``reliable`` is false if the run has not settled, or if ``excitation_method_error``, an
        estimate of the method's own error, exceeds 5% of N_vib. ``doubt`` then gives the cause and
        the remedy. ``stationary_start``, ``acceleration``, ``noise_correction`` and ``start_bias``
        say how `propagate` prepared the run. Wells between which no trajectory hops count with
        their known weights.

    Warns
    -----
    ConvergenceWarning
        On computing, if the energy still drifts, if a few trajectories have escaped to a far hotter
        state, or if some ended early. ``stationary`` is then false. The averages are over the
        trajectories that lasted.

    Notes
    -----
    The test for drift raises a false alarm at about one sweep point in 1000. It cannot see a
    drift within the error bars, nor a second well that no trajectory has found: ``reliable``
    covers those. Coupled modes share the potential such that ½ x·Kx gives ½ x_i (Kx)_i to mode i.

    Examples
    --------
    >>> import nmefld_xr as nx
    >>> white = nx.markovian(nx.electronic_forces(nx.donor_acceptor(delta=0.1, phi=0.0)))
    >>> result = nx.steady_state(nx.propagate(white, trajectories=64, seed=1)).compute()
    >>> classical = 0.02585 / 0.03
    >>> bool(abs(result.excitation - classical) < 4 * result.excitation_error)
    True
    """
    electronic, quantities = available(ensemble), summands(ensemble)
    stream = Stream(ensemble, quantities, least=8)
    ensemble, edges = stream.ensemble, stream.edges
    held, attrs = ensemble.data_vars, ensemble.attrs
    widths = {n.removeprefix("full_"): stream.width(n) for n in ("vibrational_energy", *quantities)}
    common = "ensemble_common_noise" in attrs
    cold = common and attrs.get("ensemble_initial") != "stationary"
    boundaries = stream.layout.boundaries(ensemble) if "well_weight" in held else ()
    plan = _Plan(widths, stream.t[edges[:-1]], len(edges) // (4 if cold else 8), common, boundaries)
    known = (*SCALES, *TABLES, *electronic, *_PREPARED, "well_weight", "hopping_time")
    results = stream.binned(
        partial(_spread, plan, contrasts(stream.t, edges), edges),
        partial(_finish, plan),
        stream.points(copy, ensemble, [name for name in known if name in held]),
    )
    means = {name: stream.components(name) for name in (*ENERGIES, *electronic, "energy_drift")}
    means |= {f"adiabatic_{name}": stream.components(name) for name in electronic}
    outputs = with_errors(means) | {"stationary": (), "settling_time": ()} | TALLIES | VERDICT
    outputs |= {name: () for name in _PREPARED if name in held}
    batches = {}
    if common and "current" in electronic:
        outputs["batch_current"], batches = ("batch", "lead"), {"batch": np.arange(_BATCHES)}
    result = stream.label(results, outputs, "statistics", batches)
    if "current" in electronic:
        terms = (term for term in ("path", "commutator") if f"current_{term}" in held)
        result.attrs["current_terms"] = ", ".join(["adiabatic", *terms])
    return judged(result, ensemble, "steady state")

"""Averages over an ensemble's stationary state."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from nmefld_xr.analysis.reduce import (
    ENERGIES,
    TALLIES,
    Moments,
    Observer,
    Stream,
    available,
    per_quantum,
    with_errors,
)
from nmefld_xr.analysis.stationary._settling import contrasts, judge, outliers
from nmefld_xr.errors import warn
from nmefld_xr.schema import FloatArray


@dataclass(frozen=True)
class _Spread:
    """Moments (column, kind, start) of the contrasts, and the highest mean energy (mode, start)."""

    moments: Moments
    hottest: FloatArray

    @property
    def count(self) -> int:
        return int(self.moments.count)

    def __add__(self, other: "_Spread") -> "_Spread":
        return _Spread(self.moments + other.moments, np.maximum(self.hottest, other.hottest))


def _spread(modes: int, weights: FloatArray, sums: FloatArray) -> _Spread:
    """Reduce over the whole trajectories. The total energies become the first columns."""
    whole: Any = np.isfinite(sums).all(axis=(0, 2))
    values = np.where(whole[:, None], sums, 0.0)
    values = np.concatenate([values[:modes] + values[modes : 2 * modes], values])
    each = weights @ values.swapaxes(1, 2)[:, None]
    return _Spread(Moments.of(each, whole), each[:modes, 0].max(axis=-1))


def _finish(
    widths: dict[str, int], times: FloatArray, total: _Spread, observer: Observer
) -> dict[str, Any]:
    mean, error, modes = total.moments.mean, total.moments.error, widths["vibrational_energy"]
    verdict = judge(mean[:modes], error[:modes], total.count)
    hottest, energy = total.hottest[:, verdict.start], mean[:modes, 0, verdict.start]
    escaped = outliers(hottest, energy, total.count)
    results: dict[str, Any] = {
        "settling_time": times[verdict.start] if total.count else np.nan,
        "stationary": not (verdict.drifting | escaped).any(),
    }
    for suffix, values in (("", mean), ("_error", error)):
        columns = np.split(values[:, 0, verdict.start], np.cumsum(list(widths.values()))[:-1])
        results |= {name + suffix: part for name, part in zip(widths, columns, strict=True)}
        results[f"excitation{suffix}"] = columns[0] * per_quantum(observer.point["mode_frequency"])
        results[f"energy_drift{suffix}"] = values[:modes, 1, verdict.tested]
    where = observer.point.where
    if total.count == 1:
        warn(f"One trajectory{where} gives neither an error bar nor a test of stationarity.")
    elif total.count and verdict.drifting.any():
        change = results["energy_drift"] / results["vibrational_energy"]
        warn(
            f"The energy still drifts{where}: it changes by "
            f"{100 * max(change[verdict.drifting], key=abs):+.3g}% of its mean after "
            f"t = {times[verdict.tested]:.3g}. Use a longer duration."
        )
    elif escaped.any():
        warn(
            f"A trajectory{where} stays at {max(hottest[escaped] / energy[escaped]):.3g} times the "
            "mean energy, so the state is probably only metastable. See energy_balance."
        )
    return results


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
        of each mode, ``current`` and ``population`` with their first non-adiabatic correction,
        and ``energy_drift``, each with an ``_error``; ``settling_time`` (t_ss) and ``stationary``;
        and the counts ``n_running``, ``n_left_grid``, ``n_overflowed`` and ``n_stopped``.

    Warns
    -----
    ConvergenceWarning
        On computing, if the energy still drifts, if a few trajectories have escaped to a far hotter
        state, or if some ended early. ``stationary`` is then false. The averages are over the
        trajectories that lasted.

    Notes
    -----
    The test for drift raises a false alarm at about one sweep point in 1000. It cannot see a
    drift within the error bars, nor a second well that no trajectory has found: `energy_balance`
    shows those. Coupled modes share the potential such that ½ x·Kx gives ½ x_i (Kx)_i to mode i.

    Examples
    --------
    >>> import nmefld_xr as nx
    >>> white = nx.markovian(nx.electronic_forces(nx.donor_acceptor(delta=0.1, phi=0.0)))
    >>> result = nx.steady_state(nx.propagate(white, trajectories=64, seed=1)).compute()
    >>> classical = 0.02585 / 0.03
    >>> bool(abs(result.excitation - classical) < 4 * result.excitation_error)
    True
    """
    electronic = available(ensemble)
    names = ("kinetic_energy", "potential_energy", *electronic)
    stream = Stream(ensemble, [f"full_{n}" if n in electronic else n for n in names], least=8)
    widths = {name: stream.width(name) for name in ("vibrational_energy", *names)}
    edges = stream.edges
    results = stream.binned(
        partial(_spread, len(stream.layout.modes), contrasts(stream.t, edges)),
        partial(_finish, widths, stream.t[edges[:-1]]),
    )
    means = {name: stream.components(name) for name in (*ENERGIES, *electronic, "energy_drift")}
    outputs = with_errors(means) | {"stationary": (), "settling_time": ()} | TALLIES
    return stream.label(results, outputs, "statistics")

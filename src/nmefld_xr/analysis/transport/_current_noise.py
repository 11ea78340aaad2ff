"""The noise of the current: the vibration's spectrum, and the total at zero frequency."""

import copy
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from nmefld_xr.analysis.correlation import Correlator, integral, spectrum
from nmefld_xr.analysis.reduce import TALLIES, Stream, apply, with_errors
from nmefld_xr.analysis.transport._shot_noise import CROSS, OWN, Averages, Counter, Sums
from nmefld_xr.analysis.transport._smoothed import FORCES, Smoothed
from nmefld_xr.analysis.verdict import judged
from nmefld_xr.core import Point
from nmefld_xr.electronic.counting import INPUTS
from nmefld_xr.errors import warn
from nmefld_xr.schema import VERDICT, FloatArray, require, verdict

#: The part of the zero-frequency noise that the later lags may hold, beyond their error.
_TAIL = 0.1
#: A current within so many errors of zero, or below this much of the noise, has no Fano factor.
_ERRORS, _ROUNDING = 3.0, 1e-9
#: The total's shortest window in lags, and the errors beyond which a longer one adds to it.
_FEWEST, _SIGNIFICANT = 32, 1.5


def _transform(interval: float, correlation: FloatArray) -> FloatArray:
    """The spectrum, then the integral over all lags, and then the later lags' part of that."""
    whole = integral(interval, correlation)
    tail = whole - integral(interval, correlation, reach=0.5)
    return np.concatenate([spectrum(interval, correlation), whole, tail], axis=-1)


def _unnamed(value: FloatArray, error: FloatArray) -> dict[str, Any]:
    return {"value": value, "error": error}


def _vibration(max_lag: float, found: dict[str, Any], point: Point) -> dict[str, Any]:
    """Name what `_transform` gave, and judge it."""
    value, error, scaled = found["value"], found["error"], _acceleration(point)
    # A current that does not vary leaves only the rounding of its square.
    size = np.abs(point["current"]).max() if "current" in point else 0.0
    rounding = max_lag * _ROUNDING * (1e-3 * size**2 + _ROUNDING**2)
    decayed, doubt = np.abs(value[-1]) <= _TAIL * np.abs(value[-2]) + 2 * error[-1] + rounding, ""
    if not decayed.all() and np.isfinite(value).all():
        doubt = (
            f"The current's correlation{point.where} has not decayed within max_lag, so the noise "
            "at zero frequency has not converged. Use a longer max_lag and duration."
        )
        warn(doubt)
    if scaled > 1:
        warn(
            f"The run{point.where} had friction and noise scaled by {scaled:.3g}. The noise at "
            "zero frequency is corrected for that, but the lines of current_noise are as many "
            "times too wide. For those, propagate with initial='wigner'."
        )
    results = found | {"decayed": decayed} | verdict([doubt])
    for suffix, values in (("", value), ("_error", error)):
        results[f"current_noise{suffix}"] = values[:-2]
        results[f"zero_frequency_noise{suffix}"] = scaled * values[-2]
    return results


def _ladder(interval: float, windows: int, correlation: FloatArray) -> FloatArray:
    """The integral in windows that halve, and then what each one holds beyond the next."""
    parts = [integral(interval, correlation, 0.5**index) for index in range(windows)]
    integrals = np.concatenate(parts, axis=-1)
    return np.concatenate([integrals, -np.diff(integrals)], axis=-1)


def _slow(windows: int, value: FloatArray, error: FloatArray) -> dict[str, Any]:
    """Lags at which nothing is left only add scatter.

    So take the window that is twice as long as the shortest one to which no longer one adds.
    """
    adds = np.any(np.abs(value[windows:]) > _SIGNIFICANT * error[windows:], axis=1)
    chosen = max(int(np.append(adds, True).argmax()) - 1, 0)
    return _unnamed(value[chosen], error[chosen])


def _point(point: Point) -> Point:
    return point


def _sums(block: Any) -> Sums:
    sums: Sums = block.observer.sums(block.samples)
    return sums


def _electrons(total: Averages, _counter: Counter) -> dict[str, Any]:
    return _unnamed(*total.result())


def _acceleration(point: Point) -> float:
    """An energy that relaxes so many times too fast has as many times too little slow noise."""
    return float(point["acceleration"]) if "acceleration" in point else 1.0


def _total(
    slow: dict[str, Any], electrons: dict[str, Any], vibration: dict[str, Any], point: Point
) -> dict[str, Any]:
    (own, current), (own_error, current_error) = electrons["value"], electrons["error"]
    noise = own + _acceleration(point) * slow["value"]
    error = np.hypot(own_error, _acceleration(point) * slow["error"])
    flows = np.abs(current) > np.fmax(_ERRORS * current_error, _ROUNDING * np.abs(noise))
    size = np.where(flows, np.abs(current), np.nan)
    doubts = [vibration["doubt"]]
    # With one lead nothing flows, and the electrons have no noise at zero frequency.
    if len(noise) > 1 and np.any(noise < _ERRORS * error):
        doubts.append(
            "The total noise is not resolved from zero, since rare events or slow changes rule it. "
            "Use more trajectories and a longer duration."
        )
    return verdict(doubts) | {
        "total_noise": noise,
        "total_noise_error": error,
        "fano_factor": noise / size,
        "fano_factor_error": np.hypot(error, noise * current_error / size) / size,
    }


def _total_noise(correlator: Correlator, windows: int, vibration: Any, scales: Any) -> xr.Dataset:
    """`correlator` is that of the full current."""
    stream = correlator.stream
    ensemble = stream.ensemble
    names = [name for name in (*OWN, *CROSS) if name in ensemble.data_vars]
    names += INPUTS if set(CROSS) <= set(names) else []
    names = list(dict.fromkeys([*names, *FORCES]))
    tables = stream.points(_point, require(ensemble, names, "an ensemble from propagate"), names)
    boundaries, interval = stream.layout.boundaries(ensemble), correlator.lags[1]
    counting: Stream = copy.copy(stream)
    counting.observers = apply(partial(Counter, boundaries), stream.observers, tables)
    stream.observers = apply(partial(Smoothed, boundaries, interval), stream.observers, tables)
    slow = correlator.reduce(partial(_ladder, interval, windows), partial(_slow, windows))
    electrons = counting.averages(_sums, Averages.of, _electrons)
    results = apply(_total, slow, electrons, vibration, scales)
    outputs = with_errors(dict.fromkeys(("total_noise", "fano_factor"), ("lead",)))
    return stream.label(results, outputs | VERDICT, "spectrum")


def _terms(ensemble: xr.Dataset) -> list[str]:
    """The parts of the noise. Its tables are of no use where the current was sampled instead."""
    held = set() if "sampled_current" in ensemble.data_vars else set(ensemble.data_vars)
    needs = {"electrons": OWN[:1], "path": OWN[2:], "commutator": OWN[1:2], "cross": CROSS}
    found = [term for term, names in needs.items() if held >= {OWN[0], *names}]
    return ["vibration", *found]


def current_noise(
    ensemble: xr.Dataset, *, start: float | str | None = None, max_lag: float | str | None = None
) -> xr.Dataset:
    """The noise of the current, and its Fano factor.

    S(ω) = ∫ ⟨δI(τ) δI(0)⟩ e^{−iωτ} dτ is two-sided: Poissonian shot noise is e·I, and the usual
    one-sided spectrum is 2S. The vibration causes the noise of the current that
    `electronic_observables` gives. The total at zero frequency adds the electrons' own shot and
    thermal noise along the path, and its correlation with the force that drives the vibration.

    Parameters
    ----------
    ensemble, start, max_lag
        As for `autocorrelation`. The line at 2Ω needs an interval below π/2Ω. Unless `max_lag`
        is given, the total leaves out the lags at which the correlation has died away.

    Returns
    -------
    xarray.Dataset
        Lazy. ``total_noise`` and ``fano_factor`` on ``lead``. The second is the first over |I|, or
        NaN where no current flows. The vibration's part alone is ``current_noise`` on
        ``(omega, lead)``, broadened as in `power_spectrum`, and ``zero_frequency_noise``, which is
        S(0) without that broadening. Each has an ``_error``. ``decayed`` is false, with a warning,
        if the later lags add over a tenth to S(0), beyond twice their error. The counts are those
        of `steady_state`, as are ``reliable`` and ``doubt``. The attribute ``noise_terms`` lists
        what the total holds. There is no total if the forces lacked ``electronic_noise``, nor for
        a ring polymer. At strong coupling the total errs more than N_vib, by which it is judged.

    Examples
    --------
    >>> import nmefld_xr as nx
    >>> white = nx.markovian(nx.electronic_forces(nx.donor_acceptor(delta=0.1, phi=0.4)))
    >>> ensemble = nx.propagate(white, trajectories=32, duration=3e5, interval=40)
    >>> noise = nx.current_noise(ensemble).current_noise.sel(lead="left")
    >>> round(float(noise.sel(omega=slice(0.01, None)).idxmax()), 2)  # the current follows x²
    0.06
    """
    correlator = Correlator(ensemble, "current", start, max_lag)
    stream, omega = correlator.stream, correlator.frequencies()
    held = stream.ensemble.data_vars
    scales = stream.points(
        _point, stream.ensemble, [n for n in ("acceleration", "current") if n in held]
    )
    results = correlator.reduce(partial(_transform, correlator.lags[1]), _unnamed)
    results = apply(partial(_vibration, correlator.lags[-1]), results, scales)
    means = {"current_noise": ("omega", "lead"), "zero_frequency_noise": ("lead",)}
    outputs = with_errors(means) | {"decayed": ("lead",)} | TALLIES | VERDICT
    noise = stream.label(results, outputs, "spectrum", {"omega": omega})
    if "electrons" in (terms := _terms(ensemble)):
        full = Correlator(ensemble, "full_current", start, max_lag)
        windows = 1 if max_lag is not None else max(1, int(np.log2(len(full.lags) / _FEWEST)))
        noise = noise.assign(_total_noise(full, windows, results, scales).data_vars)
    return judged(noise, ensemble, "distribution").assign_attrs(noise_terms=", ".join(terms))

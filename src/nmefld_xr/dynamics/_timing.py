"""The step, the sampling interval and the duration of a run."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from nmefld_xr.errors import InputError, warn
from nmefld_xr.schema import FloatArray
from nmefld_xr.units import to_internal

#: dt × the fastest rate: by default, where a warning starts, and where a step is refused. A
#: harmonic mode's energy is too high by the square of this over 8, and a hot one's by more.
_DEFAULT_PHASE, _COARSE_PHASE, _LARGEST_PHASE = 0.125, 0.26, 0.8
#: Default steps are these times a power of ten, so that similar sweeps get the same one.
_STEPS = (1, 1.25, 1.6, 2, 2.5, 3.2, 4, 5, 6.25, 8)
_RELAXATION_TIMES = 25
#: A run that is shorter than this many default intervals is sampled more densely.
_FEWEST_INTERVALS = 100


@dataclass(frozen=True)
class Timing:
    """`samples` samples, from t = 0 on, that are `stride` steps of `dt` apart."""

    dt: float
    stride: int
    samples: int

    @property
    def interval(self) -> float:
        return float(f"{self.dt * self.stride:.14g}")

    @property
    def times(self) -> FloatArray:
        return np.arange(self.samples, dtype=float) * self.interval


def check_time(name: str, value: Any) -> float | None:
    """One positive time in ħ/eV, or None if it was left out."""
    if value is None:
        return None
    time = to_internal(value, "time", name=name)
    if np.ndim(time) or not 0 < time < np.inf:
        raise InputError(f"{name} must be one positive, finite time, not {value!r}.")
    return float(time)


def _count(length: float, piece: float) -> int:
    """How many pieces cover the length. Rounding errors add none."""
    return max(1, math.ceil(length / piece * (1 - 1e-9)))


def _rounded(value: float) -> float:
    return float(f"{value:.2g}")


def _largest(dataset: xr.Dataset, name: str) -> float:
    return float(np.nan_to_num(dataset[name].values, nan=0.0, posinf=np.inf).max())


def _check_step(dt: float, rate: float, frequency: float) -> None:
    advice = f"The fastest rate is {rate:.3g} eV/ħ. Use dt ≤ {_DEFAULT_PHASE / rate:.2g}."
    # Up to twice Ω, the rate may be that of harmonics, which only bias the result.
    if dt * max(min(rate, frequency), rate / 2.1) > _LARGEST_PHASE:
        raise InputError(f"dt = {dt:g} ħ/eV is too large for the dynamics. {advice}")
    if dt * rate > _COARSE_PHASE:
        warn(f"dt = {dt:g} ħ/eV biases energies by {(dt * rate) ** 2 / 8:.0%} or more. {advice}")


def plan_timing(
    embedding: xr.Dataset,
    duration: Any = None,
    dt: Any = None,
    interval: Any = None,
    flight: tuple[float, float] | None = None,
) -> Timing:
    """Fill in what is left out. `flight` holds a beam's times to cross a cell and the grid."""
    duration, dt, interval = (
        check_time("duration", duration),
        check_time("dt", dt),
        check_time("interval", interval),
    )
    rate = _largest(embedding, "fastest_rate")
    if duration is None:
        slowest = _largest(embedding, "relaxation_time")
        duration = _rounded(10 * flight[1] if flight else _RELAXATION_TIMES * slowest)
        if not 0 < duration < np.inf:
            raise InputError(
                "Give a duration: the embedding has no relaxation time to suggest one."
            )
    if dt is None:
        longest = min(_DEFAULT_PHASE / rate if rate else np.inf, flight[0] if flight else np.inf)
        if not 0 < longest < np.inf:
            raise InputError("Give a dt: the embedding has no rate to suggest one.")
        decade = 10.0 ** math.floor(math.log10(longest))
        longest = decade * max((step for step in _STEPS if step * decade <= longest), default=1)
    else:
        longest = dt
        if rate:
            _check_step(dt, rate, _largest(embedding, "mode_frequency"))

    if interval is None:
        frequency = _largest(embedding, "mode_frequency") or rate
        interval = _rounded(3 / frequency) if frequency else 20 * longest
        steps = _count(duration, longest)
        short = duration < _FEWEST_INTERVALS * interval
        if dt is None:
            interval = duration / min(steps, _FEWEST_INTERVALS) if short else interval
        elif short:
            most = max(1, steps // _FEWEST_INTERVALS)
            interval = dt * max(n for n in range(1, most + 1) if steps % n == 0)
        else:
            interval = dt * max(1, round(interval / dt))
    elif interval > duration:
        raise InputError(f"interval = {interval:g} is longer than duration = {duration:g}.")
    stride = _count(interval, longest)
    if dt is not None and not math.isclose(stride * dt, interval, rel_tol=1e-6):
        raise InputError(f"interval = {interval:g} must be a whole multiple of dt = {dt:g}.")
    return Timing(dt or interval / stride, stride, _count(duration, interval) + 1)

"""When an ensemble's energy has settled, and whether it still drifts. NumPy only.

Time is cut into bins, and each trajectory is reduced to its sums in them. Every quantity below is
linear in those sums, so its error follows from the spread between trajectories, however strongly
the samples of one trajectory are correlated.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from nmefld_xr.schema import Array, FloatArray

#: How often a stationary ensemble is said to drift.
FALSE_ALARM = 1e-3

#: Relative changes this small may be the rounding of single-precision samples.
_ROUNDING = 1e-6


def contrasts(t: FloatArray, edges: Array) -> FloatArray:
    """Weights (kind, start, bin) on the bins' sums, for each start in the first half of the run.

    The three kinds are the mean from that bin on, the change along a straight line that is fitted
    from that bin on, and the mean of that one bin less the mean of the second half.
    """
    counts = np.diff(edges)
    centres = np.add.reduceat(t - t[0], edges[:-1]) / counts
    starts = np.arange(len(counts) // 2 + 1)
    later = np.arange(len(counts)) >= starts[:, None]
    mean = later / (later @ counts)[:, None]
    offset = later * (centres - (mean @ (counts * centres))[:, None])
    drift = offset * ((t[-1] - t[edges[starts]]) / (offset**2 @ counts))[:, None]
    return np.stack([mean, drift, np.eye(len(counts))[starts] / counts - mean[-1]])


@dataclass(frozen=True)
class Settling:
    """The first bin to average over, the first to test for drift, and the modes that drift."""

    start: int
    tested: int
    drifting: Array


def _threshold(trajectories: int, tests: int) -> float:
    """The size, in standard errors, that any of `tests` statistics reaches only by false alarm."""
    return float(stdtrit(trajectories - 1, 1 - FALSE_ALARM / (2 * tests)))


def outliers(hottest: FloatArray, mean: FloatArray, trajectories: int) -> Array:
    """Where the hottest trajectory's average is too far above the mean to be a fluctuation.

    A thermal energy is exponentially distributed, and averaging over time only narrows that. A few
    escapes to a hot state pass the test for drift, because they inflate its error as well.
    """
    return hottest > mean * np.log(10 * max(trajectories, 1) * len(mean) / FALSE_ALARM)


def _arrival(excess: FloatArray, error: FloatArray, threshold: float) -> int:
    """The first bin, after all that are clearly off, within two errors of the end or beyond it."""
    off = np.flatnonzero(np.abs(excess) > threshold * error)
    last = off[-1] if len(off) else 0
    arrived = np.flatnonzero((excess * np.sign(excess[last]) <= 2 * error)[last:])
    return int(last + arrived[0]) if len(arrived) else len(excess)


def settling(mean: FloatArray, error: FloatArray, trajectories: int) -> Settling:
    """Choose t_ss from the `contrasts` of the energy, which have the shape (mode, kind, start).

    A transient sinks into the noise of one bin while it still biases the average, so the average
    starts three times as late. The test for drift starts at t_ss/2: the last part of a transient
    biases the average by several errors before its own slope is significant.
    """
    modes, _, starts = mean.shape
    if trajectories < 2:
        return Settling(starts - 1, (starts - 1) // 2, np.ones(modes, dtype=bool))
    error = error + _ROUNDING * np.abs(mean[:, :1, -1:])
    clear = _threshold(trajectories, modes * starts)
    arrival = max(_arrival(mean[m, 2, :-1], error[m, 2, :-1], clear) for m in range(modes))
    start = min(3 * (arrival + 1), starts - 1)
    tested = (start + 1) // 2
    limit = _threshold(trajectories, modes) * error[:, 1, tested]
    return Settling(start, tested, np.abs(mean[:, 1, tested]) > limit)

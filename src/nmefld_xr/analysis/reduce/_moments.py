"""Means over trajectories and their standard errors, in a form that merges. NumPy only."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from nmefld_xr.schema import Array, FloatArray


def _product(deviation: Array, joint: bool) -> Array:
    return deviation[:, None] * deviation if joint else deviation * deviation


@dataclass(frozen=True)
class Moments:
    """The count, mean and summed squared deviation of independent values.

    If `joint`, the first axis lists quantities whose covariance is kept too. Adding two of these
    uses the pairwise update of Chan, Golub and LeVeque, which does not cancel large sums.
    """

    count: Array
    centre: FloatArray
    scatter: FloatArray
    joint: bool = False

    @classmethod
    def of(cls, values: Array, valid: Any, *, axis: int = -1, joint: bool = False) -> "Moments":
        """Reduce the negative `axis`, over the entries where `valid`, which broadcasts, is true."""
        count = valid.sum(axis)
        whole = bool(valid.all())
        kept = values if whole else np.where(valid, values, 0.0)
        centre = kept.sum(axis) / np.maximum(count, 1)
        deviation = kept - np.expand_dims(centre, axis)
        if not whole:
            deviation *= valid
        return cls(count, centre, _product(deviation, joint).sum(axis), joint)

    def __add__(self, other: "Moments") -> "Moments":
        count = self.count + other.count
        share = other.count / np.maximum(count, 1)
        step = other.centre - self.centre
        scatter = self.scatter + other.scatter + _product(step, self.joint) * (self.count * share)
        return Moments(count, self.centre + step * share, scatter, self.joint)

    @property
    def mean(self) -> FloatArray:
        """NaN where there is no value."""
        return np.where(self.count > 0, self.centre, np.nan)

    @property
    def variance(self) -> FloatArray:
        """The variance, or the covariance, of the mean. NaN with fewer than two values."""
        return self.scatter / np.where(self.count > 1, self.count * (self.count - 1.0), np.nan)

    @property
    def error(self) -> FloatArray:
        """The standard error of the mean."""
        return np.sqrt(self.variance)

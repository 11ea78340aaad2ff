"""Each trajectory's own random numbers, derived from the seed, the sweep point and its index."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtri

from nmefld_xr.schema import Array, FloatArray

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


def point_key(seed: int, parameters: Mapping[str, Any]) -> bytes:
    """A key for one sweep point, whatever else is in the sweep.

    Numbers count to 12 digits, so 0.3 typed and 0.30000000000000004 from a range are one point.
    """
    words = [
        f"{name}={value + 0.0:.12g}" if isinstance(value, int | float) else f"{name}={value}"
        for name, value in sorted(parameters.items())
    ]
    return hashlib.sha256("\n".join([str(seed), *words]).encode()).digest()


def _mix(z: Array) -> Array:
    """The SplitMix64 finaliser, a bijection of 64-bit words."""
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


@dataclass(frozen=True)
class Streams:
    """Counter-based numbers with the shape (trajectory, count). Each `purpose` is independent."""

    key: bytes
    trajectories: Array

    def _words(self, purpose: str, count: int) -> Array:
        first, second = np.frombuffer(
            hashlib.sha256(self.key + purpose.encode()).digest(), "<u8", 2
        )
        origin = _mix(first + _GOLDEN * self.trajectories.astype(np.uint64))
        counter = _mix(second + _GOLDEN * np.arange(count, dtype=np.uint64))
        return _mix(origin[:, None] + counter)

    def uniform(self, purpose: str, count: int) -> FloatArray:
        """Numbers strictly between 0 and 1."""
        return ((self._words(purpose, count) >> np.uint64(12)) + 0.5) * 2.0**-52

    def normal(self, purpose: str, count: int) -> FloatArray:
        """Gaussians of unit variance."""
        return ndtri(self.uniform(purpose, count))

    def generator_state(self) -> Array:
        """Four words that start the integrator's generator. `_mix` cannot make all of them 0."""
        return self._words("generator", 2).view(np.uint32)

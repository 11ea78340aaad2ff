"""The current without the oscillations that samples would alias onto zero frequency. NumPy only.

Samples about half a period apart see the line at 2Ω as a slow beat, which would pass for noise at
ω = 0. So each sample's current is averaged over the interval that follows it, along the motion
without friction and noise. A mean over one interval has no response at any alias of zero.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from nmefld_xr.analysis.reduce import Observer
from nmefld_xr.core import Point, Spline, parity_of
from nmefld_xr.schema import Array, FloatArray

#: What `Smoothed` reads.
FORCES = ("bare_force", "adiabatic_force", "mode_mass", "mode_frequency")
#: The fastest vibration's phase in one step, and the longest average in its periods.
_PHASE, _PERIODS = 0.3, 4


class Smoothed:
    """Stands in for the `observer` of one sweep point, whose samples are `interval` apart."""

    def __init__(
        self, boundaries: Sequence[str], interval: float, observer: Observer, point: Point
    ) -> None:
        self.point, self._observer = observer.point, observer
        force = (point["bare_force"] + point["adiabatic_force"]) / point["mode_mass"]
        parity = parity_of("bare_force", len(point.grid))
        self._acceleration = Spline(force, point.grid, boundaries, parity, calm=True)
        self._mass = point["mode_mass"][:, None, None]
        ends = [
            (-np.inf, np.inf) if kind in ("periodic", "mirror") else (x[0], x[-1])
            for x, kind in zip(point.grid, boundaries, strict=True)
        ]
        self._low, self._high = np.transpose(ends)[..., None, None]
        frequency = np.nan_to_num(point["mode_frequency"]).max()
        phase = min(interval * frequency, 2 * np.pi * _PERIODS)
        self._steps = max(1, math.ceil(phase / _PHASE))
        self._dt = phase / frequency / self._steps if self._steps > 1 else 0.0

    def __call__(self, samples: Mapping[str, Array], names: Sequence[str]) -> list[FloatArray]:
        """The quantities `names`, as the observer gives them."""
        x, v = samples["position"].astype(float), samples["momentum"] / self._mass
        totals = self._observer(samples, names)

        def kick() -> FloatArray:
            return self._dt / 2 * np.moveaxis(self._acceleration(np.moveaxis(x, 0, -1)), -1, 0)

        with np.errstate(invalid="ignore", over="ignore"):  # trajectories that overflowed
            half = kick()
            for _ in range(self._steps - 1):
                x = np.clip(x + self._dt * (v + half), self._low, self._high)
                v, half = v + half + (later := kick()), later
                moved = self._observer({"position": x, "momentum": v * self._mass}, names)
                totals = [total + each for total, each in zip(totals, moved, strict=True)]
        return [total / self._steps for total in totals]

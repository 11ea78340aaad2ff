"""The electrons' periodic state on harmonic orbits, and its means. NumPy only.

The way back retraces the way out. So what belongs to a period has the axes (way, step, orbit, ...),
in which a step is the same position on both ways.
"""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from nmefld_xr.schema import Array, FloatArray

#: A solution is followed for at most so many periods, or until it repeats to this.
_PERIODS, _SETTLED = 12, 1e-5


class Driven(Protocol):
    """The electrons' linear equations at the positions (step, orbit) of the way out."""

    #: y_ss, of shape (step, orbit, unknown).
    state: Array

    def solve(self, step: int, source: Array, moving: bool = True) -> Array:
        """(shift − L)⁻¹ source for each orbit's own shift, or −L⁻¹ source unless `moving`."""

    def observe(self, unknowns: Array) -> FloatArray:
        """The currents and then the populations, on the last axis."""

    def force(self, unknowns: Array, mode: int) -> FloatArray:
        """The force along a mode."""

    def fluctuation(self, state: Array, lead: int | None = None, mode: int = 0) -> Array:
        """What the current of a `lead`, or else the force along a `mode`, leaves of a state."""


class Orbits:
    """Orbits along one mode, through the positions `x` (step, orbit, mode) at even times.

    `equations` takes the positions and the shifts.
    """

    def __init__(
        self,
        equations: Callable[[FloatArray, FloatArray], Driven],
        x: FloatArray,
        frequency: FloatArray,
        mode: int,
    ) -> None:
        self._dt, self._mode = (np.pi / frequency / len(x))[:, None], mode
        self._driven = equations(x, 1.5 / self._dt[:, 0])
        self._velocity = self._rate(x[..., mode, None])[..., 0]
        self._lag = self._periodic(-self._rate(self._driven.state))

    def _rate(self, values: Array) -> Array:
        """The derivative in time of a function of the position."""
        padded = np.concatenate([values[:1], values, values[-1:]])
        out = (padded[2:] - padded[:-2]) / (2 * self._dt)
        return np.stack([out, -out])

    def _periodic(self, source: Array) -> Array:
        """u̇ = L u + source, by backward differences of second order, which damp stiff states."""
        result, steps = np.empty_like(source), range(source.shape[1])
        now = before = np.zeros_like(source[0, 0])
        for half in range(2 * _PERIODS):
            way = half % 2
            for step in reversed(steps) if way else steps:
                push = (2 * now - before / 2) / self._dt + source[way, step]
                now, before = self._driven.solve(step, push), now
                # Once the start is forgotten, the rest of the period would only repeat.
                if half > 1 and step % 8 == 7:
                    change = abs(now - result[way, step]).max(axis=-1)
                    if np.all(change <= _SETTLED * abs(now).max(axis=-1)):
                        return result
                result[way, step] = now
        return result

    def path_terms(self) -> FloatArray:
        """The mean lag of the currents and the populations, of shape (orbit, observable)."""
        return self._driven.observe(self._lag).mean(axis=(0, 1))

    def cumulants(self, lead: int) -> FloatArray:
        """The path's term of a lead's noise, and the cumulant of its charge and the power lost."""
        driven, mode, velocity = self._driven, self._mode, self._velocity
        state = driven.state + self._lag
        counted = self._periodic(driven.fluctuation(state, lead))
        pushed = self._periodic(driven.fluctuation(state, mode=mode) * velocity[..., None])
        sources = enumerate(driven.fluctuation(driven.state, lead))
        at_rest = np.array([driven.solve(step, source, moving=False) for step, source in sources])
        noise = 2 * driven.observe(counted - at_rest)[..., lead]
        power = velocity * driven.force(counted, mode) + driven.observe(pushed)[..., lead]
        return np.stack([noise, -power], axis=-1).mean(axis=(0, 1))

"""Judge a fit where trajectories are expected, and fit again for those places alone. NumPy only."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from nmefld_xr.core import Grid
from nmefld_xr.embedding.common import Reach
from nmefld_xr.embedding.fit._accuracy import misses
from nmefld_xr.embedding.fit._fit import Fit, Fitter
from nmefld_xr.embedding.fit._settings import NEAR, Settings
from nmefld_xr.embedding.fit._target import Target
from nmefld_xr.schema import Array, FloatArray

#: An error at Ω is relative to no less than this much of the largest value on the way there.
_ON_THE_WAY = 0.3
#: The whole grid's measure has floors, which a weakly coupled well can lie below. A fit that this
#: many tolerances off there is done again.
_HIDDEN = 1.5


@dataclass(frozen=True)
class Within:
    """The `target` of a `fitter` on a whole `grid`, as far as it lies within `reach`."""

    reach: Reach
    target: Target
    fitter: Fitter
    grid: Grid

    @cached_property
    def _shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.grid))

    @cached_property
    def _nodes(self) -> Array:
        """The flat indices of the box, in its shape."""
        return np.arange(len(self.target.values)).reshape(self._shape)[self.reach.box]

    def _at_vibrations(self, fit: Fit) -> FloatArray:
        """Each node's error at Ω, relative to what the orbits through it feel."""
        target = self.target
        there = target.sizes[:, target.at_vibrations]
        share = 1.0 if target.changes_sign else _ON_THE_WAY
        reference = np.maximum(there, share * self.reach.on_the_way(there) + 1e-12 * target.peak)
        missed = misses(self.fitter.scheme, target, fit.weights, fit.rates, target.values)
        return (missed[:, 1:] / reference).max(axis=1)

    def _counted(self, fit: Fit) -> Fit:
        """The errors, each as far as it counts."""
        importance = self.reach.importance
        peak, vibration = (
            importance * np.where(importance > 0, each, 0)
            for each in (fit.peak_error, fit.vibration_error)
        )
        return replace(fit, peak_error=peak, vibration_error=vibration)

    def _in_box(self, settings: Settings) -> Fitter | None:
        """The fitter of the box, and of the frequencies that the nuclei feel."""
        target, nodes = self.target, self._nodes.ravel()
        band, edge = settings.band, NEAR * target.vibrations[-1]
        felt = settings.free or (settings.for_motion and settings.poles is None)
        if felt and "open" not in settings.boundaries and target.omega[5] < edge < target.omega[-1]:
            band = (0.0, edge)
        values, distance = target.values[nodes], self.reach.distance[nodes]
        part = Target.of(target.omega, values, target.vibrations, band, distance)
        grid = tuple(x[cut] for x, cut in zip(self.grid, self.reach.box, strict=True))
        if part.peak == 0 or (band == settings.band and len(nodes) == len(target.values)):
            return None
        return Fitter(settings.kind, part, settings.tolerance, grid, settings.boundaries)

    def _extended(self, part: Fit) -> Fit:
        """The box's fit on the whole grid. Outside it, the rates are those at its edge."""
        rates = part.rates
        if rates.ndim > 1:
            pairs = zip(self.reach.box, self._shape, strict=True)
            margins = [(cut.start, length - cut.stop) for cut, length in pairs]
            table = np.pad(rates.reshape(*self._nodes.shape, -1), [*margins, (0, 0)], mode="edge")
            rates = table.reshape(-1, rates.shape[1])
        weights = self.fitter.with_rates(rates)
        weights[self._nodes.ravel()] = part.weights
        return self.fitter.assessed(weights, rates)

    def _with_errors_of(self, fit: Fit, part: Fit) -> Fit:
        peak, vibration = fit.peak_error.copy(), fit.vibration_error.copy()
        nodes = self._nodes.ravel()
        peak[nodes], vibration[nodes] = part.peak_error, part.vibration_error
        vibration = np.maximum(vibration, self._at_vibrations(fit))
        return Fit(fit.weights, fit.rates, peak, vibration, part.node_error)

    def served(self, fit: Fit, settings: Settings) -> tuple[Fit, Fit]:
        """`fit`, or a better one if it misses within reach, and that with the errors that count."""
        tolerance, nodes = settings.tolerance, self._nodes.ravel()
        local = self._at_vibrations(fit)
        if (self.reach.importance * local).max() > _HIDDEN * tolerance:
            fit = replace(fit, vibration_error=np.maximum(fit.vibration_error, local))
        counted = self._counted(fit)
        if counted.error <= tolerance or (box := self._in_box(settings)) is None:
            return fit, counted

        rates = fit.rates[nodes] if fit.rates.ndim > 1 else fit.rates
        felt = self._with_errors_of(fit, box.assessed(fit.weights[nodes], rates))
        if self._counted(felt).error > tolerance:
            part = box.fit(settings.poles, settings.local)
            other = self._extended(part)
            new = self._with_errors_of(other, part)
            if self._counted(new).error < self._counted(felt).error:
                fit, felt = replace(other, vibration_error=new.vibration_error), new
        if settings.for_motion:
            fit = felt
        return fit, self._counted(fit)

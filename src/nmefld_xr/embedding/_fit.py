"""Fit spectra over a grid with as few poles as a tolerance needs, and measure the errors."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from nmefld_xr.embedding._interpolate import Grid, Spline, parity_of, semidefinite
from nmefld_xr.embedding._rates import Problem, Search, local_rates
from nmefld_xr.embedding._schemes import SCHEMES, FrictionPoles, OrnsteinUhlenbeck, Scheme
from nmefld_xr.embedding._target import Target, size
from nmefld_xr.schema import Array, ComplexArray, FloatArray

#: A search stops below this share of the tolerance, as the data only sample the true spectra.
_MARGIN = 0.75
_PROBES = 14


@dataclass(frozen=True)
class Fit:
    """Weights (node, pole, mode, mode) and rates ([node], pole), with each node's errors."""

    weights: Array
    rates: ComplexArray
    peak_error: FloatArray
    vibration_error: FloatArray

    @property
    def error(self) -> float:
        """The smallest tolerance that the fit meets."""
        return float(max(self.peak_error.max(), 2 * self.vibration_error.max()))


def _misses(
    scheme: Scheme, target: Target, weights: Array, rates: Array, values: Array, doubt: Array
) -> FloatArray:
    """How far each node is from `values`: at most within the band, and then at each vibration."""
    arrays = {scheme.weight: weights, scheme.rate: rates}
    count = min(1 + values.size // 2**17, len(target.omega))
    pieces = np.array_split(np.arange(len(target.omega)), count)
    missed = [size(scheme.spectrum(arrays, target.omega[i]) - values[:, i]) for i in pieces]
    beyond = np.maximum(np.hstack(missed) - doubt, 0)
    misses = np.column_stack(
        [beyond[:, target.inside].max(axis=1), beyond[:, target.at_vibrations]]
    )
    return np.where(np.all(rates.real > 0, axis=-1, keepdims=True), misses, np.inf)


def _relative(misses: FloatArray, peak: float, reference: FloatArray) -> FloatArray:
    return np.array([misses[:, 0] / peak, np.max(misses[:, 1:] / reference, axis=1, initial=0)])


class _Cells:
    """The centres of a grid's cells, where a fit is checked against a spline of the data."""

    def __init__(self, scheme: Scheme, target: Target, grid: Grid, boundaries: tuple[str, ...]):
        self._scheme, self._target, self._grid, self._boundaries = scheme, target, grid, boundaries
        self._shape = tuple(map(len, grid))
        self._centres = [(x[1:] + x[:-1]) / 2 if len(x) > 1 else x for x in grid]
        self._values = self._inside(target.values, "noise_spectrum")
        reference = target.reference.reshape(*self._shape, len(target.vibrations))
        for axis, centres in enumerate(self._centres):
            corners = (np.arange(len(centres)) + side for side in (0, 1))
            reference = sum(reference.take(i, axis, mode="clip") for i in corners) / 2
        self._reference = reference.reshape(len(self._values), len(target.vibrations))
        self._doubt = np.zeros(())
        if not isinstance(scheme, FrictionPoles):
            # Sparse data do not say whether a noise or its amplitude is the smoother one.
            roots = self._inside(np.sqrt(target.sizes))
            self._doubt = np.abs(self._inside(target.sizes) - roots**2)

    def _inside(self, values: Array, name: str | None = None) -> Array:
        parity = parity_of(name, len(self._grid)) if name else 1.0
        table = values.reshape(*self._shape, *values.shape[1:])
        spline = Spline(table, self._grid, self._boundaries, parity)
        return spline.on(self._centres).reshape(-1, *values.shape[1:])

    def errors(self, weights: Array, rates: ComplexArray) -> FloatArray:
        """Each node's largest errors over the cells that it touches."""
        weights = self._inside(weights, self._scheme.weight)
        if isinstance(self._scheme, OrnsteinUhlenbeck):
            weights = semidefinite(weights)
        rates = self._inside(rates) if rates.ndim > 1 else rates
        misses = _misses(self._scheme, self._target, weights, rates, self._values, self._doubt)
        errors = _relative(misses, self._target.peak, self._reference)
        errors = errors.reshape(2, *map(len, self._centres))
        for axis, length in enumerate(self._shape, start=1):
            cell = np.arange(length)
            errors = np.maximum(*(errors.take(i, axis, mode="clip") for i in (cell - 1, cell)))
        return errors.reshape(2, -1)


def _part(problem: Problem, nodes: Array | slice, importance: Array | float = 1.0) -> Problem:
    emphasis = problem.emphasis[nodes] * np.reshape(importance, (-1, 1, 1))
    return replace(problem, emphasis=emphasis, target=problem.target[nodes])


def _in_pieces(function: Callable[[Problem], Array], problem: Problem) -> Array:
    """Apply `function` to a few nodes at a time, which keeps its work arrays in the cache."""
    starts = range(0, len(problem.target), 64)
    return np.concatenate([function(_part(problem, slice(i, i + 64))) for i in starts])


class Fitter:
    """The fit of one target by one of the `SCHEMES`. The target must not vanish."""

    def __init__(self, kind: str, target: Target, tolerance: float) -> None:
        self._target = target = target.refined() if kind == "ou" else target
        self._tolerance = tolerance
        self._probes, self._importance = target.probes(_PROBES)
        columns = target.resolving(self._probes, tolerance / 4)
        if kind == "ou":
            self._importance = np.ones(len(self._probes))
            columns = np.union1d(columns, target.dense)
        self.scheme = SCHEMES[kind](target.omega[columns], target.focus, tolerance)
        self._problem = self.scheme.problem(target.values[:, columns], target.reference)

    def _fit(self, problem: Problem, nodes: Array | slice, shared: Array, local: bool) -> Fit:
        if local:
            rates = _in_pieces(lambda part: local_rates(part, shared), problem)
            weights = self.scheme.weights(problem, rates)
        else:
            rates = shared
            weights = _in_pieces(lambda part: self.scheme.weights(part, shared), problem)
        values = self._target.values[nodes]
        misses = _misses(self.scheme, self._target, weights, rates, values, np.zeros(()))
        return Fit(
            weights, rates, *_relative(misses, self._target.peak, self._target.reference[nodes])
        )

    def _promising(self, poles: int | None, local: bool) -> Iterator[ComplexArray]:
        """Shared rates, of growing number, that are worth trying on all nodes."""
        problem = _part(self._problem, self._probes)
        search = Search(self.scheme.for_rates(_part(self._problem, self._probes, self._importance)))
        aim, patience = _MARGIN * self._tolerance, 4
        history: list[tuple[float, ComplexArray]] = []
        for rates in search.grow(poles or self.scheme.limit):
            if poles is not None:
                if len(rates) < poles:
                    continue
                yield search.polished(rates)
                return
            error = self._fit(problem, self._probes, rates, local=False).error
            history.append((error, rates))
            errors = [each for each, _ in history]
            stalled = len(rates) > 2 * patience and min(errors) > 0.9 * min(errors[:-patience])
            if stalled or len(rates) == self.scheme.limit:
                yield search.polished(history[int(np.argmin(errors))][1])
                return
            if error < (5 if local else 1.5) * aim:
                rates = search.polished(rates)
                if self._fit(problem, self._probes, rates, local).error < aim:
                    yield rates

    def fit(
        self,
        poles: int | None = None,
        local: bool = False,
        grid: Grid = (),
        boundaries: tuple[str, ...] = (),
    ) -> Fit:
        """The first fit that meets the tolerance, or else the best one found.

        If the nodes form a `grid`, the errors include those between them.
        """
        cells = _Cells(self.scheme, self._target, grid, boundaries) if len(grid) else None
        aim, fits = _MARGIN * self._tolerance, []
        for rates in self._promising(poles, local):
            # Rates that are shared interpolate exactly, which can win on a sparse grid.
            for tried in (True, False) if local else (False,):
                fit = on_nodes = self._fit(self._problem, slice(None), rates, tried)
                if cells is not None:
                    own = [fit.peak_error, fit.vibration_error]
                    errors = np.maximum(own, cells.errors(fit.weights, fit.rates))
                    fit = Fit(fit.weights, fit.rates, *errors)
                fits.append(fit)
                if fit.error < aim:
                    return fit
                if fit.error < 2 * on_nodes.error:
                    break
            if on_nodes.error < aim / 4:  # more poles cannot make up for a coarse grid
                break
        return min(fits, key=lambda fit: fit.error)

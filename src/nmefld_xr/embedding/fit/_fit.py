"""Fit spectra over a grid with as few poles as a tolerance needs. NumPy only."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.ndimage import gaussian_filter1d

from nmefld_xr.core import Grid, Spline, parity_of, semidefinite
from nmefld_xr.embedding.fit._accuracy import Between, misses, relative
from nmefld_xr.embedding.fit._least_squares import SCHEMES
from nmefld_xr.embedding.fit._projection import Problem, Search, local_rates
from nmefld_xr.embedding.fit._target import Target, size
from nmefld_xr.schema import Array, ComplexArray, FloatArray

#: A search stops below this share of the tolerance, as the data only sample the true spectra.
_MARGIN = 0.85
#: Rates are chosen from this many nodes, for one mode and for several.
_PROBES = (14, 24)


@dataclass(frozen=True)
class Fit:
    """Weights (node, pole, mode, mode) and rates ([node], pole), with each node's errors."""

    weights: Array
    rates: ComplexArray
    peak_error: FloatArray
    vibration_error: FloatArray
    #: The `error` on the nodes alone, if the errors above include those between the nodes.
    node_error: float | None = None

    @property
    def error(self) -> float:
        """The smallest tolerance that the fit meets."""
        return float(max(self.peak_error.max(), 2 * self.vibration_error.max()))


def _smoothed(rates: ComplexArray, grid: Grid, boundaries: tuple[str, ...]) -> ComplexArray:
    """A running mean of rates (node, pole) over the grid."""
    table = rates.reshape(*map(len, grid), -1)
    for axis, boundary in enumerate(boundaries):
        length = table.shape[axis]
        wraps = boundary == "periodic" and length > 1
        table = table.take(np.arange(length - wraps), axis)
        table = gaussian_filter1d(
            table, max(3, length / 30), axis, mode="wrap" if wraps else "mirror"
        )
        table = table.take(np.arange(length), axis, mode="wrap")
    return table.reshape(rates.shape)


def _part(problem: Problem, nodes: Array | slice, importance: Array | float = 1.0) -> Problem:
    emphasis = problem.emphasis[nodes] * np.reshape(importance, (-1, 1, 1))
    return replace(problem, emphasis=emphasis, target=problem.target[nodes])


def _in_pieces(function: Callable[[Problem], Array], problem: Problem) -> Array:
    """Apply `function` to a few nodes at a time, which keeps its work arrays in the cache."""
    starts = range(0, len(problem.target), 64)
    return np.concatenate([function(_part(problem, slice(i, i + 64))) for i in starts])


class _Controls:
    """The B-spline coefficients of spectra on a grid, as a target of their own.

    B-splines are not negative and sum to one. So if the coefficients are fitted with positive
    weights, the spline of the weights is positive everywhere, and is as accurate between the nodes
    as on them. Weights that are fitted on the nodes have kinks, where their spline dips below zero.
    """

    def __init__(self, target: Target, grid: Grid, boundaries: tuple[str, ...]) -> None:
        self._grid, shape = grid, tuple(map(len, grid))
        table = target.values.reshape(*shape, *target.values.shape[1:])
        self._spline = Spline(table, grid, boundaries, parity_of("noise_spectrum", len(grid)))
        squares = Spline(target.distance.reshape(shape) ** 2, grid, boundaries).tck[1]
        self._shape = squares.shape
        values = self._spline.tck[1].reshape(squares.size, *target.values.shape[1:])
        self.target = replace(target, values=values, distance=np.sqrt(squares.clip(0)).ravel())

    def usable(self, tolerance: float) -> bool:
        """Whether the coefficients are positive enough, which they are not on a sparse grid."""
        target = self.target
        deficit = size(semidefinite(target.values) - target.values)
        missed = np.column_stack(
            [deficit[:, target.inside].max(1), deficit[:, target.at_vibrations]]
        )
        return bool(relative(missed, target.peak, target.reference).max() < tolerance / 8)

    def on_nodes(self, weights: Array) -> Array:
        """The values of the spline whose coefficients are `weights`."""
        spline = self._spline.with_coefficients(weights.reshape(*self._shape, *weights.shape[1:]))
        return semidefinite(spline.on(self._grid).reshape(-1, *weights.shape[1:]))


class Fitter:
    """The fit of one target, which must not vanish, by one of the `SCHEMES`.

    If the target's nodes form a `grid`, the errors include those between them.
    """

    def __init__(
        self,
        kind: str,
        target: Target,
        tolerance: float,
        grid: Grid = (),
        boundaries: tuple[str, ...] = (),
    ) -> None:
        self._grid, self._boundaries = grid, boundaries
        self._aim, self._positive = _MARGIN * tolerance, kind == "ou"
        self._data = target = target.refined() if self._positive else target
        self._controls = None
        if self._positive and len(grid):  # the ripple of narrow lines peaks between frequencies
            self._data = target.on(
                np.union1d(target.omega, target.omega[1:] - np.diff(target.omega) / 2)
            )
            controls = _Controls(target, grid, boundaries)
            if controls.usable(tolerance):
                self._controls, target = controls, controls.target
        self._target = target
        self._probes = target.probes(_PROBES[target.values.shape[-1] > 1], self._positive)
        self._spread = np.arange(0, len(target.values), 1 + len(target.values) // 128)
        columns = target.resolving(np.union1d(self._probes, self._spread), tolerance / 4)
        if self._positive:
            columns = np.union1d(columns, target.dense)
        self.scheme = SCHEMES[kind](target.omega[columns], target.focus, tolerance)
        self._problem = self.scheme.problem(target.values[:, columns], target.eased)
        self._between = Between(self.scheme, self._data, grid, boundaries) if len(grid) else None

    def _measured(self, target: Target, nodes: Array | slice, weights: Array, rates: Array) -> Fit:
        missed = misses(self.scheme, target, weights, rates, target.values[nodes])
        errors = relative(missed, target.peak, target.reference[nodes])
        return Fit(weights, rates, errors[0], errors[1])

    def _solved(self, nodes: Array | slice, rates: ComplexArray, local: bool = False) -> Fit:
        problem = _part(self._problem, nodes)
        if local:
            rates = _in_pieces(partial(local_rates, shared=rates), problem)
            rates = problem.bounded(_smoothed(rates, self._grid, self._boundaries))
            weights = self.scheme.weights(problem, rates)
        else:
            weights = _in_pieces(partial(self.scheme.weights, rates=rates), problem)
        return self._measured(self._target, nodes, weights, rates)

    def assessed(self, weights: Array, rates: ComplexArray) -> Fit:
        """The errors of weights and rates at all nodes, with those between the nodes included."""
        fit = self._measured(self._data, slice(None), weights, rates)
        if self._between is None:
            return fit
        errors = [fit.peak_error, fit.vibration_error]
        peak, vibration = np.maximum(errors, self._between.errors(weights, rates))
        return Fit(weights, rates, peak, vibration, fit.error)

    def _on_grid(self, fit: Fit) -> Fit:
        """A solution for all nodes, as it is stored."""
        weights = fit.weights if self._controls is None else self._controls.on_nodes(fit.weights)
        return self.assessed(weights, fit.rates)

    def with_rates(self, rates: ComplexArray) -> Array:
        """The weights at all nodes for the given rates ([node], pole), as they are stored."""
        if rates.ndim > 1:
            return self.scheme.weights(self._problem, rates)
        weights = _in_pieces(partial(self.scheme.weights, rates=rates), self._problem)
        return weights if self._controls is None else self._controls.on_nodes(weights)

    def _score(self, fit: Fit) -> float:
        """The error that a search lowers. Accuracy at Ω is cheap with weights of any sign."""
        return max(fit.peak_error.max(), (1.8 if self._positive else 6) * fit.vibration_error.max())

    def _finished(self, rates: ComplexArray, local: bool) -> tuple[Fit, Fit]:
        """The fit with shared rates on the nodes, and the fit that was asked for on the grid."""
        shared = self._solved(slice(None), rates)
        if not local or self._score(shared) > 3 * self._aim:
            return shared, self._on_grid(shared)
        moving = self._on_grid(self._solved(slice(None), rates, local=True))
        if self._score(moving) < self._aim:
            return shared, moving
        # Shared rates interpolate exactly, which can win on a sparse grid.
        return shared, min(moving, self._on_grid(shared), key=self._score)

    def _search(self, probes: Array) -> Search:
        importance = 1.0 if self._positive else self._target.importance[probes]
        return Search(self.scheme.for_rates(_part(self._problem, probes, importance)))

    def _counts(self, last: int) -> Iterator[int]:
        """The numbers of poles to try. Positive lines come in dozens, and so in larger steps."""
        count = 0
        while count < last:
            count = min(count + 1 + count // (3 + count // 20 if self._positive else 12), last)
            yield count

    def _neglected(self, probes: Array, rates: ComplexArray) -> Array:
        """A few other nodes whose lines the `rates` follow worse than those of any probe."""
        nodes = np.union1d(probes, self._spread)
        residual = self.scheme.for_rates(_part(self._problem, nodes)).solve(rates).residual
        errors = np.abs(residual).reshape(len(nodes), -1).max(axis=1)
        worse = np.flatnonzero(errors > 1.1 * errors[np.isin(nodes, probes)].max())
        # Mirror images have equal errors, and one of them is enough.
        distinct = np.unique((errors[worse] / errors.max()).round(6), return_index=True)[1]
        return nodes[worse[distinct[-3:]]]

    def fit(self, poles: int | None = None, local: bool = False) -> Fit:
        """The fit with `poles` terms, or the first that meets the tolerance, or the best found.

        `local` rates need a grid.
        """
        probes, rates = self._probes, np.empty(0, dtype=complex)
        search, last = self._search(probes), poles or self.scheme.limit
        fits: list[Fit] = []
        history: list[tuple[float, ComplexArray]] = []
        for count in self._counts(last):
            rates = search.grown(rates, count)
            if self._positive and count >= 10 and len(added := self._neglected(probes, rates)):
                probes = np.union1d(probes, added)
                search = self._search(probes)
            if poles is not None:
                continue
            error = self._score(self._solved(probes, rates))
            if error < (1.2 if self._positive else 1.5) * self._aim:
                rates = search.polished(rates)
                error = self._score(self._solved(probes, rates))
            if error < self._aim:
                shared, fit = self._finished(rates, local)
                coarse = self._score(shared) < min(self._aim, self._score(fit) / 3)
                if self._score(fit) < self._aim or coarse:  # poles cannot mend a coarse grid
                    return fit
                fits.append(fit)
                worst = np.argmax(np.maximum(shared.peak_error, 2 * shared.vibration_error))
                probes, history = np.union1d(probes, [worst]), []
                search = self._search(probes)
            history.append((error, rates))
            errors = [each for each, _ in history]
            stalled = count > last // 2 and len(errors) > 5 and min(errors) > 0.9 * min(errors[:-5])
            if stalled or count == last:
                rates = history[int(np.argmin(errors))][1]
                break
        fits.append(self._finished(search.polished(rates), local)[1])
        return min(fits, key=lambda fit: fit.error + (fit.node_error or 0))

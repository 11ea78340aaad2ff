"""Choose the rates of a sum of exponentials by variable projection. NumPy only.

The model is F(ω) = ½ Σ_k [a_k / (b_k + iω) + a_k* / (b_k* + iω)]. The weights a are linear, so
they are eliminated, and Levenberg-Marquardt steps with Kaufman's Jacobian move the rates b. A step
δ changes Re b by the factor exp(δ₁) and Im b by δ₂ Re b, so that it is measured in line widths.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d, maximum_filter1d, median_filter
from scipy.optimize import nnls

from nmefld_xr.schema import Array, ComplexArray, FloatArray

#: Penalty on the size of each term. It keeps large terms from cancelling each other.
_RIDGE = 3e-4
#: Penalty on moving a rate by its own width, in units of the relative error of the fit.
_TETHER = 2e-3


def _transposed(matrices: Array) -> Array:
    return matrices.swapaxes(-1, -2)


def not_negative(gram: FloatArray, overlap: FloatArray) -> FloatArray:
    """Non-negative least squares from the normal equations, for a stack of single columns."""
    lower = np.linalg.cholesky(gram)
    pairs = zip(_transposed(lower), np.linalg.solve(lower, overlap)[..., 0], strict=True)
    return np.array([nnls(a, b, maxiter=100 * len(b))[0] for a, b in pairs])[..., None]


class _Solution(NamedTuple):
    basis: FloatArray  # (node, row, column)
    gram: FloatArray  # (node, column, column), with the ridge
    weights: Array  # (node, column, element)
    residual: FloatArray  # (node, row, element)
    cost: float


@dataclass(frozen=True)
class Problem:
    """Minimise Σ [Re emphasis (F − target)]² at each node.

    `emphasis` has the shape (node, part, omega): a part with real emphasis fits Re F, and one with
    imaginary emphasis fits Im F. `target` has the shape (node, omega, element). If `positive`, the
    weights are real and not negative, and there is one element.
    """

    omega: FloatArray
    emphasis: Array
    target: Array
    positive: bool = False

    def rows(self, values: Array) -> FloatArray:
        """Re emphasis · values, for values of shape ([node], omega, column)."""
        emphasis, values = self.emphasis[..., None], values[..., None, :, :]
        rows = emphasis.real * values.real
        if np.iscomplexobj(emphasis):
            rows -= emphasis.imag * values.imag
        return rows.reshape(len(rows), -1, rows.shape[-1])

    def columns(self, rates: ComplexArray, slope: bool = False) -> FloatArray:
        """∂F/∂Re a and then ∂F/∂Im a, or their derivatives by Re b."""
        rates, s = rates[..., None, :], 1j * self.omega[:, None]
        upper, lower = 1 / (rates + s), 1 / (rates.conj() + s)
        if slope:
            upper, lower = -upper * upper, -lower * lower
        elif self.positive:
            return self.rows(0.5 * (upper + lower))
        return self.rows(np.concatenate([0.5 * (upper + lower), 0.5j * (upper - lower)], axis=-1))

    def solve(self, rates: ComplexArray) -> _Solution:
        """The best weights for `rates`, which the nodes share or have one set each."""
        basis, data = self.columns(rates), self.rows(self.target)
        gram, overlap = _transposed(basis) @ basis, _transposed(basis) @ data
        diagonal = np.arange(gram.shape[-1])
        size = gram[:, diagonal, diagonal]
        if not self.positive:
            size = size + np.roll(size, rates.shape[-1], axis=-1)
        gram[:, diagonal, diagonal] += _RIDGE**2 * size
        weights = (not_negative if self.positive else np.linalg.solve)(gram, overlap)
        residual = data - basis @ weights
        cost = np.sum(residual**2) + _RIDGE**2 * np.sum(size[..., None] * weights**2)
        return _Solution(basis, gram, weights, residual, float(cost))

    def weights(self, rates: ComplexArray) -> Array:
        """The weights a, of shape (node, pole, element)."""
        weights, count = self.solve(rates).weights, rates.shape[-1]
        return weights if self.positive else weights[:, :count] + 1j * weights[:, count:]

    def levelled(self, rates: ComplexArray, aim: float) -> Array:
        """Positive weights, refitted with more emphasis wherever a residual exceeds `aim`."""
        solution, problem = self.solve(rates), self
        weights, nodes = solution.weights, np.arange(len(self.target))
        for _ in range(4):
            boost = problem.emphasis[:, 0] / self.emphasis[nodes, 0]
            excess = np.abs(solution.residual[..., 0]) / boost / aim
            again = (excess.max(axis=1) > 1) & (excess.max(axis=1) < 4)  # beyond that, in vain
            if not again.any():
                break
            emphasis = problem.emphasis * excess[:, None].clip(1, 1.7)
            nodes = nodes[again]
            problem = replace(self, emphasis=emphasis[again], target=self.target[nodes])
            solution = problem.solve(rates)
            weights[nodes] = solution.weights
        return weights

    def absorbed(self, solution: _Solution, columns: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Two factors of the part of columnsᵀ columns that a change of the weights can mimic."""
        overlap, gram = _transposed(solution.basis) @ columns, solution.gram
        if self.positive:
            free = solution.weights > 0
            overlap = overlap * free
            gram = np.where(free & _transposed(free), gram, np.eye(gram.shape[-1]))
        return overlap, np.linalg.inv(gram) @ overlap

    def linearised(self, rates: ComplexArray, solution: _Solution) -> tuple[FloatArray, FloatArray]:
        """Each node's Gauss-Newton matrix and direction of descent for the step δ."""
        count, slopes = rates.shape[-1], self.columns(rates, slope=True)
        overlap, solved = self.absorbed(solution, slopes)
        curvature = _transposed(slopes) @ slopes - _transposed(overlap) @ solved
        weights = _transposed(solution.weights)
        real = weights[..., :count] * rates.real[..., None, :]
        imag = 0 * real if self.positive else weights[..., count:] * rates.real[..., None, :]
        # F changes by (a δb) times the slopes. This is that complex product as a real matrix.
        product = np.zeros((*real.shape[:2], 2 * count, 2 * count))
        first, second = np.arange(count), np.arange(count, 2 * count)
        product[..., first, first] = product[..., second, second] = real
        product[..., second, first], product[..., first, second] = imag, -imag
        pull = _transposed(solution.residual) @ slopes
        return (
            np.sum(_transposed(product) @ curvature[:, None] @ product, axis=1),
            np.sum(pull[..., None, :] @ product, axis=1)[:, 0],
        )

    def bounded(self, rates: ComplexArray) -> ComplexArray:
        """Keep lines too broad to hide between two frequencies, and not far beyond the last."""
        omega, top = self.omega, 10 * self.omega[-1]
        centre = np.clip(rates.imag, -top, top)
        gaps = maximum_filter1d(np.diff(omega), 3 if self.positive else 1)
        gap = np.interp(np.abs(centre), (omega[1:] + omega[:-1]) / 2, gaps)
        beyond = np.maximum(np.abs(centre) - omega[-1], omega[0] - np.abs(centre))
        least = np.maximum((1.4 if self.positive else 0.5) * gap, beyond)
        return np.clip(rates.real, least, top) + 1j * centre

    def moved(self, rates: ComplexArray, step: FloatArray) -> ComplexArray:
        """The rates after a step, which is softly limited to about one line width."""
        widen, shift = np.split(step, 2, axis=-1)
        limit = 1 / np.sqrt(1 + widen**2 + shift**2)
        width = rates.real
        return self.bounded(
            width * np.exp(limit * widen) + 1j * (rates.imag + width * limit * shift)
        )


def _improved(problem: Problem, rates: ComplexArray, steps: int) -> tuple[ComplexArray, _Solution]:
    """Levenberg-Marquardt steps on rates that all nodes share."""
    solution, damping = problem.solve(rates), 0.1
    for _ in range(steps):
        matrix, descent = (part.sum(axis=0) for part in problem.linearised(rates, solution))
        if not descent.any():
            break
        for _ in range(4):
            step = np.linalg.solve(matrix + damping * solution.cost * np.eye(len(matrix)), descent)
            trial_rates = problem.moved(rates, step)
            trial = problem.solve(trial_rates)
            if trial.cost < solution.cost:
                break
            damping *= 8
        else:
            break
        gain = 1 - trial.cost / solution.cost
        rates, solution, damping = trial_rates, trial, damping / 3
        if gain < 0.02:
            break
    return rates, solution


def _respaced(rates: ComplexArray) -> ComplexArray:
    """Lines spread evenly. Added one by one they pile up in pairs, which steps cannot undo."""
    centre, width = np.abs(rates.imag), np.log(rates.real)
    centre, width = np.sort(centre), width[np.argsort(centre, kind="stable")]
    comb = np.flatnonzero(width < median_filter(width, 7, mode="nearest") + 1)
    scale = np.median(centre) + np.exp(width).min()
    stretched = np.arcsinh(centre[comb] / scale)
    gaps = gaussian_filter1d(np.diff(stretched), 2, mode="reflect")
    centre[comb] = scale * np.sinh(stretched[0] + np.append(0, np.cumsum(gaps)))
    width[comb] = gaussian_filter1d(width[comb], 2, mode="nearest")
    return np.exp(width) + 1j * centre


class Search:
    """Rates that all nodes share, found by adding one pole at a time where it helps most."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        omega = problem.omega
        families = [(0.08, 24), (0.3, 24), (3.0, 24)] + [(0.0, 60)] * problem.positive
        candidates = np.concatenate(
            [
                (width + 1j) * omega[np.unique(np.linspace(1, len(omega) - 1, count, dtype=int))]
                for width, count in families
            ]
        )
        self._candidates = problem.bounded(candidates)
        self._columns = problem.columns(self._candidates)

    def _gains(self, rates: ComplexArray) -> FloatArray:
        """How much each candidate would lower the cost, with all weights fitted again."""
        problem, columns = self._problem, self._columns
        residual, overlap, solved = problem.rows(problem.target), columns[:, :0], columns[:, :0]
        if len(rates):
            solution = problem.solve(rates)
            residual, (overlap, solved) = solution.residual, problem.absorbed(solution, columns)

        def product(left: slice, right: slice) -> FloatArray:
            """Between the parts of two columns that the present poles cannot mimic."""
            whole = np.einsum("nrc,nrc->nc", columns[..., left], columns[..., right])
            mimicked = np.einsum("nrc,nrc->nc", overlap[..., left], solved[..., right])
            return (whole * (1.0001 if left == right else 1) - mimicked)[:, None]

        real, imag = slice(len(self._candidates)), slice(len(self._candidates), None)
        pull, size = _transposed(residual) @ columns, product(real, real)
        if problem.positive:
            return np.sum(np.maximum(pull, 0) ** 2 / size, axis=(0, 1))
        share = product(real, imag) / size
        rest = product(imag, imag) - share**2 * size + 1e-12 * size
        gains = (
            pull[..., real] ** 2 / size + (pull[..., imag] - share * pull[..., real]) ** 2 / rest
        )
        return np.sum(gains, axis=(0, 1))

    def _best_candidates(self, rates: ComplexArray, most: int) -> list[complex]:
        """The candidates that would lower the cost most, as far as their lines do not overlap."""
        gain = self._gains(rates)
        best: list[complex] = []
        for index in np.argsort(-gain, kind="stable"):
            rate = self._candidates[index]
            if len(best) == most or gain[index] < 0.3 * gain.max():
                break
            if all(abs((rate - other).imag) > (rate + other).real for other in best):
                best.append(rate)
        return best

    def grown(self, rates: ComplexArray, count: int) -> ComplexArray:
        """Rough rates for `count` poles, starting from fewer."""
        while len(rates) < count:
            rates = np.append(rates, self._best_candidates(rates, count - len(rates)))
        starts = [rates, _respaced(rates)] if self._problem.positive and count > 20 else [rates]
        trials = [_improved(self._problem, self._problem.bounded(each), 3) for each in starts]
        return min(trials, key=lambda trial: trial[1].cost)[0]

    def polished(self, rates: ComplexArray) -> ComplexArray:
        """Converged rates, in order of frequency."""
        rates, _ = _improved(self._problem, rates, 6 if self._problem.positive else 12)
        rates = rates.real + 1j * np.abs(rates.imag)
        return rates[np.argsort(rates.imag, kind="stable")]


def local_rates(problem: Problem, shared: ComplexArray) -> ComplexArray:
    """Each node's own rates, tethered to the `shared` ones.

    A fixed number of damped steps makes the result a smooth function of the node's spectrum. So
    poles never swap between neighbours, and a symmetry of the spectra carries over.
    """
    rates = np.tile(shared, (len(problem.target), 1))
    tether = _TETHER**2 * len(problem.omega)
    for _ in range(3):
        solution = problem.solve(rates)
        matrix, descent = problem.linearised(rates, solution)
        away = np.hstack([np.log(rates.real / shared.real), (rates - shared).imag / rates.real])
        damping = tether + 3 * np.sum(solution.residual**2, axis=(1, 2))[:, None, None]
        matrix += damping * np.eye(away.shape[-1])
        step = np.linalg.solve(matrix, (descent - tether * away)[..., None])[..., 0]
        rates = problem.moved(rates, step)
    return rates

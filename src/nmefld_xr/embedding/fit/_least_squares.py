"""How each scheme turns spectra into a least-squares problem, and solves it. NumPy only.

Spectra have the shape (node, omega, mode, mode). Every step treats the nodes one by one.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from nmefld_xr.core import semidefinite
from nmefld_xr.embedding import common
from nmefld_xr.embedding.fit._factor import hilbert_matrices, matrix_factor, scalar_factor
from nmefld_xr.embedding.fit._projection import Problem, not_negative
from nmefld_xr.embedding.fit._target import Focus, size
from nmefld_xr.schema import Array, ComplexArray, FloatArray


def _elements(values: Array) -> Array:
    return values.reshape(*values.shape[:2], -1)


def _matrices(elements: Array) -> Array:
    modes = round(elements.shape[-1] ** 0.5)
    return elements.reshape(*elements.shape[:2], modes, modes)


@dataclass(frozen=True)
class Scheme(ABC):
    """A way to represent spectra that are given on the frequencies `omega`."""

    omega: FloatArray
    focus: Focus
    tolerance: float

    #: The names of its variables, its largest size by default, and the spectrum that it stands for.
    weight: ClassVar[str]
    rate: ClassVar[str]
    limit: ClassVar[int]
    spectrum = staticmethod(common.noise_spectrum)

    @abstractmethod
    def problem(self, values: Array, reference: FloatArray | None = None) -> Problem:
        """The fit of `values`, whose errors at the vibrations count relative to `reference`."""

    def for_rates(self, problem: Problem) -> Problem:
        """The problem from which the rates are chosen."""
        return problem

    def weights(self, problem: Problem, rates: ComplexArray) -> Array:
        """The weights, of shape (node, pole, mode, mode)."""
        return _matrices(problem.weights(rates))

    @staticmethod
    def unweighted(weights: Array, root: FloatArray) -> Array:
        """The weights for root · S · rootᵀ, from those for S."""
        return root @ weights @ root.T


class FrictionPoles(Scheme):
    """γ(t) = Re Σ a e^{−bt}. Real spectra are taken to be Re γ̃ alone."""

    weight, rate, limit = "friction_weight", "friction_rate", 16
    spectrum = staticmethod(common.friction_spectrum)

    def problem(self, values: Array, reference: FloatArray | None = None) -> Problem:
        emphasis = 1 / self.focus.scale(self.omega, size(values))[:, None]
        if np.iscomplexobj(values):
            # For one mode Im γ̃ only shifts the frequency. For several it also dissipates.
            emphasis = emphasis * np.array([[1], [0.1j if values.shape[-1] == 1 else 1j]])
        return Problem(self.omega, emphasis, _elements(values))


class FilterNoise(Scheme):
    """D̃ = H H†, where H is a sum over poles that is fitted to the factor of minimum phase."""

    weight, rate, limit = "filter_weight", "filter_rate", 16

    @staticmethod
    def unweighted(weights: Array, root: FloatArray) -> Array:
        return root @ weights

    @cached_property
    def _hilbert(self) -> tuple[FloatArray, FloatArray]:
        return hilbert_matrices(self.omega)

    def problem(self, values: Array, reference: FloatArray | None = None) -> Problem:
        scale, (even, odd) = self.focus.scale(self.omega, size(values)), self._hilbert
        power = np.trace(values.real, axis1=-2, axis2=-1).clip(0)
        # The logarithm needs a floor, which lies far below the errors that count.
        floor = 1e-3 * scale / (1 + (self.omega / self.omega[len(self.omega) // 2]) ** 2)
        floor = np.minimum(floor, 1e-2 * power.max(axis=1, keepdims=True) + 1e-9 * floor)
        power = np.hypot(power, floor)
        factor = scalar_factor(power, self.omega, even)
        emphasis = (2 * np.sqrt(power + 0.005 * scale) / scale * np.abs(factor) / factor)[:, None]
        if values.shape[-1] == 1:  # an error of the phase leaves |H|² as it is
            return Problem(self.omega, emphasis * np.array([[1], [0.2j]]), factor[..., None])
        factors = factor[..., None, None] * matrix_factor(
            values / power[..., None, None], even, odd
        )
        return Problem(self.omega, emphasis * np.array([[1], [1j]]), _elements(factors))


class OrnsteinUhlenbeck(Scheme):
    """D(t) = Re Σ c e^{−dt}, with weights c that are not negative, or are semidefinite."""

    weight, rate, limit = "noise_weight", "noise_rate", 64

    def problem(self, values: Array, reference: FloatArray | None = None) -> Problem:
        """Positive lines cannot follow everything, so they get all the room that errors have."""
        omega, focus, sizes = self.omega, self.focus, size(values)
        inverse = 1 / (focus.broad(omega, sizes, focus.peak) * focus.outside(omega))
        for index, vibration in enumerate(focus.vibrations):
            column = np.abs(omega - vibration).argmin()
            own = sizes[:, column]
            level = (
                own + focus.floor + 1e-9 * focus.peak if reference is None else reference[:, index]
            )
            nearness = np.tile(0.2 / (1 + 10 * (omega / vibration - 1) ** 2), (len(sizes), 1))
            # If not everything can be met, D̃(Ω) comes first, since it sets the temperature.
            nearness[:, column] = 2 + 4 * (own / level) ** 2
            inverse = np.hypot(inverse, nearness / np.maximum(level[:, None], sizes))
        emphasis = 2 * inverse[:, None]
        target = _elements(values.real if values.shape[-1] == 1 else values) / 2
        return Problem(self.omega, emphasis, target, positive=True)

    def for_rates(self, problem: Problem) -> Problem:
        """For several modes, the spectra along each node's principal axes."""
        values = _matrices(problem.target).real
        modes = values.shape[-1]
        if modes == 1:
            return problem
        axes = np.linalg.eigh(np.sum(values * problem.emphasis[:, 0, :, None, None], axis=1))[1]
        spectra = np.einsum("nia,nwij,nja->naw", axes, values, axes).reshape(-1, len(self.omega), 1)
        return replace(problem, emphasis=problem.emphasis.repeat(modes, axis=0), target=spectra)

    def weights(self, problem: Problem, rates: ComplexArray) -> Array:
        if problem.target.shape[-1] > 1:
            return _semidefinite_weights(problem, rates)
        return _matrices(problem.levelled(rates, 0.68 * self.tolerance))


def _semidefinite_weights(problem: Problem, rates: ComplexArray) -> ComplexArray:
    """Least squares over Hermitian semidefinite weights.

    Re c sets the symmetric part of D̃, and Im c the antisymmetric part. Alternating directions
    (ADMM) find each weight's eigenvectors, and non-negative least squares then find its levels.
    """
    lines = [(0.5 / (d + 1j * problem.omega[:, None])).real for d in (rates, rates.conj())]
    # The few frequencies with most emphasis must not set the scale of the iteration.
    usual = np.minimum(problem.emphasis, 2 * np.median(problem.emphasis, axis=-1, keepdims=True))
    norm = np.sqrt(usual**2 @ (lines[0] + lines[1]) ** 2)
    bases = np.stack([problem.rows(lines[0] + sign * lines[1]) / norm for sign in (1, -1)])
    data = np.stack([problem.rows(problem.target.real), problem.rows(problem.target.imag)])
    gram, overlap = bases.swapaxes(-1, -2) @ bases, bases.swapaxes(-1, -2) @ data
    weights = dual = np.zeros(overlap.shape[1:], dtype=complex)
    for stiffness in (0.3, 0.05):
        inverse = np.linalg.inv(gram + stiffness * np.eye(len(rates)))
        for _ in range(25):
            pull = stiffness * weights - dual
            parts = inverse @ (overlap + np.stack([pull.real, pull.imag]))
            free = 1.7 * (parts[0] + 1j * parts[1]) - 0.7 * weights + dual / stiffness
            weights = _elements(semidefinite(_matrices(free)))
            dual = stiffness * (free - weights)

    vectors = np.linalg.eigh(_matrices(free))[1].swapaxes(-1, -2)
    nodes, count, modes, _ = vectors.shape
    rays = (vectors[..., None] * vectors[..., None, :].conj()).reshape(nodes, count * modes, -1)
    split = np.stack([rays.real, rays.imag])
    gram = np.sum(gram.repeat(modes, -1).repeat(modes, -2) * (split @ split.swapaxes(-1, -2)), 0)
    overlap = np.sum(np.sum(overlap.repeat(modes, -2) * split, axis=-1, keepdims=True), axis=0)
    levels = not_negative(gram + 1e-6 * gram * np.eye(count * modes), overlap)
    weights = (levels * rays).reshape(nodes, count, modes, -1).sum(axis=2)
    return _matrices(weights / norm.swapaxes(-1, -2))


SCHEMES: dict[str, type[Scheme]] = {
    "friction": FrictionPoles,
    "ou": OrnsteinUhlenbeck,
    "filter": FilterNoise,
}

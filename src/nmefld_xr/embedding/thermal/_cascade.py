"""A bath as a chain of damped oscillators that one white noise passes through. NumPy only.

    ż = A z + b ξ + (c + b h) Ġ,        force on G = −cᵀz − h (ξ + ½ h·Ġ),        A + Aᵀ = −b bᵀ

G holds the functions of position that the bath couples to, one for each channel. With
⟨ξ(t) ξ(0)⟩ = k_BT δ(t), every z has the variance k_BT, and friction and noise obey the classical
theorem for any weights c and h. The noise is ξ filtered by H(s) = cᵀ(s − A)⁻¹b + h.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nmefld_xr.schema import Array, ComplexArray, FloatArray

_RELOCATIONS = 7


@dataclass(frozen=True)
class Cascade:
    """Each section has two states. `weights` is c, as (state, channel), and `direct` is h."""

    damping: FloatArray
    frequency: FloatArray
    weights: Array
    direct: FloatArray

    @classmethod
    def with_rates(cls, rates: Array) -> "Cascade":
        """A chain without channels. Complex `rates` come with their conjugates."""
        real = np.sort(rates[rates.imag == 0].real)
        slow, fast = np.append(real, real[-1:] if len(real) % 2 else []).reshape(-1, 2).T
        upper = rates[rates.imag > 0]
        damping = np.r_[slow + fast, 2 * upper.real]
        frequency = np.r_[(slow * fast) ** 0.5, abs(upper)]
        return cls(damping, frequency, np.zeros((2 * len(damping), 0)), np.zeros(0))

    @cached_property
    def inlet(self) -> Array:
        """b."""
        return np.kron(np.sqrt(2 * self.damping), [1.0, 0.0])

    @cached_property
    def drift(self) -> FloatArray:
        """A."""
        loss = np.outer(self.inlet, self.inlet)
        turning = np.kron(np.diag(self.frequency), [[0.0, -1.0], [1.0, 0.0]])
        return turning - np.tril(loss, -1) - np.diag(np.diag(loss)) / 2

    @property
    def drive(self) -> FloatArray:
        """c + b h."""
        return self.weights + np.outer(self.inlet, self.direct)

    def basis(self, s: Array) -> ComplexArray:
        """(s − A)⁻¹b, followed by 1, as (s, state + 1). The states' functions are orthonormal."""
        s, inlet = np.asarray(s, dtype=complex)[:, None], np.sqrt(2 * self.damping)
        response = inlet / (s**2 + self.damping * s + self.frequency**2)
        passed = np.cumprod(np.hstack([np.ones_like(s), 1 - inlet * s * response]), axis=1)[:, :-1]
        states = np.stack([s * response * passed, self.frequency * response * passed], axis=-1)
        return np.hstack([states.reshape(len(s), -1), np.ones_like(s)])

    def transfer(self, s: Array) -> ComplexArray:
        """H, as (s, channel)."""
        return self.basis(s) @ np.vstack([self.weights, self.direct])

    def response(self, s: float) -> Array:
        """The states' response to Ġ = e^{st}, as (state, channel)."""
        return np.linalg.solve(s * np.eye(len(self.weights)) - self.drift, self.drive)

    def friction(self, s: float) -> FloatArray:
        """The Laplace transform of the friction kernel between the channels."""
        return self.weights.T @ self.response(s) + np.outer(self.direct, self.direct) / 2

    @property
    def reversal(self) -> tuple[Array, FloatArray]:
        """The order and the signs that the states take when time runs backwards."""
        order = np.arange(len(self.weights)).reshape(-1, 2)[::-1].ravel()
        return order, np.resize([1.0, -1.0], len(order))

    def backwards(self) -> "Cascade":
        """The bath that this one is seen to be when time runs backwards."""
        order, signs = self.reversal
        weights = signs[:, None] * self.drive[order]
        return Cascade(self.damping[::-1], self.frequency[::-1], weights, -self.direct)

    def through(self, omega: FloatArray, target: Array, emphasis: FloatArray) -> "Cascade":
        """The same chain with the weights that bring H closest to `target`, as (ω, channel)."""
        basis = _stacked(emphasis[:, None] * self.basis(1j * omega))
        weights = np.linalg.lstsq(basis, _stacked(emphasis[:, None] * target), rcond=1e-9)[0]
        return Cascade(self.damping, self.frequency, weights[:-1], weights[-1])


def _stacked(values: Array) -> FloatArray:
    return np.concatenate([values.real, values.imag], axis=-2)


def _relocated(chain: Cascade, omega: FloatArray, target: Array, emphasis: FloatArray) -> Cascade:
    """One step of Gustavsen and Semlyen's vector fitting: H σ is fitted, and σ's zeros are kept."""
    basis = emphasis[:, None] * chain.basis(1j * omega)
    span = np.linalg.qr(_stacked(basis))[0]
    products = _stacked(target.T[:, :, None] * basis)
    products = (products - span @ (span.T @ products)).reshape(-1, basis.shape[1])
    factor = np.linalg.lstsq(products[:, :-1], -products[:, -1], rcond=1e-9)[0]
    rates = -np.linalg.eigvals(chain.drift - np.outer(chain.inlet, factor)).astype(complex)
    rates = rates * np.minimum(1, omega[-1] / np.maximum(abs(rates), 1e-300))
    # A line narrower than the grid could hide between its frequencies.
    narrowest = np.interp(abs(rates.imag), omega, np.gradient(omega)) / 2
    return Cascade.with_rates(np.maximum(abs(rates.real), narrowest) + 1j * rates.imag)


def fit_cascade(
    omega: FloatArray,
    target: Array,
    emphasis: FloatArray,
    miss: Callable[[ComplexArray], FloatArray],
    tolerance: float,
    most: int,
) -> tuple[Cascade, float]:
    """The shortest chain whose H, as (ω, channel), has no `miss` above `tolerance`, and its miss.

    A phase that all channels share has no effect, so the target takes on that of each fit.
    """
    chain = Cascade.with_rates(np.zeros(0, complex)).through(omega, target, emphasis)
    errors = miss(chain.transfer(1j * omega))
    best = chain, float(errors.max())
    while best[1] > tolerance and len(chain.damping) < most:
        worst = np.clip(omega[errors.argmax()], omega[2], omega[-1] / 4)
        rates = np.r_[-np.linalg.eigvals(chain.drift), worst * np.array([0.3 + 1j, 0.3 - 1j])]
        chain, turned = Cascade.with_rates(rates), target
        for step in range(_RELOCATIONS):
            chain = _relocated(chain, omega, turned, emphasis).through(omega, turned, emphasis)
            fitted = chain.transfer(1j * omega)
            errors = miss(fitted)
            if errors.max() < best[1]:
                best = chain, float(errors.max())
            if step:
                overlap = np.sum(target.conj() * fitted, axis=1, keepdims=True)
                turned = target * np.exp(1j * np.angle(overlap))
    return best

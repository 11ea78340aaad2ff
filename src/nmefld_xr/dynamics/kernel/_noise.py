"""The stochastic force, in one step of the integrator."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from nmefld_xr.core import square_root
from nmefld_xr.dynamics.kernel._scheme import (
    Arrays,
    Frame,
    Scheme,
    as_reals,
    decay_of,
    relax,
    times,
)
from nmefld_xr.dynamics.kernel._simd import Memory, dot
from nmefld_xr.dynamics.kernel._streams import Streams
from nmefld_xr.schema import FloatArray

#: Keeps an undriven process from decaying into subnormal numbers, which slow many processors.
_FLOOR = 1e-20


class Noise(Scheme, ABC):
    """A way to make the stochastic force from Gaussians."""

    def draws(self, count: Any, modes: int) -> Any:
        """The number of Gaussians that a step takes. `count` is a number or a `Value`."""
        return modes

    @abstractmethod
    def tabulate(self, values: Arrays, dt: float) -> Arrays:
        """The coefficients at each node."""

    @abstractmethod
    def start(self, coefficients: Arrays, streams: Streams) -> tuple[FloatArray, FloatArray]:
        """Auxiliary variables from the local stationary distribution, and their force."""

    @abstractmethod
    def step(self, frame: Frame, gaussians: Memory) -> tuple[Memory, Memory]:
        """Advance. Returns the force at the step's start plus that at its end, and the latter."""


class White(Noise):
    """Markovian noise. Its force is the average over a step, of variance D/dt."""

    variables = ("markovian_noise",)

    def tabulate(self, values: Arrays, dt: float) -> Arrays:
        return {"noise_gain": square_root(values["markovian_noise"] / dt)}

    def start(self, coefficients: Arrays, streams: Streams) -> tuple[FloatArray, FloatArray]:
        gain = coefficients["noise_gain"]
        return np.zeros((len(gain), 0)), times(gain, streams.normal("noise", gain.shape[-1]))

    def step(self, frame: Frame, gaussians: Memory) -> tuple[Memory, Memory]:
        modes, gain = range(frame.modes), frame.coefficients["noise_gain"]
        force = [
            dot([gain[a * frame.modes + b] for b in modes], [gaussians[b] for b in modes])
            for a in modes
        ]
        return frame.code.variables([2 * each for each in force]), frame.code.variables(force)


class OrnsteinUhlenbeck(Noise):
    """The paper's scheme: independent complex processes w_k, with the force Re Σ w_k.

    A Hermitian gain is stored as one real matrix, with the imaginary parts below the diagonal.
    """

    variables = ("noise_weight", "noise_rate")
    dimension = "noise_pole"

    def draws(self, count: Any, modes: int) -> Any:
        return 2 * count * modes

    def tabulate(self, values: Arrays, dt: float) -> Arrays:
        rate = values["noise_rate"]
        scale = np.sqrt(2 * dt * rate.real) / np.abs(1 + dt / 2 * rate)
        gain = scale[..., None, None] * square_root(values["noise_weight"])
        packed = np.triu(gain.real) + np.tril(gain.imag, -1) + _FLOOR * np.eye(gain.shape[-1])
        return {"noise_decay": decay_of(rate, dt), "noise_gain": packed}

    def start(self, coefficients: Arrays, streams: Streams) -> tuple[FloatArray, FloatArray]:
        packed, decay = coefficients["noise_gain"], coefficients["noise_decay"]
        half = np.triu(packed, 1) + 1j * np.tril(packed, -1)
        gain = half + np.swapaxes(half, -1, -2).conj() + packed * np.eye(packed.shape[-1])
        _, count, modes, _ = gain.shape
        draws = streams.normal("noise", 2 * count * modes).view(complex)
        w = times(gain, draws.reshape(gain.shape[:-1]))
        w = w / np.sqrt(-2 * decay.real - decay.real**2 - decay.imag**2)[..., None]
        return as_reals(w), times(np.swapaxes(w.real, 1, 2), np.ones(count))

    def step(self, frame: Frame, gaussians: Memory) -> tuple[Memory, Memory]:
        both, final, modes = frame.zeros(), frame.zeros(), frame.modes
        with frame.code.loop(frame.count) as pole:
            decay = frame.coefficients["noise_decay"] + 2 * pole
            gain = frame.coefficients["noise_gain"] + pole * modes**2
            draws = gaussians + pole * (2 * modes)
            for a in range(modes):
                w = frame.state + 2 * (pole * modes + a)
                real, imag = old = w[0], w[1]
                for b in range(modes):
                    first, second = draws[2 * b], draws[2 * b + 1]
                    even = gain[min(a, b) * modes + max(a, b)]
                    real, imag = real + even * first, imag + even * second
                    if a != b:
                        odd = gain[a * modes + b] if a > b else -gain[b * modes + a]
                        real, imag = real - odd * second, imag + odd * first
                w[0], w[1] = new = relax(decay, (real, imag), old)
                both[a] = both[a] + (old[0] + new[0])
                final[a] = final[a] + new[0]
        return both, final


class Filter(Noise):
    """One white noise a mode drives all poles z_k, with the force Re Σ g_k z_k.

    The rates do not depend on position, so each z_k is scaled to take a unit Gaussian a step.
    """

    variables = ("filter_weight", "filter_rate")
    dimension = "noise_pole"

    def tabulate(self, values: Arrays, dt: float) -> Arrays:
        decay = decay_of(values["filter_rate"], dt)
        gain = np.sqrt(dt) * (1 + decay / 2)[..., None, None] * values["filter_weight"]
        return {"noise_decay": decay, "noise_gain": gain}

    def start(self, coefficients: Arrays, streams: Streams) -> tuple[FloatArray, FloatArray]:
        gain, factor = coefficients["noise_gain"], 1 + coefficients["noise_decay"][0]
        size, count, modes, _ = gain.shape
        plain, crossed = (1 / (1 - np.outer(factor, other)) for other in (factor, factor.conj()))
        plus, minus = (crossed + plain) / 2, (crossed - plain) / 2
        covariance = np.block([[plus.real, -minus.imag], [plus.imag, minus.real]])
        draws = streams.normal("noise", 2 * count * modes).reshape(size, modes, 2 * count)
        parts = times(square_root(covariance), draws)
        z = np.swapaxes(parts[..., :count] + 1j * parts[..., count:], 1, 2)
        return as_reals(z), times(np.swapaxes(times(gain, z).real, 1, 2), np.ones(count))

    def step(self, frame: Frame, gaussians: Memory) -> tuple[Memory, Memory]:
        both, final, modes = frame.zeros(), frame.zeros(), frame.modes
        draws = [gaussians[mode] for mode in range(modes)]
        with frame.code.loop(frame.count) as pole:
            decay = frame.coefficients["noise_decay"] + 2 * pole
            for b in range(modes):
                z = frame.state + 2 * (pole * modes + b)
                old = z[0], z[1]
                z[0], z[1] = new = relax(decay, (old[0] + draws[b], old[1]), old)
                for a in range(modes):
                    gain = frame.coefficients["noise_gain"] + 2 * ((pole * modes + a) * modes + b)
                    factors = gain[0], -gain[1]
                    both[a] = both[a] + dot(factors, (old[0] + new[0], old[1] + new[1]))
                    final[a] = dot(factors, new, final[a])
        return both, final


NOISE_SCHEMES: dict[str, Noise] = {"white": White(), "ou": OrnsteinUhlenbeck(), "filter": Filter()}

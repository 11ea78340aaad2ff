"""The integrator's Gaussians: xoshiro128++ (Blackman and Vigna) and a polynomial Box-Muller map.

Every trajectory has its own generator of period 2¹²⁸ − 1. The Gaussians are good to 10⁻⁶ and reach
6.66 standard deviations, beyond which lies a probability of 3·10⁻¹¹. They are the same numbers in
either precision.
"""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from nmefld_xr.dynamics.kernel._simd import SINGLE, WORD, Memory, Value
from nmefld_xr.schema import FloatArray


def _polynomial(
    function: Callable[[FloatArray], FloatArray], degree: int, low: float, high: float, x: Value
) -> Value:
    """Chebyshev's approximation to `function` between `low` and `high`, by Horner's rule."""
    series = Chebyshev.interpolate(function, degree, (low, high)).convert(kind=Polynomial)
    total = x.like(series.coef[-1])
    for coefficient in series.coef[-2::-1]:
        total = total * x + coefficient
    return total


def _rotate(word: Value, bits: int) -> Value:
    return (word << bits) | (word >> (32 - bits))


def _next_word(state: Memory) -> Value:
    a, b, c, d = (state[index] for index in range(4))
    result = _rotate(a + d, 7) + a
    c, d = c ^ a, d ^ b
    state[0], state[1], state[2], state[3] = a ^ d, b ^ c, c ^ (b << 9), _rotate(d, 11)
    return result


def _radius(word: Value) -> Value:
    """√(−2 ln u) for a uniform u in (0, 1], split as u = m·2ᵉ with m within √2 of 1."""
    uniform = (word >> 1).to(SINGLE) * 2.0**-31 + 2.0**-32
    bits = uniform.bits_as(WORD)
    exponent = (bits - int(np.float32(0.5**0.5).view(np.int32))) & -(1 << 23)
    excess = (bits - exponent).bits_as(SINGLE) - 1
    slope = _polynomial(lambda f: -2 * np.log1p(f) / f, 7, 0.5**0.5 - 1, 2**0.5 - 1, excess)
    return (exponent.to(SINGLE) * (-2 * np.log(2) / 2**23) + excess * slope).call("sqrt")


def gaussian_pair(state: Memory) -> tuple[Value, Value]:
    """Two independent Gaussians. Advances the four words of `state`."""
    radius, word = _radius(_next_word(state)), _next_word(state)
    # The top bit chooses the half plane, and the others an angle within ±π/2.
    radius = (radius.bits_as(WORD) ^ (word & -(1 << 31))).bits_as(SINGLE)
    angle = (word << 1).to(SINGLE) * (np.pi / 2**32)
    square, limit = angle * angle, (np.pi / 2) ** 2
    cosine = _polynomial(lambda s: np.cos(np.sqrt(s)), 4, 0, limit, square)
    sinc = _polynomial(lambda s: np.sinc(np.sqrt(s) / np.pi), 4, 0, limit, square)
    return radius * cosine, radius * angle * sinc


def fill_gaussians(state: Memory, out: Memory, count: Value, spare: Memory, step: Value) -> None:
    """Write `count` Gaussians. An odd count leaves one in `spare` at even steps, for the next."""
    code = state.code
    odd = count & 1
    reuse = odd & step
    pairs = (count + odd - reuse) >> 1
    with code.when(pairs > 0):
        words = code.variables([state[index] for index in range(4)])
        with code.loop(pairs) as pair:
            for member, gaussian in enumerate(gaussian_pair(words)):
                out[2 * pair + member] = gaussian.to(out.element)
        for index in range(4):
            state[index] = words[index]
    with code.when(reuse > 0):
        out[count - 1] = spare[0]
    with code.when(odd > reuse):
        spare[0] = out[count]

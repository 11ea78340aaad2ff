"""What friction schemes and noise schemes have in common.

A scheme has a NumPy side, which turns an embedding's variables into the coefficients of one step,
and a vector side, which emits that step. All follow the implicit midpoint rule. For ẏ = −r y + s it
gives y′ = y + decay·y + dt·s/(1 + r dt/2), with decay = −r dt/(1 + r dt/2). This is stable for any
rate, keeps the stationary covariance exact, and responds at ω as the continuous equation does at
(2/dt) tan(ω dt/2), so no noise is aliased onto the vibration however fast the poles are.
"""

from dataclasses import dataclass

import numpy as np

from nmefld_xr.dynamics.kernel._simd import Code, Memory, Value
from nmefld_xr.schema import Array

#: Arrays by name, each with a leading axis over the nodes of a table or over trajectories.
Arrays = dict[str, Array]


@dataclass(frozen=True)
class Frame:
    """What a scheme sees of 16 trajectories. A complex number takes two consecutive vectors."""

    code: Code
    modes: int
    count: Value
    state: Memory
    coefficients: dict[str, Memory]

    def zeros(self) -> Memory:
        """One accumulator a mode."""
        return self.code.variables([self.code.constant(0, self.state.element)] * self.modes)


class Scheme:
    """The part of a scheme that does not depend on whether it is friction or noise."""

    #: The embedding's variables that it reads. The first has its poles or states on axis 1.
    variables: tuple[str, ...] = ()
    #: The dimension of its poles or states.
    dimension: str | None = None

    def count(self, values: Arrays) -> int:
        """The number of poles or states."""
        return values[self.variables[0]].shape[1] if self.dimension else 0

    def size(self, count: int, modes: int) -> int:
        """The number of real auxiliary variables."""
        return 2 * count * modes

    def prune(self, values: Arrays) -> Arrays:
        """The scheme's variables without the poles whose weight is zero everywhere."""
        if not self.dimension:
            return {name: values[name] for name in self.variables}
        used = np.any(values[self.variables[0]] != 0, axis=(0, 2, 3))
        return {name: values[name][:, used] for name in self.variables}


def decay_of(rate: Array, dt: float) -> Array:
    """The change of a mode of the given rate in one step. Adding the 1 later saves its digits."""
    return -dt * rate.astype(complex) / (1 + dt / 2 * rate)


def relax(decay: Memory, start: tuple[Value, Value], y: tuple[Value, Value]) -> tuple[Value, Value]:
    """`start` + decay·y, all complex."""
    real, imag = decay[0], decay[1]
    return start[0] + real * y[0] - imag * y[1], start[1] + real * y[1] + imag * y[0]


def as_reals(array: Array) -> Array:
    """One row of real numbers for each item of the first axis, in the order that `Frame` uses."""
    rows = np.ascontiguousarray(array).reshape(len(array), -1)
    return rows.view(rows.real.dtype)


def times(matrix: Array, vector: Array) -> Array:
    """Matrix-vector products, summed in an order that does not depend on how many there are."""
    total = np.zeros(np.broadcast_shapes(matrix.shape[:-1], (*vector.shape[:-1], 1)))
    for column in range(matrix.shape[-1]):
        total = total + matrix[..., column] * vector[..., None, column]
    return total

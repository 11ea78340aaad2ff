"""A function of positions, and its derivatives."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from nmefld_xr.schema import Array, FloatArray

#: The step of finite differences, in the model's length.
STEP = 2.0**-10


@dataclass(frozen=True)
class Field:
    """An array-valued function of positions, which have the shape (..., mode)."""

    function: Callable[[FloatArray], Array]
    constant: bool = False

    def __call__(self, x: FloatArray) -> Array:
        """Values of shape (..., *shape)."""
        return self.function(np.asarray(x, dtype=float))

    def gradient(self, x: FloatArray) -> Array:
        """Derivatives of shape (..., mode, *shape), from differences of fourth order."""
        x = np.asarray(x, dtype=float)[..., None, :]
        step = STEP * np.eye(x.shape[-1])
        if self.constant:
            return np.zeros_like(self(x + step))
        values = self(np.stack([x + step, x - step, x + 2 * step, x - 2 * step]))
        return (8 * (values[0] - values[1]) - (values[2] - values[3])) / (12 * STEP)

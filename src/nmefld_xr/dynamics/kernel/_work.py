"""The arrays that the compiled integrator works on, and what it is compiled for."""

import math
from typing import NamedTuple

import numpy as np

from nmefld_xr.dynamics.kernel._control import CONTROLS
from nmefld_xr.dynamics.kernel._friction import FRICTION_SCHEMES, NoMemory, StateSpace
from nmefld_xr.dynamics.kernel._noise import NOISE_SCHEMES, Noise
from nmefld_xr.schema import Array

#: The coefficients that a table may hold.
COEFFICIENTS = (
    "force",
    "curvature",
    "damping",
    "friction_decay",
    "friction_drive",
    "friction_output",
    "friction_map",
    "noise_decay",
    "noise_gain",
    "control",
    "control_scale",
)

#: The entries of `Work.sizes`. A coefficient's entry is its first column. A row starts with the
#: `mapped` columns of any ``friction_map``, and the `tiles` of the other coefficients follow.
SIZES = (
    *COEFFICIENTS,
    "friction_count",
    "friction_size",
    "noise_count",
    "noise_size",
    "mapped",
    "tiles",
    "trajectories",
    "samples",
)

#: The rows of `Work.axes`. Positions from `low` to `high` are allowed, and the statuses say what
#: passing those means. A half step longer than `reach` can only be a numerical blow-up.
AXES = (
    "inverse_mass",
    "origin",
    "inverse_spacing",
    "cells",
    "inverse_period",
    "stride",
    "low",
    "high",
    "low_status",
    "high_status",
    "reach",
)

#: The rows of `Work.words` after the generator's four.
STATUS, STOP_MODE = 4, 5


class Variant(NamedTuple):
    """The choices that are compiled in. Numbers of poles are not among them."""

    modes: int
    friction: str
    noise: str
    states: int
    #: Whether a row of the table is one tile.
    narrow: bool
    periodic: bool
    cached: bool
    double: bool
    record_force: bool = False
    control: bool = False
    #: Whether the table holds a ``friction_map``.
    mapped: bool = False

    @property
    def real(self) -> type[np.floating]:
        return np.float64 if self.double else np.float32

    @property
    def sampled(self) -> int:
        """The number of variables that are sampled."""
        return 2 + self.record_force + CONTROLS * self.control

    @property
    def friction_scheme(self) -> NoMemory:
        if self.states:
            return StateSpace(self.states, self.mapped)
        return FRICTION_SCHEMES[self.friction]()

    @property
    def noise_scheme(self) -> Noise:
        return NOISE_SCHEMES[self.noise]


class Work(NamedTuple):
    """Trajectories come in blocks of 16, and an array's last axis runs over a block."""

    #: (block, row, lane), float64: positions, momenta, and the time at which a trajectory ended.
    phase: Array
    #: (block, row, lane): the last conservative and stochastic forces, a spare Gaussian, and the
    #: auxiliary variables of the friction, of the noise and of any control variates.
    auxiliary: Array
    #: (block, row, lane), int32: the generator, the status and the mode that ended the trajectory.
    words: Array
    #: (block, mode + corner, lane), int32: the cell of the step's midpoint, and its corners' rows.
    cells: Array
    #: (block, mode, lane): the midpoint's place within its cell.
    fractions: Array
    #: (column, lane): the interpolated coefficients, followed by the constant ones.
    coefficients: Array
    gaussians: Array
    #: (node, column).
    table: Array
    sizes: Array
    axes: Array
    #: (mode, 2), int32: the first and the last cell that lie wholly within the bounds.
    inner: Array
    #: (block, variable, sample, mode, lane): the latest 16 samples of the position, the momentum
    #: and perhaps the stochastic force and the control variates.
    latest: Array
    #: (variable, trajectory, sample, mode), with both of the middle axes padded to multiples of 16.
    samples: Array


def aligned(shape: tuple[int, ...], dtype: type, fill: float | Array | None = 0) -> Array:
    """An array that starts on a cache line, so that no vector straddles two."""
    size = int(math.prod(shape)) * np.dtype(dtype).itemsize
    raw = np.empty(size + 64, np.uint8)
    start = -raw.ctypes.data % 64
    array: Array = raw[start : start + size].view(dtype).reshape(shape)
    if fill is not None:
        array[...] = fill
    return array

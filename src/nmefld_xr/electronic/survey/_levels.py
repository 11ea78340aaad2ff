"""The molecule's levels along x, and the grids in x, ω and t that resolve what they cause."""

import math
from dataclasses import dataclass

import numpy as np

from nmefld_xr.electronic.survey._extent import power_of_two
from nmefld_xr.models import System, level_width
from nmefld_xr.schema import FloatArray

#: The friction follows the slope of the Fermi edge, whose poles are double and so act as if nearer.
_DOUBLE_POLE = 1.35


@dataclass(frozen=True)
class Levels:
    """What the one-particle levels at some positions demand of the grids."""

    #: (position, mode): how far each mode can move before the forces near Ω change much.
    smooth_over: FloatArray
    #: (position, mode): how far it can move before a peak or edge in ω shifts by its width.
    peaks_move_over: FloatArray
    highest_transition: float
    narrowest: float
    typical_width: float

    @classmethod
    def of(cls, system: System, x: FloatArray, frequency: float) -> "Levels":
        """The forces have poles where a level meets a μ, or two levels meet, within about Ω.

        `smooth_over` is the distance to the nearest of these in the complex plane of x.
        """
        energy, states = np.linalg.eigh(system.hamiltonian(x))
        adjoint = states.conj().swapaxes(1, 2)
        gamma = level_width(system, x)
        width = np.einsum("xjm,xmn,xnj->xj", adjoint, gamma, states).real
        slope = adjoint[:, None] @ system.hamiltonian.gradient(x) @ states[:, None]
        own = np.einsum("xkjj->xkj", slope).real
        charging = 0.0
        if system.interaction is not None:
            charging = float(system.interaction(x).sum(axis=2).mean())
        edges = np.array([lead.mu - u for lead in system.leads for u in (0, charging)])
        kT = min(lead.kT for lead in system.leads)

        def sharpness(gap: FloatArray, blur: FloatArray) -> FloatArray:
            return 1 / np.hypot((gap - 2 * frequency).clip(min=0), blur + 1e-6)[:, None]

        offset = abs(energy[..., None] - edges)
        gap = abs(energy[:, :, None] - energy[:, None, :])
        closing = np.hypot(
            own[..., None] - own[..., None, :], 2 * abs(slope) * (1 - np.eye(system.sites))
        )
        edge, speed = width / 2 + np.pi * kT, np.linalg.norm(slope, axis=3)
        crossing = sharpness(offset.min(axis=2), edge)
        joint = (width[:, :, None] + width[:, None, :]) / 2
        # Nothing passes between two levels that are both filled, or both empty.
        margin = frequency + 6 * max(lead.kT for lead in system.leads)
        depths = (edges.min() - margin - energy, energy - edges.max() - margin)
        idle = sum(np.minimum(each[:, :, None], each[:, None, :]).clip(min=0) for each in depths)
        meeting = sharpness(gap, joint + idle)
        # An edge in a spectrum is about as smooth as a peak of three times its width.
        shift = np.maximum(
            closing / (joint[:, None] + 1e-6), (speed / (3 * edge[:, None]))[..., None]
        )
        inverse = np.maximum(
            _DOUBLE_POLE * (speed * crossing).max(axis=2),
            (closing * meeting).max(axis=(2, 3)),
        )
        for lead in system.leads:
            if not lead.coupling.constant:
                size = np.linalg.norm(lead.coupling(x), axis=(1, 2))
                change = np.linalg.norm(lead.coupling.gradient(x), axis=(2, 3))
                inverse = np.maximum(inverse, change / (size + 0.05 * size.max() + 1e-30)[:, None])
        highest = max(offset.max(), gap.max() + abs(charging))
        smooth, peaks = (1 / (each + 1e-30) for each in (inverse, shift.max(axis=(2, 3))))
        return cls(smooth, peaks, highest, width.min(), float(np.median(width.max(axis=1))))


@dataclass(frozen=True)
class Resolution:
    """Quantised needs of the ω and t grids."""

    first_step: float
    step: float
    top: float
    duration: float

    @classmethod
    def of(cls, levels: Levels, kT: float, frequency: FloatArray, sites: int) -> "Resolution":
        """Spectra have peaks as wide as two levels, and edges as wide as one and the Fermi edge."""
        width, fastest = max(levels.typical_width, 1e-4), float(frequency.max())
        feature = width / 2 + np.pi * kT if sites == 1 else width
        top = max(min(levels.highest_transition, 4.0), 4 * width, 16 * kT, 4 * fastest)
        top = 2.0 ** math.ceil(math.log2(top))
        first = min(float(frequency.min()), np.pi * kT, max(levels.narrowest, fastest / 16)) / 4
        decay = min(width, width / 2 + np.pi * kT, 2 * np.pi * kT)
        return cls(
            first_step=2.0 ** math.floor(math.log2(first)),
            step=max(power_of_two(feature / 4), top / 128),
            top=top,
            duration=power_of_two(12 / decay),
        )


def frequencies(needs: set[Resolution], vibrations: FloatArray) -> FloatArray:
    """0 and the vibrations, fine steps around them, equal steps over all transitions, a tail."""
    first, top = min(each.first_step for each in needs), max(each.top for each in needs)
    step = max(min(each.step for each in needs), top / 256)
    points = [0.0]
    while (last := points[-1]) < 4 * top:
        here = min(step, max(first, 2.0 ** math.floor(math.log2(last / 4 + 1e-30))))
        points.append(last + max(here, 2.0 ** math.floor(math.log2(max(last - top, 1e-30) / 2))))
    grid, vibrations = np.array(points), np.unique(vibrations)
    if len(vibrations) > 32:  # a long sweep of the frequency is served by interpolation
        return grid
    apart = abs(grid[:, None] - vibrations).min(axis=1) > 0.3 * np.gradient(grid)
    return np.union1d(grid[apart | (grid == 0)], vibrations)


def times(needs: set[Resolution], most: int) -> FloatArray:
    """Equal steps until the kernels have decayed."""
    duration = max(each.duration for each in needs)
    steps = np.clip(duration * max(each.top for each in needs), 128, most)
    return np.linspace(0, duration, int(steps) + 1)

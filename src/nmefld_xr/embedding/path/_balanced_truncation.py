"""Balanced truncation of u̇ = L(x) u + drive(x) v on one basis for all x. NumPy only.

Snapshots of (iω − L)⁻¹ drive show which states the motion reaches, and those of (iω − Lᵀ)⁻¹ outputᵀ
which states the force feels. The singular vectors of their overlap order the states by both at
once, so the leading block of a large reduced model is a smaller one.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Protocol

import numpy as np

from nmefld_xr.embedding.path._reduced import Memory, Target
from nmefld_xr.schema import Array, ComplexArray, FloatArray

#: Snapshots are first taken at this many positions for one mode, and as many more for each other.
_SAMPLES = 20
#: Rounds in which the positions that are served worst gain snapshots and weight.
_ROUNDS = 4
#: States beyond the largest allowed size, which serve as its reference on orbits.
_SPARE = 6
#: No position is asked for an error below the tolerance times this much of the overall peak.
_FLOOR = 1e-6


class Local(Protocol):
    """The electrons' real linear equations at one position."""

    drive: FloatArray  # ∂y_ss/∂x, (unknown, mode)
    output: FloatArray  # the force is output · y, (mode, unknown)

    def apply(self, block: FloatArray) -> FloatArray:
        """L · block."""

    def snapshots(self, omega: FloatArray) -> tuple[ComplexArray, ComplexArray]:
        """(iω − L)⁻¹ drive and (iω − Lᵀ)⁻¹ outputᵀ, each of shape (omega, unknown, mode)."""


@dataclass(frozen=True)
class Verdict:
    """A reduced model, its error and slowest decay at each position, and its error on orbits."""

    memory: Memory
    error: FloatArray
    decay: FloatArray
    path_error: float

    @property
    def stable(self) -> bool:
        return bool(np.all(self.decay > 0) and np.isfinite(self.path_error))

    def meets(self, tolerance: float) -> bool:
        return self.rank(tolerance)[:2] == (False, tolerance)

    def rank(self, tolerance: float) -> tuple[bool, float, int]:
        """Stable models come first, then accurate ones, then small ones."""
        worst = np.nanmax([self.error.max(), self.path_error, tolerance])
        return not self.stable, worst, self.memory.states


def _spread(shape: tuple[int, ...], count: int) -> list[int]:
    """Flat indices of grid points that lie far apart, starting from the middle."""
    points = np.indices(shape).reshape(len(shape), -1).T / np.maximum(np.array(shape) - 1, 1)
    chosen = [int(np.linalg.norm(points - 0.5, axis=1).argmin())]
    distance = np.full(len(points), np.inf)
    while len(chosen) < min(count, len(points)):
        distance = np.minimum(distance, np.linalg.norm(points - points[chosen[-1]], axis=1))
        chosen.append(int(distance.argmax()))
    return chosen


def _columns(snapshots: list[ComplexArray], weights: Array) -> FloatArray:
    """Weighted snapshots side by side, with real and imaginary parts as separate columns."""
    stacked = (np.array(snapshots) * weights[:, None, None, :]).transpose(2, 0, 1, 3)
    return np.ascontiguousarray(stacked).reshape(len(stacked), -1).view(float)


def _bases(right: FloatArray, left: FloatArray, states: int) -> tuple[FloatArray, FloatArray]:
    """The bases T and S, with Sᵀ T = 1, of at most `states` balanced states."""
    if right.shape[1] > len(right):  # only the Gramians matter, and these factors are smaller
        right, left = (np.transpose(np.linalg.qr(each.T, mode="r")) for each in (right, left))
    u, values, vt = np.linalg.svd(left.T @ right)
    kept = slice(min(states, int(np.sum(values > 1e-11 * values[0]))))
    return right @ vt[kept].T / np.sqrt(values[kept]), left @ u[:, kept] / np.sqrt(values[kept])


def _choose(memory: Memory, target: Target, sizes: range, tolerance: float) -> Verdict:
    """The smallest stable block among `sizes` that meets the tolerance, or else the best one.

    Being right at every fixed position does not make a model right along a path. So its friction
    on orbits is compared with that of the largest other block that is stable.
    """
    errors = cache(lambda states: target.errors(memory.leading(states)))

    @cache
    def on_orbits(states: int) -> FloatArray | None:
        if errors(states)[1].min() <= 0:
            return None
        friction = target.on_orbits(memory.leading(states))
        return friction if np.isfinite(friction).all() else None

    def judge(states: int) -> Verdict:
        path_error = np.nan
        if (friction := on_orbits(states)) is not None:
            others = (on_orbits(n) for n in range(memory.states, 0, -1) if n != states)
            reference = next((each for each in others if each is not None), friction)
            # A basis that has run out of states is complete.
            complete = states == memory.states < sizes[-1] + _SPARE
            path_error = 0.0 if complete else target.path_error(friction, reference)
        return Verdict(memory.leading(states), *errors(states), path_error)

    candidates = sorted({min(states, memory.states) for states in sizes})
    for states in candidates:
        if errors(states)[0].max() <= tolerance and (verdict := judge(states)).meets(tolerance):
            return verdict
    return min(map(judge, candidates), key=lambda verdict: verdict.rank(tolerance))


def reduce(
    at: Callable[[int], Local], omega: FloatArray, target: Target, sizes: range, tolerance: float
) -> Verdict:
    """The smallest stable model among `sizes` that meets the tolerance, or else the best one.

    ``at(index)`` gives the equations at a flat index of the grid. Snapshots are taken at the
    frequencies `omega`.
    """
    modes, count = len(target.grid), target.potential.size
    emphasis = dict.fromkeys(_spread(target.potential.shape, _SAMPLES * modes**2), 1.0)
    taken: dict[int, tuple[ComplexArray, ComplexArray]] = {}
    verdicts: list[Verdict] = []
    for _ in range(_ROUNDS):
        taken |= {index: at(index).snapshots(omega) for index in emphasis if index not in taken}
        weights = np.sqrt(np.array([[emphasis[i]] for i in taken]) / target.scale[list(taken)])
        right, left = (
            _columns([pair[side] for pair in taken.values()], weights) for side in (0, 1)
        )
        trial, test = _bases(right, left, sizes[-1] + _SPARE)
        if not trial.size:  # the electrons exert no friction
            none = np.zeros((count, 1, modes))
            memory = Memory(-np.ones((count, 1, 1)), none, none.swapaxes(1, 2))
            return Verdict(memory, *target.errors(memory), 0.0)
        parts = [
            (test.T @ local.apply(trial), test.T @ local.drive, local.output @ trial)
            for local in map(at, range(count))
        ]
        memory = Memory(*map(np.array, zip(*parts, strict=True)))
        verdicts.append(best := _choose(memory, target, sizes, tolerance))
        if best.meets(tolerance):
            break
        # An accurate model may have failed only by being unstable somewhere.
        unstable = target.errors(memory.leading(sizes[-1]))[1] <= 0
        fault = best.error / tolerance + 1e3 * (unstable | (best.decay <= 0))
        worst = [i for i in np.argsort(-fault, kind="stable").tolist() if fault[i] > 1]
        if not worst:
            break
        emphasis |= {i: 3 * emphasis.get(i, 1.0) for i in worst[: _SAMPLES * modes // 2]}
    return min(verdicts, key=lambda verdict: verdict.rank(tolerance))

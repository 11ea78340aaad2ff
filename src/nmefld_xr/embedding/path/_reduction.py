"""Reduce u̇ = L(x) u + drive(x) v to a few states, on one basis for all x. NumPy only.

Snapshots of (iω − L)⁻¹ drive show which states the motion reaches, and those of (iω − Lᵀ)⁻¹ outputᵀ
which states the force feels. The singular vectors of their overlap order the states by both at
once, so the leading block of a large reduced model is a smaller one.

Balanced truncation projects on the first kind along the second. It needs the fewest states, but may
be unstable. An orthogonal projection on both kinds, in a norm that L does not let grow, needs more,
and is stable at every position and on every path. Where there is no such norm, it is repaired.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, partial

import numpy as np

from nmefld_xr.embedding.path._reduced import Electrons, Memory
from nmefld_xr.embedding.path._yardstick import Target, Yardstick
from nmefld_xr.schema import Array, ComplexArray, FloatArray

#: Snapshots are first taken at this many positions for one mode, and as many more for each other.
_SAMPLES = 20
#: Rounds in which the positions that are served worst gain snapshots and weight.
_ROUNDS = 4
#: A memory is compared on orbits with one that has this many more states.
_SPARE = 8
#: The norm of a stable memory decays at least at this share of Ω, which rounding cannot undo.
_LEAST_DECAY = 1e-5

#: The snapshots at a flat index of the grid.
_Snapshots = Callable[[int], tuple[ComplexArray, ComplexArray]]


@dataclass(frozen=True)
class Reduction:
    """A reduced model, its error and slowest decay at each position, and its error on orbits."""

    memory: Memory
    error: FloatArray
    decay: FloatArray
    path_error: float
    importance: FloatArray

    @property
    def stable(self) -> bool:
        return bool(np.all(self.decay > 0) and np.isfinite(self.path_error))

    @property
    def worst(self) -> float:
        """The smallest tolerance that it meets where it counts."""
        return max((self.importance * self.error).max(), self.path_error) if self.stable else np.inf


def _spread(shape: tuple[int, ...], allowed: Array, count: int) -> list[int]:
    """Flat indices of `allowed` grid points that lie far apart, starting from the middle."""
    nodes = np.flatnonzero(allowed)
    points = np.transpose(np.unravel_index(nodes, shape))
    points = (points - points.min(axis=0)) / np.maximum(np.ptp(points, axis=0), 1)
    chosen = [int(np.linalg.norm(points - 0.5, axis=1).argmin())]
    distance = np.full(len(points), np.inf)
    while len(chosen) < min(count, len(points)):
        distance = np.minimum(distance, np.linalg.norm(points - points[chosen[-1]], axis=1))
        chosen.append(int(distance.argmax()))
    return nodes[chosen].tolist()


def _bases(
    snapshots: _Snapshots, weights: dict[int, FloatArray], states: int
) -> tuple[FloatArray, FloatArray]:
    """The bases T and S, with Sᵀ T = 1, of at most `states` balanced states.

    `weights` (omega, mode) are those of the snapshots at each position.
    """

    def columns(side: int) -> FloatArray:
        weighted = [snapshots(index)[side] * each[:, None] for index, each in weights.items()]
        stacked = np.ascontiguousarray(np.transpose(weighted, (2, 0, 1, 3)))
        return stacked.reshape(len(stacked), -1).view(float)

    right, left = columns(0), columns(1)
    if right.shape[1] > len(right):  # only the Gramians matter, and these factors are smaller
        right, left = (np.transpose(np.linalg.qr(each.T, mode="r")) for each in (right, left))
    u, values, vt = np.linalg.svd(left.T @ right)
    kept = slice(min(states, int(np.sum(values > 1e-11 * values[0]))))
    return right @ vt[kept].T / np.sqrt(values[kept]), left @ u[:, kept] / np.sqrt(values[kept])


def _projected(electrons: Electrons, trial: FloatArray, test: FloatArray) -> Memory:
    if not trial.size:  # the electrons exert no friction
        none = np.zeros_like(electrons.drive[:, :1])
        return Memory(-np.ones((len(none), 1, 1)), none, none.swapaxes(1, 2))
    drive = test.T @ electrons.drive
    # A decomposition leaves the sign of each state to rounding, which differs between processors.
    signs = np.where(np.geomspace(1, 3, len(drive)) @ drive.sum(axis=2) < 0, -1, 1)
    trial, test = trial * signs, test * signs
    return Memory(electrons.project(trial, test), signs[:, None] * drive, electrons.output @ trial)


def _orthogonal(electrons: Electrons, trial: FloatArray, test: FloatArray, states: int) -> Memory:
    """The projection on the states of both bases in turn, orthogonal in the electrons' metric."""
    root = np.sqrt(electrons.metric)[:, None]
    both = np.stack([trial * root, test / root], axis=2).reshape(len(trial), -1)[:, :states]
    if both.size:  # a state that adds nothing new would be made of rounding errors
        new = abs(np.diag(np.linalg.qr(both / np.linalg.norm(both, axis=0), mode="r"))) > 1e-9
        both = np.linalg.qr(both[:, np.flatnonzero(new)])[0]
    return _projected(electrons, both / root, both * root)


def _dissipative(memory: Memory, rate: float) -> Memory:
    """The nearest memory whose norm decays at least at `rate`. Its leading blocks do so too."""
    levels, vectors = np.linalg.eigh((memory.drift + memory.drift.swapaxes(1, 2)) / 2)
    excess = (vectors * np.maximum(levels + rate, 0)[:, None]) @ vectors.swapaxes(1, 2)
    return Memory(memory.drift - excess, memory.drive, memory.output)


def _reflected(memory: Memory, rate: float) -> Memory:
    """The memory with its growing modes turned into decaying ones, and all others as they are."""
    levels, vectors = np.linalg.eig(memory.drift)
    excess = np.maximum(levels.real + rate, 0) + np.maximum(levels.real, 0)
    drift, growing = memory.drift.copy(), excess.any(axis=1)
    vectors, excess = vectors[growing], excess[growing, None]
    drift[growing] -= (vectors * excess @ np.linalg.inv(vectors)).real
    return Memory(drift, memory.drive, memory.output)


def _choose(
    memory: Memory,
    yardstick: Yardstick,
    probes: list[int],
    sizes: range,
    tolerance: float,
    repair: Callable[[Memory], Memory] = lambda block: block,
) -> Reduction:
    """The smallest stable block among `sizes` that meets the tolerance, or else the best one.

    Most sizes fail at a few `probes` already. Being right at every fixed position does not make a
    model right along a path, so its friction on orbits is compared with that of a larger one.
    """
    importance, every = yardstick.importance, np.arange(len(memory.drift))
    block = cache(lambda states: repair(memory.leading(states)))

    @cache
    def on_orbits(states: int) -> list[FloatArray] | None:
        friction = [orbits.friction(block(states)) for orbits in yardstick.orbits]
        return friction if np.isfinite(friction).all() else None

    def path_error(states: int) -> float:
        if (friction := on_orbits(states)) is None:
            return np.nan
        if states == memory.states:  # a basis that has run out of states is complete
            return 0.0
        top = min(memory.states, states + _SPARE)
        others = (on_orbits(n) for n in range(top, 0, -1) if n != states)
        reference = next((each for each in others if each is not None), friction)
        triples = zip(yardstick.orbits, friction, reference, strict=True)
        return max((orbits.error(*pair) for orbits, *pair in triples), default=0.0)

    @cache
    def judge(states: int) -> Reduction:
        error, decay = yardstick.errors(block(states), every)
        along = path_error(states) if decay.min() > 0 else np.nan
        return Reduction(block(states), error, decay, along, importance)

    rough, probes = {}, list(probes)
    for states in sorted({min(states, memory.states) for states in sizes}):
        error, decay = yardstick.errors(block(states), np.array(probes))
        rough[states] = decay.min() <= 0, (importance[probes] * error).max()
        if rough[states] <= (False, tolerance):
            if (found := judge(states)).worst <= tolerance:
                return found
            rough[states] = not found.stable, found.worst
            fault = importance * found.error if found.decay.min() > 0 else -found.decay
            probes.append(int(fault.argmax()))
    return min(map(judge, sorted(rough, key=rough.__getitem__)[:2]), key=lambda each: each.worst)


def _rounds(
    attempt: Callable[[dict[int, float], list[int]], Reduction],
    shape: tuple[int, ...],
    importance: FloatArray,
    tolerance: float,
) -> Iterator[Reduction]:
    """Attempts, each with more emphasis on the positions that the last one served worst."""
    first = _spread(shape, importance > 0, _SAMPLES * len(shape) ** 2)
    emphasis = dict.fromkeys(first, 1.0)
    for _ in range(_ROUNDS):
        yield (found := attempt(emphasis, first[: len(first) // 2]))
        fault = importance * found.error / tolerance + 1e3 * (found.decay <= 0)
        worst = [i for i in np.argsort(-fault, kind="stable").tolist() if fault[i] > 1]
        if not worst:
            return
        emphasis |= {i: 3 * emphasis.get(i, 1.0) for i in worst[: _SAMPLES * len(shape) // 2]}


def everywhere(
    electrons: Electrons, omega: FloatArray, target: Target, sizes: range, tolerance: float
) -> Reduction | None:
    """The smallest balanced truncation that is stable and accurate on the whole grid, if any is.

    Snapshots are taken at the frequencies `omega`.
    """
    yardstick, snapshots = target.everywhere, cache(lambda i: electrons.snapshots(i, omega))
    scale = yardstick.damping[:, np.isfinite(yardstick.damping[0, :, 0])].mean(axis=1)

    def attempt(emphasis: dict[int, float], probes: list[int]) -> Reduction:
        weights = {i: np.sqrt(each / scale[i, None]) for i, each in emphasis.items()}
        memory = _projected(electrons, *_bases(snapshots, weights, sizes[-1] + _SPARE))
        return _choose(memory, yardstick, probes, sizes, tolerance)

    for found in _rounds(attempt, target.potential.shape, yardstick.importance, tolerance):
        if found.worst <= tolerance:
            # This yardstick has floors, below which a very weak damping can hide.
            damping = target.reach.importance * target.vibration_error(found.memory)
            return found if damping.max() <= 2 * tolerance else None
        if found.worst > 5 * tolerance:
            break
    return None


def within_reach(
    electrons: Electrons, omega: FloatArray, target: Target, sizes: range, tolerance: float
) -> Reduction:
    """A memory that is always stable, and as accurate as may be where trajectories go."""
    yardstick = target.within_reach
    omega = omega.clip(min=yardstick.omega[0])
    snapshots = cache(lambda index: electrons.snapshots(index, omega))
    scale = yardstick.damping[:, np.abs(yardstick.omega[:, None] - omega).argmin(axis=0)]
    importance, states = yardstick.importance, sizes[-1] + _SPARE
    rate = _LEAST_DECAY * target.frequency.min()

    def attempt(emphasis: dict[int, float], probes: list[int]) -> Reduction:
        weights = {i: np.sqrt(each * importance[i] / scale[i]) for i, each in emphasis.items()}
        memory = _orthogonal(electrons, *_bases(snapshots, weights, states), states)
        if not electrons.dissipative:  # forcing it to be so costs accuracy, and is the last resort
            repair = partial(_reflected, rate=rate)
            if (found := _choose(memory, yardstick, probes, sizes, tolerance, repair)).stable:
                return found
        return _choose(_dissipative(memory, rate), yardstick, probes, sizes, tolerance)

    attempts = []
    for found in _rounds(attempt, target.potential.shape, importance, tolerance):
        attempts.append(found)
        if not tolerance < found.worst < 20 * tolerance:
            break
    return min(attempts, key=lambda each: each.worst)

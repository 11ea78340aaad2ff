"""The compiled loop over a ring polymer's steps, and the arrays that it works on."""

import hashlib
import json
import threading
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

from nmefld_xr.core import compiled
from nmefld_xr.dynamics.kernel._kernel import _fingerprint, emitter
from nmefld_xr.dynamics.kernel._ring_step import RingStep, RingVariant
from nmefld_xr.schema import Array

_lock = threading.Lock()


class RingWork(NamedTuple):
    """The first three are as in `Work`, and have the blocks on their first axis."""

    phase: Array
    #: The last force, a spare Gaussian, the normal modes' positions and momenta as (mode, n), and
    #: the baths' states.
    auxiliary: Array
    words: Array
    sizes: Array
    axes: Array
    #: (mode, 3), in cells: how far the end cells reach, and the places between which beads must be.
    fringe: Array
    #: (node, column): the beads' rows, the centroid's, and what a measurement sums over the beads.
    table: Array
    shifts: Array
    observed: Array
    #: (direction, pair of results, pair of terms, result, term).
    transform: Array
    #: (mode, n, 4): the two shears of the free motion, and the thermostat's drag and noise.
    rotation: Array
    #: (n, bath, 3): where a chain's coefficients and its states start, and its sections.
    directory: Array
    chains: Array
    #: (block, sample, column, lane).
    samples: Array
    #: The rest is scratch, as (item, lane).
    nodes: Array
    rows: Array
    shift: Array
    seen: Array
    gaussians: Array
    scratch: Array


_emit = emitter(RingStep, RingVariant, ("phase", "auxiliary", "words"))


@cache
def _build(variant: str) -> Callable[..., None]:
    def advance(
        work: RingWork, dt: float, first: int, last: int, origin: int, stride: int, measure: bool
    ) -> None:
        for block in range(len(work.phase)):
            step, sample = first, max(0, -((origin - first) // stride))
            while step < last or step == origin + sample * stride:
                due = step == origin + sample * stride
                if measure or not due:
                    where = step, block, sample if due else -1
                    if not _emit("move", variant, work, dt, block, where) and not due:  # type: ignore
                        step = min(origin + sample * stride, last) - 1
                if due:
                    _emit("note", variant, work, dt, block, (block, sample))  # type: ignore
                    sample += 1
                else:
                    step += 1

    name = hashlib.sha256((variant + _fingerprint()).encode()).hexdigest()[:16]
    advance.__qualname__ = advance.__name__ = f"advance_ring_{name}"
    return compiled(advance)


def ring_kernel(variant: RingVariant) -> Callable[..., None]:
    """``advance(work, dt, first, last, origin, stride, measure)``.

    It goes from step `first` to `last`, and samples every `stride` steps from step `origin` on.
    A sample holds the centroid's position and momentum. With `measure`, the centroid's force, the
    virial and the sums of the observed columns follow.
    """
    with _lock:
        return _build(json.dumps(variant))

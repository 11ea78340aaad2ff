"""Friction and noise over a cycle, from an embedding's auxiliary equations. NumPy only."""

from collections.abc import Callable, Container

import numpy as np

from nmefld_xr.embedding.path import Cycle
from nmefld_xr.schema import Array, FloatArray

#: A variable's values on the way out, with the axes (step, orbit, ...) and no mode axes.
Table = Callable[[str], Array]


def _mean(cycle: Cycle, values: Array) -> FloatArray:
    """The average over time, weighted with v²."""
    return cycle.velocity**2 @ cycle.whole(values) / cycle.steps


def cycle_friction(cycle: Cycle, table: Table, names: Container[str]) -> FloatArray:
    """The mean power that the friction takes, divided by ⟨v²⟩."""
    parts = []
    if "markovian_friction" in names:
        parts.append(_mean(cycle, table("markovian_friction")))
    if "memory_drift" in names:
        drift, drive, output = (table(f"memory_{part}") for part in ("drift", "input", "output"))
        used = np.flatnonzero(np.any(drive, axis=(0, 1)) | np.any(output, axis=(0, 1)))
        size = used[-1] + 1 if used.size else 1
        if np.any(drift[..., size:, :size]):
            size = drift.shape[-1]
        parts.append(
            cycle.friction(drift[..., :size, :size], drive[..., :size], output[..., :size])
        )
    elif "friction_weight" in names:
        u = cycle.poles(*_used(table("friction_rate"), table("friction_weight")))
        parts.append(cycle.velocity @ u.real.sum(axis=-1) / cycle.steps)
    return np.sum(parts, axis=0)


def cycle_noise(cycle: Cycle, table: Table, names: Container[str]) -> FloatArray:
    """The growth rate of the variance of the work that the noise does, divided by ⟨v²⟩.

    The work is ∫ q(t) ξ(t) dt, where q solves the adjoint of the noise's equation with the velocity
    as its source. The orbit is its own time reverse, so q solves the forward equation as well.
    """
    if "filter_weight" in names:
        q = cycle.poles(*_used(table("filter_rate"), table("filter_weight")))
        return np.mean(q.real.sum(axis=-1) ** 2, axis=0)
    if "noise_weight" in names:
        rate, weight = _used(table("noise_rate"), np.maximum(table("noise_weight").real, 0))
        q = cycle.poles(rate, np.ones(weight.shape))
        return np.mean(
            np.sum(cycle.whole(2 * rate.real * weight) * np.abs(q) ** 2, axis=-1), axis=0
        )
    return _mean(cycle, np.maximum(table("markovian_noise"), 0))


def _used(rate: Array, weight: Array) -> tuple[Array, Array]:
    """Leave out the poles that only pad the dataset."""
    used = np.any(weight, axis=(0, 1))
    return rate[..., used], weight[..., used]

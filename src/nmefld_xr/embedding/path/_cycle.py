"""Friction and noise over a cycle, from an embedding's auxiliary equations. NumPy only.

Any orbit is harmonic in its own angle θ, where x = centre + radius cos θ. So one that is not
harmonic in time is a `Cycle` of unit frequency, on which all rates are multiplied by the `pace`
dt/dθ.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from nmefld_xr.core import Point
from nmefld_xr.embedding.common import Interpolant
from nmefld_xr.embedding.path._periodic import Cycle
from nmefld_xr.schema import FRICTION, NOISE, VARIABLES, Array, FloatArray

#: The variables on the way out, with the axes (step, orbit, ...) and no mode axes.
Table = Mapping[str, Array]

_EVEN = np.ones((1, 1))


def rates_on(
    cycle: Cycle, between: Interpolant, x: FloatArray, pace: FloatArray = _EVEN
) -> FloatArray:
    """The effective friction and noise, as two rows, on orbits whose way out is `x`."""
    table = {}
    for name, values in between(x[..., None]).items():
        dims = VARIABLES[name].dims.split()
        hidden = [axis - len(dims) for axis, dim in enumerate(dims) if dim.startswith("mode")]
        table[name] = values.squeeze(tuple(hidden))
    if "filter_rate" in table:
        table["filter_rate"] = np.broadcast_to(table["filter_rate"], table["filter_weight"].shape)
    return np.array([part(cycle, table, pace) for part in (_friction, _noise)])


def interpolant(point: Point, boundaries: Sequence[str]) -> Interpolant:
    """An embedding between its grid points, as the integrator has it."""
    return Interpolant(in_use(point.arrays), point.grid, boundaries, point["mode_frequency"])


def in_use(arrays: Table) -> dict[str, Array]:
    """An embedding's variables without the states that only pad its memory."""
    kept = {name: arrays[name] for name in (*FRICTION, *NOISE, "memory_parity") if name in arrays}
    if "memory_drift" in kept:
        drift, drive = kept["memory_drift"], kept["memory_input"]
        grid = tuple(range(drift.ndim - 2))
        coupled = drift.any(axis=grid) & ~np.eye(drift.shape[-1], dtype=bool)
        used = np.array(drive.any(axis=(*grid, -1)) | coupled.any(axis=1))
        used[0] = True
        kept["memory_drift"] = drift[..., used, :][..., used]
        kept["memory_input"] = drive[..., used, :]
        kept["memory_output"] = kept["memory_output"][..., used]
        if "memory_parity" in kept:
            kept["memory_parity"] = kept["memory_parity"][used]
    return kept


def _mean(cycle: Cycle, values: Array) -> FloatArray:
    """The average over time, weighted with v²."""
    return cycle.velocity**2 @ cycle.whole(values) / cycle.steps


def _friction(cycle: Cycle, table: Table, pace: FloatArray) -> FloatArray:
    """The mean power that the friction takes, divided by ⟨v²⟩."""
    parts = []
    if "markovian_friction" in table:
        parts.append(_mean(cycle, table["markovian_friction"] / pace))
    if "memory_drift" in table:
        drift, drive, output = (table[f"memory_{part}"] for part in ("drift", "input", "output"))
        parts.append(cycle.friction(drift * pace[..., None, None], drive, output))
    elif "friction_weight" in table:
        u = cycle.poles(*_used(table["friction_rate"], table["friction_weight"], pace))
        parts.append(cycle.velocity @ u.real.sum(axis=-1) / cycle.steps)
    return np.sum(parts, axis=0)


def _noise(cycle: Cycle, table: Table, pace: FloatArray) -> FloatArray:
    """The growth rate of the variance of the work that the noise does, divided by ⟨v²⟩.

    The work is ∫ q(t) ξ(t) dt, where q solves the adjoint of the noise's equation with the velocity
    as its source. The orbit is its own time reverse, so q solves the forward equation as well.
    """
    if "filter_weight" in table:
        q = cycle.poles(*_used(table["filter_rate"], table["filter_weight"], pace))
        stretch = cycle.whole(np.broadcast_to(pace, (cycle.steps // 2, q.shape[1])))
        return np.mean(stretch * q.real.sum(axis=-1) ** 2, axis=0)
    if "noise_weight" in table:
        rate, weight = _used(table["noise_rate"], np.maximum(table["noise_weight"].real, 0), pace)
        q = cycle.poles(rate, np.ones(weight.shape))
        return np.mean(
            np.sum(cycle.whole(2 * rate.real * weight) * np.abs(q) ** 2, axis=-1), axis=0
        )
    return _mean(cycle, np.maximum(table["markovian_noise"], 0) / pace)


def _used(rate: Array, weight: Array, pace: FloatArray) -> tuple[Array, Array]:
    """Leave out the poles that only pad the dataset."""
    used = np.any(weight, axis=(0, 1))
    return rate[..., used] * pace[..., None], weight[..., used]

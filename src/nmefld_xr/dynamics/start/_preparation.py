"""What an embedding promises before any trajectory runs, and a start that makes use of it.

Each sweep point is prepared by itself, lazily, whatever the duration and the number of
trajectories. Where a cold start reaches the steady state in time, nothing is changed.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from nmefld_xr.balance import (
    Forecast,
    accelerate,
    forecast,
    is_thermal,
    nearest_nodes,
    spectra,
    surface_of,
)
from nmefld_xr.core import Point, point_objects, unpack
from nmefld_xr.dynamics.kernel import Streams
from nmefld_xr.dynamics.start._initial import Phase, Sampler
from nmefld_xr.dynamics.tables import Table
from nmefld_xr.electronic.survey import LONGEST
from nmefld_xr.embedding.common import PROBES, gauges
from nmefld_xr.schema import (
    FRICTION,
    GAUGES,
    NOISE,
    PREPARATION,
    QUANTUM_HEAT,
    SCALES,
    Array,
    Layout,
)

#: The values of `initial` that ask for the steady state: where it is needed, and everywhere.
STEADY = ("auto", "stationary")
#: The relaxation time, in 1/Ω, to which weak damping is raised, for one mode and for several.
_RELAXATION = (1000.0, 4000.0)
#: A run is left as it is unless it relaxes this many times more slowly than its scale says.
_SLOWER = 3.0
#: A cold start may take so many relaxation times, a quarter of a default run, to warm up.
_WARMING = 6.0
#: A smaller factor is not worth the distortion of time, unless it was asked for.
_WORTHWHILE = 2.0
#: The power of the factor by which each variable is multiplied.
_SCALED = dict.fromkeys(("markovian_friction", "friction_weight", "memory_output"), 1.0)
_SCALED |= {"markovian_noise": 1.0, "noise_weight": 1.0, "filter_weight": 0.5}
_OWN_GAUGES = tuple(name for name in GAUGES if not name.startswith("missed"))
_FIT: tuple[str, ...] = ("friction_error", "noise_error", "path_error", "truncation_error")
_FIT += ("friction_vibration_error", "noise_vibration_error")
_SLAB = 4096
_GOLDEN = (5**0.5 - 1) / 2


def _planned_time(initial: str, closed: bool, time: Any, frequency: Any, modes: int) -> Any:
    """The relaxation time for which a run is planned, given the scale `time` and the highest Ω."""
    # The scale is capped, so one at the cap only says that the damping is weaker still.
    weak = (time * frequency > 0.99 * LONGEST) | (initial == "stationary")
    target = _RELAXATION[modes > 1] / frequency
    return np.where(weak & closed, np.minimum(time, target), time)


def _probe(point: Point) -> tuple[dict[str, Array], Array]:
    """The gauges of an embedding, and its largest |γ̃|/mΩ at each node."""
    frequency, shape = np.nan_to_num(point["mode_frequency"]), point["potential"].shape
    omega, modes = np.outer(PROBES, frequency), np.arange(len(frequency))
    slabs = []
    for first in range(0, point["potential"].size, _SLAB):
        nodes = np.arange(first, min(first + _SLAB, point["potential"].size))
        both = np.array(spectra(point, nodes, omega.ravel()))
        slabs.append(
            both.reshape(*both.shape[:2], *omega.shape, -1, len(modes))[..., modes, modes, modes]
        )
    friction, noise = np.concatenate(slabs, axis=1).reshape(2, *shape, *omega.shape)
    inertia = point["mode_mass"] * np.where(frequency > 0, frequency, np.inf)
    damping = (np.abs(friction) / inertia).max(axis=(-2, -1))
    return gauges(point.grid, frequency, friction.real, noise.real), damping


def _expectations(found: Forecast, factor: float) -> dict[str, Any]:
    surface, grid = found.surface, found.point.grid
    weights = np.zeros(found.point["potential"].shape)
    np.add.at(weights, nearest_nodes(grid, surface.centres), found.weights)
    strength = max(each.damping for each in found.vibrations)
    return {
        "well_weight": weights,
        "hopping_time": min(found.stay_in(well, factor) for well in found.likely),
        "expected_excitation": found.excitation,
        "expected_excitation_error": found.excitation
        * (found.accuracy + 2 * strength + found.weight_error),
        "spurious_heat": found.spurious_heat,
        "spurious_heat_error": found.spurious_heat_error,
        "expected_relaxation_time": found.relaxation_time / factor,
    }


@np.errstate(all="ignore")  # what is not finite is not used
def _prepare(
    initial: str, boundaries: Sequence[str], thermal: bool, point: Point
) -> dict[str, Any]:
    shape, frequency = point["potential"].shape, point["mode_frequency"]
    plan: dict[str, Any] = dict.fromkeys(PREPARATION, np.nan) | {
        "well_weight": np.zeros(shape),
        "expected_excitation": np.nan * frequency,
        "expected_excitation_error": np.nan * frequency,
        "stationary_start": False,
        "acceleration": 1.0,
        "noise_correction": 1.0,
        "start_bias": 0.0,
    }
    plan |= {name: point[name] for name in _SCALED if name in point}
    tables = (each for name, each in point.arrays.items() if name not in (*SCALES, *QUANTUM_HEAT))
    if not all(np.isfinite(each).all() for each in tables):  # the integrator says which
        return plan | dict.fromkeys(_OWN_GAUGES, np.full((*shape, len(frequency)), np.nan))
    own, damping = _probe(point)
    plan |= own
    found = None
    if initial != "passage" and np.all(frequency > 0):
        found = forecast(surface_of(point, boundaries), thermal)
    if found is None:
        return plan
    if initial in STEADY and not ("open" in boundaries and found.escapes):
        if (correction := found.noise_correction) != 1:
            noise = {
                name: plan[name] * correction ** _SCALED[name]
                for name in _SCALED.keys() & NOISE.keys() & plan.keys()
            }
            noise["noise_correction"] = np.array(correction)
            cooler = replace(found.surface, point=replace(point, arrays=point.arrays | noise))
            plan |= noise
            found = forecast(cooler, thermal) or found
        scale = float(point["relaxation_time"])
        time = _planned_time(initial, "open" not in boundaries, scale, frequency.max(), len(shape))
        weak = scale * frequency.max() > 0.99 * LONGEST or found.relaxation_time > _SLOWER * scale
        if weak or initial == "stationary":
            factor, bias, table = accelerate(found, found.relaxation_time / time, damping)
            if factor > (_WORTHWHILE if initial == "auto" else 1):
                plan |= {"acceleration": factor, "start_bias": bias}
                for name in _SCALED.keys() & plan.keys():
                    plan[name] = (plan[name].T * table.T ** _SCALED[name]).T
        # A hot state that only an approximate memory has is an artefact, and is not sought out.
        trapped = "memory_drift" in point and found.trapped(_WARMING * scale)
        if weak or trapped or found.elsewhere or initial == "stationary":
            plan |= {"stationary_start": True, "forecast": found}
            plan["start_bias"] += found.weight_error
    return plan | _expectations(found, plan["acceleration"])


def settled(cold: Sampler, point: Point, table: Table, streams: Streams) -> Phase:
    """The forecast's stationary state where the plan has it, and else the `cold` start.

    Consecutive trajectories fall evenly over the wells and the energies, so even a few of them give
    each well its share.
    """
    found = point["plan"].item().get("forecast")
    if found is None:
        return cold(point, table, streams)
    shift = replace(streams, trajectories=np.zeros(1, int)).uniform("stratum", 1).item()
    even = (shift + _GOLDEN * streams.trajectories) % 1
    return found.sample(even, streams.normal("position", 2 * len(table.mass)))


@dataclass(frozen=True)
class Preparation:
    """The `changes` to the embedding, each point's `plan`, and the `record` for the ensemble."""

    changes: dict[str, xr.Variable]
    plan: xr.Variable
    record: dict[str, xr.Variable]

    @classmethod
    def of(cls, embedding: xr.Dataset, initial: str) -> "Preparation":
        """For an `initial` of `STEADY`, ``"passage"`` for runs that end early, or any other."""
        layout, held = Layout.of(embedding), embedding.data_vars
        boundaries = layout.boundaries(embedding)
        thermal = is_thermal(embedding.attrs)
        tables = ("potential", "bare_force", "adiabatic_force", "current", "memory_parity")
        wanted = (*SCALES, *tables, *FRICTION, *NOISE, *QUANTUM_HEAT)
        inputs = [name for name in wanted if name in held]
        kernel = partial(_prepare, initial, boundaries, thermal)
        plans = point_objects(kernel, embedding, inputs, name="prepare")
        chunks = {str(dim): (size,) for dim, size in embedding.sizes.items()}
        names = layout.available(
            [*PREPARATION, *(name for name in _OWN_GAUGES if name not in held)]
        )
        record = {name: unpack(plans, name, layout, chunks) for name in names}
        record |= {name: held[name].variable for name in (*GAUGES, *_FIT) if name in held}
        changes = {}
        if initial in STEADY:
            changes = {
                name: unpack(plans, name, layout, chunks, dtype=held[name].dtype.name)
                for name in _SCALED
                if name in held
            }
            highest = embedding["mode_frequency"].max("mode" if len(boundaries) > 1 else [])
            plan = partial(_planned_time, initial, "open" not in boundaries, modes=len(boundaries))
            time = xr.apply_ufunc(plan, embedding["relaxation_time"], highest)
            changes["relaxation_time"] = time.variable
        return cls(changes, xr.Variable(tuple(layout.sweep), plans), record)

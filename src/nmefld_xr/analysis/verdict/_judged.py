"""`judged`: the verdict on a result from an ensemble, with labels and laziness."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from nmefld_xr.analysis.reduce import Census, per_quantum
from nmefld_xr.analysis.verdict import _doubts
from nmefld_xr.analysis.verdict._causes import Evidence, Run
from nmefld_xr.analysis.verdict._landscape import TABLES
from nmefld_xr.core import Point, map_points, tidied
from nmefld_xr.errors import warn
from nmefld_xr.schema import GAUGES, PREPARATION, SCALES, VERDICT, Layout, verdict

#: The kinds of result that are averages over a stationary state, and those that depend on time.
_STATIONARY = ("steady state", "distribution", "correlation")
_OF_TIME = ("correlation", "transient", "passage", "rate")

#: Without these, only a result's own doubts and the lost trajectories count.
_MOTION = ("final_position", "final_momentum", "mode_mass", "mode_frequency")
_FIT = ("friction_error", "noise_error", "friction_vibration_error", "noise_vibration_error")
_OPTIONAL: tuple[str, ...] = (*_MOTION, *SCALES, *TABLES, *GAUGES, *PREPARATION, *_FIT)
_OPTIONAL += ("path_error", "truncation_error", "probe_error", "current")
#: What is read from the result of each kind, besides its own doubt.
_READ = {
    "steady state": ("excitation", "excitation_error", "kinetic_energy", "kinetic_energy_error"),
    "rate": ("escape_rate",),
}
_BLIND = (
    "The ensemble has no record of the electrons' memory, so friction theory cannot be checked for "
    "this passage. Propagate an embedding on a grid, made by this release."
)


def _steady(evidence: Evidence) -> tuple[list[str], Any]:
    """The doubts about a stationary state, and the method's error in quanta."""
    point, quanta = evidence.point, per_quantum(evidence.frequency)
    excitation = point.arrays.get("excitation", evidence.temperature * quanta)
    errors = [(cause, energy * quanta) for cause, energy in evidence.in_steady_state()]
    errors.append(("start", _doubts.start_bias(evidence) * excitation))
    numerical = sum(error for cause, error in errors if cause in ("step", "start"))
    relative = [(cause, np.nan_to_num(error / excitation).max()) for cause, error in errors]
    doubts = [*_doubts.unsettled(evidence, numerical), *_doubts.too_large(relative, _doubts.STEADY)]
    # What the Markovian limit misses at Ω and on the path are parts of one error.
    memory = sum(error for cause, error in errors if cause in ("markovian", "dropped"))
    others = (error**2 for cause, error in errors if cause not in ("markovian", "dropped"))
    return doubts, np.sqrt(memory**2 + sum(others))


def _judge(kind: str, run: Run, point: Point) -> dict[str, Any]:
    doubts = [*_doubts.lost(point, run.end, stops=kind in _STATIONARY)]
    if kind in _OF_TIME and (distorted := _doubts.distorted(point)):
        warn(distorted)
        doubts.append(distorted)
    doubts.append(str(point.arrays.get("doubt", "")))
    ends = point["status"], point["final_time"]
    doubts.append(Census(*ends, run.end, "", point.arrays.get("final_momentum")).dependence)
    results = {"excitation_method_error": np.nan * point.arrays.get("excitation", np.ones(1))}
    if not all(name in point for name in _MOTION):
        return results | verdict(doubts)
    if kind == "correlation" and np.isfinite(point.arrays.get("spurious_heat_error", np.nan)):
        # The theory of fourth order vouches for the mean energy alone.
        rest = {name: each for name, each in point.arrays.items() if "spurious" not in name}
        point = replace(point, arrays=rest)
    evidence = Evidence(run, point)
    errors: list[tuple[str, float]]
    with np.errstate(all="ignore"):
        if kind in _STATIONARY:
            found, results["excitation_method_error"] = _steady(evidence)
            doubts += found
        elif kind == "transient":
            errors = [(c, np.max(e / evidence.temperature)) for c, e in evidence.in_steady_state()]
            doubts += _doubts.too_large(errors, _doubts.STEADY)
        else:
            errors = [*evidence.in_friction(vibrating=kind == "lifetime")]
            errors += evidence.in_rate() if kind == "rate" else ()
            doubts += _doubts.too_large(errors, _doubts.RATE if kind == "rate" else _doubts.PASSAGE)
            doubts.append(_BLIND if evidence.blind and run.beads == 1 else "")
    return results | verdict(doubts)


def run_of(ensemble: xr.Dataset, layout: Layout) -> Run:
    """How an ensemble or an embedding was made."""
    attrs, held, t = ensemble.attrs, ensemble.data_vars, ensemble.variables.get("t")
    method = str(attrs.get("embedding_method", "path"))
    return Run(
        method,
        classical_noise="classical" in (attrs.get("forces_noise"), attrs.get("embedding_noise")),
        memoryless=str(attrs.get("forces_given", "")).startswith("markovian"),
        dt=float(attrs.get("ensemble_dt", 0.0)),
        beads=int(attrs.get("ensemble_beads", 1)),
        end=np.inf if t is None else float(t.values.max(initial=0)) or np.inf,
        boundaries=layout.boundaries(ensemble) if all(name in held for name in TABLES) else (),
    )


def _after(values: Any, _verdict: Any) -> Any:
    return values


def judged(result: xr.Dataset, ensemble: xr.Dataset, kind: str) -> xr.Dataset:
    """`result` with the verdict on its `ensemble` added to the doubt that it has of its own.

    The `kind` is ``"steady state"``, which also gains `excitation_method_error`; any other
    stationary ``"distribution"`` or mean; a stationary ``"correlation"`` in time; a
    ``"transient"``; a ``"passage"`` of a beam; an escape ``"rate"``; or a ``"lifetime"``.
    """
    ensemble = tidied(ensemble)
    layout, held = Layout.of(ensemble), ensemble.data_vars
    if not layout.modes:  # whole atoms have their own doubts
        return result
    outputs = [*VERDICT, *(["excitation_method_error"] if kind == "steady state" else [])]
    inputs = ["status", "final_time", *(name for name in _OPTIONAL if name in held)]
    own = [name for name in (*_READ.get(kind, ()), "doubt") if name in result.data_vars]
    extra = {name: result.variables[name] for name in own}
    if "n_running" in result.data_vars:  # so that a damaged ensemble gets no verdict
        running = result.variables["n_running"]
        extra["n_running"] = running.min("t") if "t" in running.dims else running
    for name in ("position", "momentum") if "t" in ensemble.dims else ():
        if name in held and kind not in _STATIONARY:
            extra[f"initial_{name}"] = ensemble.variables[name].isel(t=0)
        if name in held and f"final_{name}" not in held:
            extra[f"final_{name}"] = ensemble.variables[name].isel(t=-1)
    kernel = partial(_judge, kind, run_of(ensemble, layout))
    variables = map_points(
        kernel, ensemble.assign(extra), [*inputs, *extra], outputs, name="verdict"
    )
    if kind in _OF_TIME and "acceleration" in held and "reliable" in variables:
        # Whoever computes only a value must be warned of a distortion too.
        for name in map(str, result.data_vars):
            if name not in variables and (values := result[name]).dtype.kind == "f":
                variables[name] = xr.apply_ufunc(
                    _after,
                    values.variable,
                    variables["reliable"],
                    dask="parallelized",
                    output_dtypes=[values.dtype],
                    keep_attrs=True,
                )
    return result.assign(variables)

"""`judged`: the verdict on a result from an ensemble, with labels and laziness."""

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
from nmefld_xr.schema import GAUGES, PREPARATION, VERDICT, Layout, verdict

#: The kinds of result that are averages over a stationary state, and those that depend on time.
_STATIONARY = ("steady state", "distribution", "correlation")
_OF_TIME = ("correlation", "transient", "passage", "rate")

_NEEDED = ("status", "final_time", "final_position", "final_momentum", "mode_mass")
_NEEDED_SCALES = ("mode_frequency", "equilibrium_position", "thermal_energy", "fastest_rate")
_FIT = ("friction_error", "noise_error", "friction_vibration_error", "noise_vibration_error")
_OPTIONAL = (*GAUGES, *PREPARATION, *_FIT, "path_error", "truncation_error", "probe_error")
#: What is read from the result of each kind, besides its own doubt.
_READ = {
    "steady state": ("excitation", "excitation_error", "kinetic_energy"),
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
    evidence, results = Evidence(run, point), {}
    errors: list[tuple[str, float]]
    doubts = [*_doubts.lost(evidence, stops=kind in _STATIONARY)]
    if kind in _OF_TIME and (distorted := _doubts.distorted(evidence)):
        warn(f"{distorted[:-1]}{point.where}.")
        doubts.append(distorted)
    doubts.append(str(point.arrays.get("doubt", "")))
    states = np.column_stack([point["final_position"], point["final_momentum"]])
    ends = point["status"], point["final_time"]
    doubts.append(Census(*ends, run.end, "", states).dependence)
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


def _run(ensemble: xr.Dataset, layout: Layout) -> Run:
    attrs, t = ensemble.attrs, ensemble.variables.get("t")
    method = str(attrs.get("embedding_method", "path"))
    return Run(
        method,
        classical_noise="classical" in (attrs.get("forces_noise"), attrs.get("embedding_noise")),
        memoryless=str(attrs.get("forces_given", "")).startswith("markovian"),
        dt=float(attrs.get("ensemble_dt", 0.0)),
        beads=int(attrs.get("ensemble_beads", 1)),
        end=np.inf if t is None else float(t.values.max(initial=0)) or np.inf,
        boundaries=layout.boundaries(ensemble) if "adiabatic_force" in ensemble.data_vars else (),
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
    needed = [*_NEEDED, *_NEEDED_SCALES, "relaxation_time"]
    outputs = [*VERDICT, *(["excitation_method_error"] if kind == "steady state" else [])]
    if missing := [name for name in needed if name not in held]:
        return result.assign(_unjudged(result, layout, outputs, missing[0]))
    inputs = [*needed, *(name for name in _OPTIONAL if name in held)]
    inputs += TABLES if all(name in held for name in TABLES) else ()
    own = [name for name in (*_READ.get(kind, ()), "doubt") if name in result.data_vars]
    extra = {name: result.variables[name] for name in own}
    sampled = "position" in held and "momentum" in held and "t" in ensemble.dims
    if kind not in _STATIONARY and sampled:
        extra |= {f"initial_{n}": ensemble.variables[n].isel(t=0) for n in ("position", "momentum")}
    kernel = partial(_judge, kind, _run(ensemble, layout))
    variables = map_points(
        kernel, ensemble.assign(extra), [*inputs, *extra], outputs, name="verdict"
    )
    if kind in _OF_TIME and "acceleration" in held and "reliable" in variables:
        # Whoever computes only a value must be warned of a distortion too.
        for name, values in result.data_vars.items():
            if name not in variables and values.dtype.kind == "f":
                variables[str(name)] = xr.apply_ufunc(
                    _after,
                    values.variable,
                    variables["reliable"],
                    dask="parallelized",
                    output_dtypes=[values.dtype],
                    keep_attrs=True,
                )
    return result.assign(variables)


def _unjudged(
    result: xr.Dataset, layout: Layout, outputs: list[str], missing: str
) -> dict[str, xr.Variable]:
    """The verdict on an ensemble from which a variable has been dropped."""
    values = verdict([f"Without {missing} the result cannot be judged. Keep it in the ensemble."])
    values["excitation_method_error"] = np.full(len(layout.modes), np.nan)
    return map_points(partial(_constant, values), result, [], outputs, name="verdict")


def _constant(values: dict[str, Any], _: Point) -> dict[str, Any]:
    return values

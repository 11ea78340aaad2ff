"""Lazy statistics of how trajectories ended, which need no samples but the first."""

import json
from collections.abc import Callable, Mapping, Sequence
from itertools import zip_longest
from typing import Any

import numpy as np
import xarray as xr

from nmefld_xr.analysis.reduce import COUNTS, Census, repeats, with_errors
from nmefld_xr.core import Point, map_points, tidied
from nmefld_xr.errors import InputError, check_choice, warn
from nmefld_xr.schema import Array, FloatArray, Layout, Status, require

EXPECTED = "an ensemble from propagate"
_LEFT_OUT = "They are left out, which may bias the result."
Ends = tuple[float | None, float | None]


class Endings:
    """Which trajectories of a sweep point left, stayed or failed. Failures are warned of."""

    def __init__(self, point: Point, consequence: str = _LEFT_OUT) -> None:
        self.status = point["status"]
        self.left = np.isin(self.status, [Status.STOPPED_BELOW, Status.STOPPED_ABOVE])
        self.stayed = self.status == Status.COMPLETED
        self.failed = ~(self.left | self.stayed)
        census = Census(self.status, point["final_time"], np.inf, point.where)
        if "atom_mass" in point:  # molecules from a smooth, cold surface all take the same time
            census.shared = repeats(point["final_position"][~self.failed])
        census.report(consequence, stops=False)
        self.counts, self.dependence = census.counts, census.dependence


def warned(*doubts: str) -> list[str]:
    """The doubts, after a warning for each that is not empty."""
    for doubt in filter(None, doubts):
        warn(doubt)
    return list(doubts)


def and_errors(*names: str) -> list[str]:
    """The names, each followed by that of its error."""
    return list(with_errors(dict.fromkeys(names, ())))


def estimates(**pairs: tuple[Any, Any]) -> dict[str, Any]:
    """Each pair of a value and its error, under their two names."""
    values = (value for pair in pairs.values() for value in pair)
    return dict(zip(and_errors(*pairs), values, strict=True))


def proportion(count: Any, total: int, unknown: int = 0) -> tuple[FloatArray, FloatArray]:
    """count / total and its error, which includes how far `unknown` others could move it.

    The statistical part is the width of the posterior for a flat prior, so it is 1/total and not
    zero where the count is.
    """
    if not total:
        return (np.full(np.shape(count), np.nan),) * 2
    likely = (np.asarray(count) + 1) / (total + 2)
    statistical = np.sqrt(likely * (1 - likely) / (total + 3))
    return np.asarray(count) / total, np.hypot(statistical, unknown / (total + unknown))


def mean_and_error(values: Array) -> tuple[float, float]:
    """The mean and its standard error. NaN where there are too few values."""
    count = len(values)
    error = values.std(ddof=1) / np.sqrt(count) if count > 1 else np.nan
    return values.mean() if count else np.nan, error


def checked(ensemble: object) -> tuple[xr.Dataset, Layout]:
    """The ensemble and its layout, if it still has all its modes and some trajectories."""
    ensemble = tidied(require(ensemble, ["status", "final_time"], EXPECTED))
    if "mode" in ensemble.coords and "mode" not in ensemble.dims:
        raise InputError("Select modes from the result, and not from the ensemble.")
    if not ensemble.sizes["trajectory"]:
        raise InputError("The ensemble holds no trajectory.")
    return _up_to_last_sample(ensemble), Layout.of(ensemble)


def _up_to_last_sample(ensemble: xr.Dataset) -> xr.Dataset:
    """An ensemble that was cut in time, with the endings that a run of that length would have.

    One that keeps only its first sample stands for the whole run, as that is all a loss needs.
    """
    held = ensemble.variables
    end = float(held["t"].values.max(initial=0)) if "t" in held else 0.0
    if not end or ("segment" in held and held["segment"].values.max(initial=0) == end):
        return ensemble
    last = ensemble.isel(t=int(held["t"].values.argmax())) if held["t"].ndim else ensemble
    ends: dict[str, Any] = {"status": Status.COMPLETED.value, "stop_mode": -1, "final_time": end}
    ends |= {f"final_{n}": last.variables[n] for n in ("position", "momentum") if n in held}
    if "able_to_leave" in held:  # whole atoms
        left = (held["status"] == Status.STOPPED_BELOW) | (held["status"] == Status.STOPPED_ABOVE)
        ends["able_to_leave"] = left | (held["able_to_leave"] == 1)
    ended = ~(held["final_time"] > end)
    return ensemble.assign(
        {name: held[name].where(ended, value) for name, value in ends.items() if name in held}
    )


def gridded(ensemble: xr.Dataset) -> bool:
    """Whether the ensemble has tables. One from `on_the_fly` has none."""
    return "bare_force" in ensemble and "adiabatic_force" in ensemble


def exits(ensemble: xr.Dataset, layout: Layout) -> list[Ends]:
    """For each mode, the positions at which a trajectory ends without failing."""
    stops = json.loads(ensemble.attrs.get("ensemble_stop", "[]"))
    found = []
    for mode, (low, high) in zip_longest(layout.modes, stops, fillvalue=(None, None)):
        if mode in ensemble.dims and ensemble[mode].attrs.get("boundary") == "open":
            first, last = ensemble[mode].values[[0, -1]]
            low = first if low is None else max(low, first)
            high = last if high is None else min(high, last)
        found.append((low, high))
    return found


def mode_index(mode: object, layout: Layout) -> int:
    """The place of a mode among all."""
    return layout.modes.index(check_choice("mode", mode, layout.modes))


def summarise(
    kernel: Callable[[Point], Mapping[str, Any]],
    ensemble: xr.Dataset,
    inputs: Sequence[str],
    outputs: Sequence[str],
    stage: str,
    coordinates: Mapping[str, Any],
) -> xr.Dataset:
    """A lazy dataset of the kernel's `outputs`, and of the counts of trajectories that ended."""
    inputs = ["status", "final_time", *inputs]
    layout = Layout.of(require(ensemble, inputs, EXPECTED))
    sizes = {dim: len(values) for dim, values in coordinates.items()}
    variables = map_points(kernel, ensemble, inputs, [*outputs, *COUNTS], name=stage, sizes=sizes)
    used = {dim for variable in variables.values() for dim in variable.dims}
    kept = {
        name: coordinate.variable
        for name, coordinate in ensemble.coords.items()
        if name in (*layout.parameters, *used)
    }
    kept |= {dim: layout.coordinate(dim, values) for dim, values in coordinates.items()}
    return xr.Dataset(variables, kept, ensemble.attrs | {"stage": stage})

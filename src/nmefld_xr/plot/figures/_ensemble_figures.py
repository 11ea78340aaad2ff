"""What the ensembles of a study show at the sweep's last point."""

import math
from collections.abc import Iterator, Mapping

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from nmefld_xr.analysis.reduce import available
from nmefld_xr.analysis.stationary import energies
from nmefld_xr.analysis.transport import electronic_observables
from nmefld_xr.plot.figures import _statistics_figures
from nmefld_xr.plot.figures._curves import band, curves, finish, joined, panels, place, title
from nmefld_xr.schema import Layout

#: Longer transients are thinned to about this many times.
_MOST_TIMES = 2000
_STRETCHES = 150

Groups = Mapping[str, xr.Dataset]
Figures = Iterator[tuple[str, Figure]]


def last_point(data: xr.Dataset) -> tuple[xr.Dataset, str]:
    """The sweep's last point, which is usually the one furthest from equilibrium, and its name."""
    sweep = Layout.of(data).sweep
    return data.isel(dict.fromkeys(sweep, -1)), place({dim: data[dim][-1] for dim in sweep})


def by_method(groups: Groups, stage: str) -> dict[str, xr.Dataset]:
    """One stage of each method, in the order of the results, so that a method keeps its colour."""
    results = groups.get("steady_state", groups.get("outcomes", xr.Dataset()))
    order = np.ravel(results.get("method", ()))
    names = dict.fromkeys([*(f"{method}/{stage}" for method in order), *groups])
    return {n.split("/")[0]: groups[n] for n in names if n in groups and n.endswith(f"/{stage}")}


def _thinned(source: xr.Dataset) -> tuple[xr.Dataset, str]:
    data, where = last_point(source)
    return data.isel(t=slice(None, None, math.ceil(data.sizes["t"] / _MOST_TIMES))), where


def _smoothed(series: xr.Dataset, source: xr.Dataset) -> xr.Dataset:
    """Means over stretches of time, where the samples are too far apart to show an oscillation."""
    t, length = series["t"].values, series.sizes["t"] // _STRETCHES
    if length < 2 or (t[1] - t[0]) * source["mode_frequency"].min() < 1:
        return series
    return series.coarsen(t=length, boundary="trim").reduce(np.mean)


def _sampled(groups: Groups) -> dict[str, xr.Dataset]:
    """The ensembles that have kept their samples."""
    return {m: each for m, each in by_method(groups, "ensemble").items() if "position" in each}


def energies_against_time(groups: Groups) -> Figures:
    sources = _sampled(groups) | by_method(groups, "energies")
    if not sources:
        return
    figure, row = panels(1, len(sources), sharey=True)
    for ax, (method, source) in zip(row, sources.items(), strict=True):
        data, where = _thinned(source)
        shown = _smoothed(energies(data), data) if "position" in data else data
        _statistics_figures.energies(shown, ax=ax)
        ax.set_title(joined(method, where))
    yield "energies", figure


def means_against_time(groups: Groups) -> Figures:
    """The mean position and the mean current against time."""
    means = {}
    for method, source in _sampled(groups).items():
        data, where = _thinned(source)
        samples = data[["position"]]
        if data.sizes.get("lead", 0) > 1 and "current" in available(data):
            samples["current"] = electronic_observables(data)["current"].isel(lead=0, drop=True)
        means[method] = _mean_with_error(_smoothed(samples, data))
    if not means:
        return
    names = [name for name in ("position", "current") if all(name in m for m in means.values())]
    figure, row = panels(1, len(names))
    for ax, name in zip(row, names, strict=True):
        for method, mean in means.items():
            for label, curve in curves(mean[[name, f"{name}_error"]], "t"):
                band(ax, curve, name, "t", joined(method, label))
        ax.ticklabel_format(axis="x", scilimits=(-2, 4), useMathText=True)
        finish(ax, mean["t"], title(mean[name], f"mean {name}")).set_title(where)
    yield "means", figure


def _mean_with_error(samples: xr.Dataset) -> xr.Dataset:
    count = samples.count("trajectory").where(lambda n: n > 1)
    mean = samples.sum("trajectory") / count
    error = (((samples - mean) ** 2).sum("trajectory") / (count * (count - 1))) ** 0.5
    for name in samples:
        mean[name].attrs = samples[name].attrs
        mean[f"{name}_error"] = error[name]
    return mean.compute()


def visited(groups: Groups, data: xr.Dataset) -> xr.Dataset:
    """`data`, cut to the part of its grid that trajectories visit at the sweep's last point."""
    modes, ends = Layout.of(data).modes, []
    for ensemble in by_method(groups, "ensemble").values():
        name = "position" if "position" in ensemble else "final_position"
        if name in ensemble and Layout.of(ensemble).modes == modes:
            x = (_thinned if name == "position" else last_point)(ensemble)[0][name]
            over = [dim for dim in x.dims if dim != "mode"]
            both = xr.concat([x.fillna(np.inf).min(over), x.fillna(-np.inf).max(over)], "end")
            ends.append(both.values.reshape(2, -1))
    for axis, mode in enumerate(modes if ends else ()):
        if mode in data.dims and data[mode].attrs.get("boundary") not in ("periodic", "mirror"):
            low, high = min(each[0, axis] for each in ends), max(each[1, axis] for each in ends)
            first, last = np.searchsorted(data[mode].values, [low, high])
            if first <= last:
                data = data.isel({mode: slice(max(first - 2, 0), last + 2)})
    return data

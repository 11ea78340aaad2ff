"""Rates against the inverse temperature."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from nmefld_xr.errors import InputError
from nmefld_xr.plot.figures._curves import (
    COLOURS,
    axes,
    band,
    chosen,
    curves,
    fewer,
    finish,
    joined,
    mark,
    panels,
    title,
)
from nmefld_xr.units import to_internal, to_units


def _swept_temperature(rates: xr.Dataset) -> str | None:
    """The dimension along which the temperature changes."""
    kT = rates["thermal_energy"]
    return next((dim for dim in map(str, kT.dims) if (kT.max(dim) > kT.min(dim)).any()), None)


def arrhenius(rates: xr.Dataset, *, ax: Axes | None = None, label: str = "") -> Axes:
    """Plot the rates of `nmefld_xr.reactive_flux` on a logarithmic axis against 1000/T.

    Dotted lines are transition-state theory, and an unreliable rate has a box around it. `label`
    names the curves, so that several results can share the axes.

    Examples
    --------
    >>> import numpy as np, nmefld_xr as nx
    >>> forces = nx.read_forces(
    ...     1.0, x=np.linspace(-12, 12, 49), potential=nx.double_well(0.3, 10), mass=30.0,
    ...     temperature=["200 K", "300 K"],
    ... )
    >>> rates = nx.reactive_flux(nx.markovian(forces), 0.0, trajectories=500)
    >>> nx.plot.arrhenius(nx.to_units(rates, rate="1/ps")).get_ylabel()
    'rate [1/ps]'
    """
    also = ["rate_error", "tst_rate", "reliable"]
    data = chosen(rates, ["rate", "thermal_energy"], "the result of reactive_flux", also).compute()
    along = _swept_temperature(data) or "point"
    if along == "point":
        data = data.expand_dims(along)
    unit = data["rate"].attrs.get("units", "eV/hbar")
    for name in {"rate_error", "tst_rate"} & set(map(str, data)):
        if data[name].attrs.get("units", unit) != unit:
            data[name] = to_units(data[name], unit)
    kT = to_internal(data["thermal_energy"], "energy", name="thermal_energy")
    if not np.all(kT > 0):
        raise InputError("An Arrhenius plot needs temperatures above zero.")
    data["inverse"] = to_internal("1000 K", "energy", name="temperature") / kT
    ax = axes(ax)
    ax.set_yscale("log")
    for name, curve in curves(data, along):
        curve = curve.sortby("inverse")
        x, rate = curve["inverse"].values, curve["rate"].where(curve["rate"] > 0).values
        style: Any = {
            "marker": "o",
            "markersize": 4,
            "linewidth": 1.2,
            "label": joined(label, name),
        }
        colour = ax.errorbar(x, rate, curve.get("rate_error"), **style).lines[0].get_color()
        if "tst_rate" in curve:
            dash = "_" if len(x) == 1 else ""
            ax.plot(x, curve["tst_rate"], ":", marker=dash, linewidth=1, color=colour)
        if "reliable" in curve:
            doubtful = curve["reliable"].values == 0
            box = {"marker": "s", "markersize": 11, "markerfacecolor": "none", "color": colour}
            mark(ax, x[doubtful], rate[doubtful], "unreliable", **box)
    inverse = xr.DataArray(0, attrs={"long_name": "1000/T", "units": "1/K"})
    return finish(ax, inverse, title(data["rate"], "rate"))


def rate_figures(groups: Mapping[str, xr.Dataset]) -> Iterator[tuple[str, Figure]]:
    """A study's rates in 1/ps, beside the transmission that they rest on."""
    if "rates" not in groups:
        return
    rates = to_units(groups["rates"].compute(), rate="1/ps", time="ps")
    along = _swept_temperature(rates)
    figure, (left, right) = panels(1, 2)
    arrhenius(fewer(rates, [along], COLOURS)[0], ax=left)
    end = rates["plateau_end"].max().item()
    shown = fewer(rates[["transmission", "transmission_error"]], [], COLOURS)[0]
    shown = shown.sel(t=slice(1.1 * end))
    for name, curve in curves(shown, "t"):
        band(right, curve, "transmission", "t", name)
    finish(right, shown["t"], title(shown["transmission"]))
    yield "rates", figure

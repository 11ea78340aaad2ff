"""Figures of transients, correlations and steady states."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from nmefld_xr.errors import InputError, check_choice
from nmefld_xr.plot.figures._curves import (
    axes,
    band,
    chosen,
    curves,
    finish,
    joined,
    mark,
    title,
    zero_line,
)
from nmefld_xr.schema import Layout

#: The line and the marker of each method.
_STYLES = {
    "markovian": ("--", "s"),
    "non-markovian": (":", "^"),
    "path": ("-.", "o"),
    "quantum": ("-", ""),
}

#: Flags of `steady_state`, `quantum_steady_state` and `energy_balance` that vouch for a value.
_FLAGS = ("stationary", "converged", "reliable")


def energies(transients: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """Plot the kinetic and the potential energy from `nmefld_xr.energies`, with their errors.

    Examples
    --------
    >>> import nmefld_xr as nx
    >>> white = nx.markovian(nx.electronic_forces(nx.donor_acceptor(delta=0.1, phi=0.0)))
    >>> ensemble = nx.propagate(white, trajectories=32, duration=1e4)
    >>> nx.plot.energies(nx.energies(ensemble)).get_ylabel()
    'energy [eV]'
    """
    names = ("kinetic_energy", "potential_energy")
    data = chosen(transients, names, "the result of energies", [f"{n}_error" for n in names])
    ax = axes(ax)
    for label, curve in curves(data, "t"):
        for name in names:
            band(ax, curve, name, "t", joined(name.removesuffix("_energy"), label))
    ax.ticklabel_format(axis="x", scilimits=(-2, 4), useMathText=True)
    return finish(ax, data["t"], title(data[names[0]], "energy"))


def force_correlation(correlation: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """Plot the result of `nmefld_xr.force_correlation`: sampled within its error, target dashed.

    Examples
    --------
    >>> import nmefld_xr as nx
    >>> forces = nx.electronic_forces(nx.donor_acceptor(delta=0.1, phi=0.0), x=range(-6, 7))
    >>> run = nx.propagate(nx.decompose(forces), duration=400, interval=2, record_force=True)
    >>> nx.plot.force_correlation(nx.force_correlation(run, max_lag=100)).get_xlabel()
    'time lag [ħ/eV]'
    """
    name, target = "sampled_correlation", "target_correlation"
    data = chosen(correlation, [name], "the result of force_correlation", [f"{name}_error", target])
    ax = axes(ax)
    for label, curve in curves(data, "lag"):
        band(ax, curve, name, "lag", joined("sampled", label))
        if target in curve:
            ax.plot(curve["lag"], curve[target], "k--", linewidth=1)
    if target in data:
        ax.lines[-1].set_label("target")
    zero_line(ax)
    return finish(ax, data["lag"], title(data[name], "force correlation"))


def horizontal(data: xr.Dataset) -> str | None:
    """The swept dimension to plot against: the bias, or else the longest one."""
    sweep = {dim: size for dim, size in Layout.of(data).sweep.items() if dim != "method"}
    if sweep.get("phi", 0) > 1:
        return "phi"
    return max(sweep, key=sweep.__getitem__, default=None)


def _style(method: str) -> dict[str, Any]:
    line, marker = _STYLES.get(method, ("-", "o"))
    return {"linestyle": line, "marker": marker, "markersize": 4, "linewidth": 1.2}


def _points(ax: Axes, curve: xr.Dataset, of: str, along: str, method: str, **extra: Any) -> None:
    style, numeric = _style(method) | extra, curve[along].dtype.kind in "iuf"
    if not numeric or curve[of].count() == 1:
        style |= {"linestyle": "none", "marker": style["marker"] or "D"}
    curve = curve.sortby(along) if numeric else curve
    x, y = curve[along].values, curve[of].values
    ax.errorbar(x, y, curve.get(f"{of}_error"), **style)
    failed = {flag: (curve[flag] == 0).values & np.isfinite(y) for flag in _FLAGS if flag in curve}
    none = np.zeros(len(x), dtype=bool)
    unsettled = failed.get("stationary", none) | failed.get("converged", none)
    unreliable = failed.get("reliable", none) & ~unsettled
    ring = {"markersize": 11, "markerfacecolor": "none", "color": style.get("color")}
    mark(ax, x[unsettled], y[unsettled], "not converged", marker="o", **ring)
    mark(ax, x[unreliable], y[unreliable], "unreliable", marker="s", **ring)
    missing = x[~np.isfinite(y)]
    foot = {"transform": ax.get_xaxis_transform(), "color": style.get("color"), "markersize": 8}
    mark(ax, missing, np.full(len(missing), 0.03), "no value", marker="x", **foot)


def steady_state(
    statistics: xr.Dataset,
    of: str = "excitation",
    *,
    along: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot a steady-state average, with error bars, against a swept parameter.

    Parameters
    ----------
    statistics
        The result of `nmefld_xr.steady_state`, `quantum_steady_state` or `energy_balance`, or
        several joined along ``method``, which then sets the style of the lines. A ring marks each
        value that is not stationary or has not converged, a square each that is unreliable for
        another reason, and a cross at the foot of the axes each that is missing.
    of
        The variable. ``"current"`` gives the current-voltage curve, of the first lead unless
        another is selected.
    along
        The dimension on the horizontal axis. By default the bias ``phi``, or else the longest.

    Examples
    --------
    >>> import nmefld_xr as nx
    >>> white = nx.markovian(nx.electronic_forces(nx.donor_acceptor(delta=0.0, phi=[0.1, 0.2])))
    >>> statistics = nx.steady_state(nx.propagate(white, trajectories=32))
    >>> nx.plot.steady_state(statistics, "current").get_xlabel()
    'bias Φ [eV]'
    """
    if isinstance(statistics, xr.Dataset):
        check_choice("variable", of, map(str, statistics.data_vars))
    data = chosen(statistics, [of], "the result of steady_state", [f"{of}_error", *_FLAGS])
    vertical = title(data[of]).replace("N_vib", r"$N_\mathrm{vib}$")
    if "lead" in data.dims:
        data = data.isel(lead=0)
    if "lead" in data.coords:
        vertical = title(data[of], f"{of}, lead {data['lead'].item()}")
    if "method" not in data.dims:
        method = data.get("method", data.attrs.get("embedding_method", ""))
        data = data.drop_vars("method", errors="ignore").expand_dims(
            method=[np.asarray(method).item()]
        )
    along = along or horizontal(data) or "method"
    if along not in data.dims:
        raise InputError(f"along must be one of {', '.join(map(str, data.dims))}, not {along!r}.")
    ax, sets = axes(ax), list(curves(data, along, "method"))
    methods = [str(method) for method in data["method"].values]
    drawn = len(ax.containers)
    # With both to tell apart, the legend explains the colours and the styles separately.
    factored = along != "method" and len(sets) > 1 and len(methods) > 1
    for index, (label, curve) in enumerate(sets):
        colour = f"C{drawn + index}"
        if along == "method":
            _points(ax, curve, of, along, "", color=colour, label=label)
            continue
        if factored:
            ax.plot([], [], color=colour, linewidth=4, label=label)
        for number, method in enumerate(methods):
            style = {"color": colour if len(sets) > 1 else f"C{drawn + number}"}
            style["label"] = "" if factored else label if len(sets) > 1 else joined(method, label)
            _points(ax, curve.isel(method=number), of, along, method, **style)
    for method in methods if factored else ():
        ax.plot([], [], color="0.2", label=method, **_style(method))
    if data[along].dtype.kind not in "iuf":
        ax.margins(x=0.3)
    return finish(ax, data[along], vertical)

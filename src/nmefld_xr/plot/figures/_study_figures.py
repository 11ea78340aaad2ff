"""The standard figures of a study, drawn from the groups of its store."""

import math
from pathlib import Path

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from nmefld_xr.plot.figures import _force_figures, _statistics_figures
from nmefld_xr.plot.figures._arrhenius import rate_figures
from nmefld_xr.plot.figures._curves import (
    COLOURS,
    curves,
    fewer,
    finish,
    joined,
    panels,
    place,
    spaced,
    title,
    zero_line,
)
from nmefld_xr.plot.figures._ensemble_figures import (
    Figures,
    Groups,
    by_method,
    energies_against_time,
    last_point,
    means_against_time,
    visited,
)
from nmefld_xr.schema import Layout


def _with_quantum(statistics: xr.Dataset, quantum: xr.Dataset) -> xr.Dataset:
    """What is drawn of the methods and of the quantum solver, along ``method``."""
    quantum = quantum.assign(stationary=quantum["converged"], reliable=quantum["converged"])
    names = ("excitation", "excitation_error", "current", "stationary", "reliable")
    quantum = quantum[[name for name in names if name in statistics]]
    quantum = quantum.expand_dims(method=["quantum"])
    drawn = statistics[[name for name in (*names, "current_error") if name in statistics]]
    if "current_error" in drawn:
        quantum["current_error"] = xr.zeros_like(quantum["current"])
    return xr.concat([drawn, quantum], "method", "all", "minimal", "override", join="outer")


def _steady_states(groups: Groups) -> Figures:
    statistics = groups.get("steady_state", groups.get("quantum"))
    if statistics is None:
        return
    if "quantum" in groups and "method" in statistics.dims:
        statistics = _with_quantum(statistics, groups["quantum"])
    statistics = statistics.compute()
    if "phi" in statistics.dims and statistics["phi"].attrs.get("units") == "eV":
        statistics = statistics.assign_coords(phi=statistics["phi"].assign_attrs(units="V"))
    kept = _statistics_figures.horizontal(statistics), "method"
    shown, note = fewer(statistics, kept, max(COLOURS // statistics.sizes.get("mode", 1), 1))
    for name in ("excitation", "current"):
        if name in shown and (name == "excitation" or shown[name].notnull().any()):
            figure, (ax,) = panels()
            if name == "excitation" and shown[name].max() > 100 * shown[name].min() > 0:
                ax.set_yscale("log")
            _statistics_figures.steady_state(shown, name, ax=ax).set_title(note)
            yield name, figure


def _sticking(groups: Groups) -> Figures:
    if "outcomes" in groups and "sticking" in (outcomes := groups["outcomes"]):
        kept = _statistics_figures.horizontal(outcomes), "method"
        shown, note = fewer(outcomes, kept, COLOURS)
        figure, (ax,) = panels()
        _statistics_figures.steady_state(shown, "sticking", ax=ax).set_title(note)
        yield "sticking", figure


def _through_minimum(data: xr.Dataset) -> dict[str, int]:
    """The index of the grid point nearest to the bare minimum, for each mode."""
    minimum = np.nan_to_num(np.atleast_1d(data["equilibrium_position"].values))
    modes = zip(Layout.of(data).modes, minimum, strict=True)
    return {m: int(np.abs(data[m].values - x).argmin()) for m, x in modes if m in data.dims}


def _without_tail(forces: xr.Dataset) -> xr.Dataset:
    """The frequencies up to where the noise stays below a fiftieth of its peak."""
    noise = abs(forces["noise_spectrum"]).transpose("omega", ...).values
    noise = noise.reshape(len(noise), -1).max(axis=1)
    return forces.isel(omega=slice(np.flatnonzero(~(noise < noise.max() / 50))[-1] + 2))


def _electronic_forces(groups: Groups) -> Figures:
    if "forces" not in groups:
        return
    data, where = last_point(groups["forces"])
    data = visited(groups, data)
    index = _through_minimum(data)
    if not {"friction_spectrum", "noise_spectrum"} <= set(data) or "omega" not in data.dims:
        return
    figure, row = panels(1, len(index) + 1)
    for ax, mode in zip(row, index, strict=False):
        _force_figures.markovian_forces(
            data.isel({m: i for m, i in index.items() if m != mode}), ax=ax
        )
        ax.set_title(where)
    _force_figures.spectra(_without_tail(data.isel(index)), ax=row[-1])
    row[-1].set_title(joined(where, place({mode: data[mode][i] for mode, i in index.items()})))
    yield "forces", figure


def _adiabatic(groups: Groups) -> Figures:
    """The mean force and the current along the first mode, for up to six biases."""
    if "adiabatic_force" not in groups.get("forces", ()):
        return
    forces = groups["forces"]
    point, _ = last_point(forces)
    fixed = {dim: -1 for dim in Layout.of(forces).sweep if dim != "phi"}
    where = place({dim: forces[dim][-1] for dim in fixed})
    data = visited(groups, forces).isel(fixed | dict(list(_through_minimum(point).items())[1:]))
    if "phi" in data.dims:
        data = data.isel(phi=spaced(data.sizes["phi"], 6))
    plots = {
        "adiabatic_force": _force_figures.adiabatic_force,
        "current": _force_figures.adiabatic_current,
    }
    shown = [plot for name, plot in plots.items() if name in data and abs(data[name]).max() > 1e-12]
    if shown and _through_minimum(point):
        figure, row = panels(1, len(shown))
        for ax, plot in zip(row, shown, strict=True):
            plot(data, ax=ax).set_title(where)
        yield "adiabatic", figure


def _poles(groups: Groups) -> Figures:
    for embedding in by_method(groups, "embedding").values():
        data, where = last_point(embedding)
        if "friction_rate" in data and "memory_drift" not in data and _through_minimum(data):
            data = visited(groups, data)
            cut = data.isel(dict(list(_through_minimum(data).items())[1:]))
            figure, row = panels(1, 2)
            for ax, part in zip(row, ("real", "imag"), strict=True):
                _force_figures.poles(cut, part=part, ax=ax).set_title(where)
            yield "poles", figure
            return


def draw_balance(ax: Axes, balance: xr.Dataset, name: str, method: str = "") -> Axes:
    """Draw a curve of `energy_balance` against the amplitude."""
    for label, curve in curves(balance[[name]], "amplitude"):
        absent = "none on this grid" if curve[name].isnull().all() else ""
        ax.plot(curve["amplitude"], curve[name], label=joined(method, label, absent))
    zero_line(ax)
    return finish(ax, balance["amplitude"], title(balance[name]))


def _balances(groups: Groups) -> Figures:
    balances = by_method(groups, "balance")
    if "energy_balance" in groups:
        balances[""] = groups["energy_balance"]
    if not balances:
        return
    figure, row = panels(1, 2, sharex=True)
    for method, balance in balances.items():
        data, where = last_point(balance)
        density = data["amplitude_distribution"].compute()
        if len(held := np.flatnonzero(density > 1e-6 * density.max())):
            data = data.isel(amplitude=slice(math.ceil(1.3 * held[-1]) + 2))
        for ax, name in zip(row, ("effective_friction", "amplitude_distribution"), strict=True):
            draw_balance(ax, data, name, method).set_title(where)
    yield "balance", figure


def draw_study(groups: Groups, folder: Path) -> list[Path]:
    """Write a PNG for each standard figure that the `groups` have the data for.

    The keys are a store's group names: ``forces``, ``steady_state``, ``outcomes``, ``quantum``,
    ``rates``, ``energy_balance``, and ``<method>/embedding``, ``/ensemble``, ``/energies`` and
    ``/balance``. Results are drawn over the sweep, and everything else at the sweep's last point.
    """
    makers = (
        _steady_states,
        _sticking,
        rate_figures,
        _electronic_forces,
        _adiabatic,
        energies_against_time,
        means_against_time,
        _poles,
        _balances,
    )
    folder.mkdir(parents=True, exist_ok=True)
    written = []
    for maker in makers:
        for name, figure in maker(groups):
            written.append(folder / f"{name}.png")
            figure.savefig(written[-1])
    return written

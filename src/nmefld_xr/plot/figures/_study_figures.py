"""The standard figures of a study, drawn from the groups of its store."""

import math
from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from nmefld_xr.analysis.stationary import energies
from nmefld_xr.plot.figures import _force_figures, _statistics_figures
from nmefld_xr.plot.figures._curves import curves, finish, joined, panels, place, title, zero_line
from nmefld_xr.schema import Layout

#: The number of colours that matplotlib tells apart.
_COLOURS = 10
#: Longer transients are thinned to about this many times.
_MOST_TIMES = 2000

_Groups = Mapping[str, xr.Dataset]
_Figures = Iterator[tuple[str, Figure]]


def _last_point(data: xr.Dataset) -> tuple[xr.Dataset, str]:
    """The sweep's last point, which is usually the one furthest from equilibrium, and its name."""
    sweep = Layout.of(data).sweep
    return data.isel(dict.fromkeys(sweep, -1)), place({dim: data[dim][-1] for dim in sweep})


def _by_method(groups: _Groups, stage: str) -> dict[str, xr.Dataset]:
    return {name.split("/")[0]: data for name, data in groups.items() if name.endswith(f"/{stage}")}


def _steady_states(statistics: xr.Dataset) -> _Figures:
    along, shown, notes = _statistics_figures.horizontal(statistics), statistics, []
    others = [dim for dim in Layout.of(statistics).sweep if dim not in (along, "method")]
    room = max(_COLOURS // statistics.sizes.get("mode", 1), 1)
    for dim in sorted(others, key=statistics.sizes.__getitem__):
        size = statistics.sizes[dim]
        if size > room:
            shown = shown.isel({dim: np.linspace(size - 1, 0, room).round().astype(int)[::-1]})
            notes.append(f"{room} of {size} values of {dim}")
        room = max(room // size, 1)
    for name in ("excitation", "current"):
        if name in shown and shown[name].notnull().any():
            figure, (ax,) = panels()
            if name == "excitation" and shown[name].max() > 20 * shown[name].min() > 0:
                ax.set_yscale("log")
            _statistics_figures.steady_state(shown, name, ax=ax).set_title(joined(*notes))
            yield name, figure


def _transients(groups: _Groups) -> _Figures:
    sources = _by_method(groups, "ensemble") | _by_method(groups, "energies")
    if not sources:
        return
    figure, row = panels(1, len(sources), sharey=True)
    for ax, (method, source) in zip(row, sources.items(), strict=True):
        data, where = _last_point(source)
        data = data.isel(t=slice(None, None, math.ceil(data.sizes["t"] / _MOST_TIMES)))
        _statistics_figures.energies(energies(data) if "position" in data else data, ax=ax)
        ax.set_title(joined(method, where))
    yield "energies", figure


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


def _electronic_forces(forces: xr.Dataset) -> _Figures:
    data, where = _last_point(forces)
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


def _poles(groups: _Groups) -> _Figures:
    for embedding in _by_method(groups, "embedding").values():
        data, where = _last_point(embedding)
        if "friction_rate" in data and "memory_drift" not in data and _through_minimum(data):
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


def _balances(groups: _Groups) -> _Figures:
    balances = _by_method(groups, "balance")
    if "energy_balance" in groups:
        balances[""] = groups["energy_balance"]
    if not balances:
        return
    figure, row = panels(1, 2, sharex=True)
    for method, balance in balances.items():
        data, where = _last_point(balance)
        for ax, name in zip(row, ("effective_friction", "amplitude_distribution"), strict=True):
            draw_balance(ax, data, name, method).set_title(where)
    yield "balance", figure


def draw_study(groups: _Groups, folder: Path) -> list[Path]:
    """Write a PNG for each standard figure that the `groups` have the data for.

    The keys are a store's group names: ``forces``, ``steady_state``, ``energy_balance``, and
    ``<method>/embedding``, ``/ensemble``, ``/energies`` and ``/balance``. The steady state is drawn
    over the sweep, and everything else at the sweep's last point.
    """
    makers = [_transients(groups), _poles(groups), _balances(groups)]
    if "forces" in groups:
        makers.insert(0, _electronic_forces(groups["forces"]))
    if "steady_state" in groups:
        makers.insert(0, _steady_states(groups["steady_state"].compute()))
    folder.mkdir(parents=True, exist_ok=True)
    written = []
    for maker in makers:
        for name, figure in maker:
            written.append(folder / f"{name}.png")
            figure.savefig(written[-1])
    return written

"""Figures of the electronic forces and of their decomposition."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from nmefld_xr.errors import InputError, check_choice
from nmefld_xr.plot.figures._curves import (
    axes,
    chosen,
    curves,
    diagonal,
    finish,
    grid_axis,
    joined,
    title,
    zero_line,
)
from nmefld_xr.schema import VARIABLES, Layout
from nmefld_xr.units import to_internal

_FORCES = "forces from electronic_forces, read_forces or reconstruct"
_SPECTRA = ("friction_spectrum", "noise_spectrum")
_POLES = ("friction_rate", "friction_weight", "noise_rate", "noise_weight")


def _forces(forces: xr.Dataset, names: tuple[str, ...]) -> xr.Dataset:
    """The variables `names` and k_BT. They are multiplied, so they must be in internal units."""
    data = chosen(forces, [*names, "thermal_energy"], _FORCES)
    for name, variable in data.data_vars.items():
        unit = VARIABLES[str(name)].attrs(Layout.of(data).length_unit)["units"]
        if variable.attrs.get("units", unit) != unit:
            raise InputError(f"{name} must be in {unit} for this figure. Convert only the axis.")
    return data


def markovian_forces(forces: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """Plot the zero-frequency friction, as 2k_BT γ̃(x, 0), and the noise D̃(x, 0) against x.

    The two coincide in equilibrium. With several modes, select the other modes' positions first.

    Examples
    --------
    >>> import nmefld_xr as nx
    >>> forces = nx.electronic_forces(nx.donor_acceptor(delta=0.1, phi=[0.0, 0.4]))
    >>> nx.plot.markovian_forces(forces).get_xlabel()
    'position x'
    """
    data = _forces(forces, _SPECTRA)
    if "omega" in data.dims:
        data = data.isel(omega=int(np.abs(data["omega"].values).argmin()))
    along, ax = grid_axis(data), axes(ax)
    omega = f"{float(data['omega']):g}"
    for label, curve in curves(diagonal(data), along):
        friction = 2 * curve["thermal_energy"] * curve["friction_spectrum"]
        name = joined(rf"$2k_BT\,\tilde\gamma(x, {omega})$", label)
        (line,) = ax.plot(curve[along], friction, alpha=0.7, label=name)
        name = joined(rf"$\tilde D(x, {omega})$", label)
        ax.plot(curve[along], curve["noise_spectrum"], "--", color=line.get_color(), label=name)
    zero_line(ax)
    ax.margins(y=0.25)  # room for the legend, since these curves fill the width
    return finish(ax, data[along], title(data["noise_spectrum"], "Markovian forces"))


def _against_position(data: xr.Dataset, name: str, ax: Axes | None) -> Axes:
    along, ax = grid_axis(data), axes(ax)
    for label, curve in curves(data, along):
        ax.plot(curve[along], curve[name], label=label)
    zero_line(ax)
    return finish(ax, data[along], title(data[name]))


def adiabatic_force(forces: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """Plot the electrons' mean force at a fixed position, F_ad, against x.

    With several modes, select the other modes' positions first.

    Examples
    --------
    >>> import nmefld_xr as nx
    >>> forces = nx.electronic_forces(nx.donor_acceptor(phi=[0.0, 0.4]), x=range(-4, 5))
    >>> nx.plot.adiabatic_force(forces).get_ylabel()
    'adiabatic electronic force [eV]'
    """
    return _against_position(chosen(forces, ["adiabatic_force"], _FORCES), "adiabatic_force", ax)


def adiabatic_current(forces: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """Plot the current at a fixed position against x.

    Of two leads it shows the first, since the other's is its negative. For µA, convert with
    `to_units` first.

    Examples
    --------
    >>> import nmefld_xr as nx
    >>> forces = nx.electronic_forces(nx.donor_acceptor(phi=0.4), x=range(-4, 5))
    >>> nx.plot.adiabatic_current(nx.to_units(forces, current="µA")).get_ylabel()
    'current into the molecule [µA]'
    """
    data = chosen(forces, ["current"], _FORCES)
    return _against_position(
        data.isel(lead=0) if data.sizes.get("lead") == 2 else data, "current", ax
    )


def spectra(forces: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """Plot the noise D̃(ω) beside what the fluctuation-dissipation theorems make of the friction.

    Those are ω coth(ω/2k_BT) Re γ̃(ω) and 2k_BT Re γ̃(ω). Select a position first.

    Examples
    --------
    >>> import nmefld_xr as nx
    >>> forces = nx.electronic_forces(nx.donor_acceptor(delta=0.1, phi=0.4))
    >>> len(nx.plot.spectra(forces.sel(x=0, omega=slice(0, 1))).get_legend().texts)
    3
    """
    data, ax = _forces(forces, _SPECTRA), axes(ax)
    for label, curve in curves(diagonal(data), "omega"):
        omega, classical = curve["omega"], 2 * curve["thermal_energy"]
        energy = to_internal(omega, "energy", name="omega")
        quantum = (energy / np.tanh(energy.where(energy != 0) / classical)).fillna(classical)
        friction, name = curve["friction_spectrum"], joined(r"$\tilde D$", label)
        ax.plot(omega, curve["noise_spectrum"], linewidth=3, alpha=0.6, label=name)
        name = joined(r"$\omega\,\coth(\omega/2k_BT)\,\mathrm{Re}\,\tilde\gamma$", label)
        (line,) = ax.plot(omega, quantum * friction, label=name)
        name = joined(r"$2k_BT\,\mathrm{Re}\,\tilde\gamma$", label)
        ax.plot(omega, classical * friction, "--", color=line.get_color(), label=name)
    zero_line(ax)
    return finish(ax, data["omega"], title(data["noise_spectrum"], "spectrum"))


def kernels(
    forces: xr.Dataset, reconstructed: xr.Dataset | None = None, *, ax: Axes | None = None
) -> Axes:
    """Plot D(t) and k_BT γ(t), with those from `reconstruct` dashed. Select a position first.

    The classical fluctuation-dissipation theorem would make the two equal.

    Examples
    --------
    >>> import nmefld_xr as nx
    >>> forces = nx.electronic_forces(nx.donor_acceptor(delta=0.1, phi=0.4), x=[-1, 0, 1])
    >>> nx.plot.kernels(forces.sel(x=0)).get_ylabel()
    'kernel [eV²]'
    """
    names, ax = ("correlation", "friction"), axes(ax)

    def draw(source: xr.Dataset, **style: Any) -> Iterator[tuple[Line2D, str]]:
        for label, curve in curves(diagonal(_forces(source, names)), "t"):
            values = curve["correlation"], curve["thermal_energy"] * curve["friction"]
            for symbol, kernel in zip(("$D(t)$", r"$k_BT\,\gamma(t)$"), values, strict=True):
                yield ax.plot(curve["t"], kernel, **style)[0], joined(symbol, label)

    for line, label in draw(forces, linewidth=3, alpha=0.6):
        line.set_label(label)
    if reconstructed is not None:
        (line, _), *_ = draw(reconstructed, color="k", linestyle="--", linewidth=1)
        line.set_label("reconstructed")
    zero_line(ax)
    return finish(ax, forces["t"], title(forces["correlation"], "kernel"))


def poles(
    embedding: xr.Dataset, of: str = "friction_rate", *, part: str = "real", ax: Axes | None = None
) -> Axes:
    """Plot the rates or weights of a decomposition against x, one curve for each pole in use.

    `of` is ``"friction_rate"``, ``"friction_weight"``, ``"noise_rate"`` or ``"noise_weight"``, and
    `part` is ``"real"`` or ``"imag"``.

    Examples
    --------
    >>> import nmefld_xr as nx
    >>> forces = nx.electronic_forces(nx.donor_acceptor(delta=0.1, phi=0.0), x=range(-4, 5))
    >>> len(nx.plot.poles(nx.decompose(forces, friction_poles=3)).lines)
    3
    """
    weight = check_choice("variable", of, _POLES).replace("rate", "weight")
    check_choice("part", part, ("real", "imag"))
    data = chosen(embedding, dict.fromkeys([of, weight]), "an embedding from decompose")
    along, pole = grid_axis(data), "pole" if of.startswith("friction") else "noise_pole"
    if pole not in data.dims:
        raise InputError(f"{of} has lost its dimension {pole!r}. Select with a list or a slice.")
    ax = axes(ax)
    used = (data[weight] != 0).any([d for d in data[weight].dims if d not in data[of].dims])
    sets = list(curves(diagonal(data[[of]].assign(used=used)), along, pole))
    for index, (label, curve) in enumerate(sets):
        values = curve[of].transpose(along, pole).values[:, curve["used"].any(along).values]
        colour = f"C{index}" if len(sets) > 1 else None
        for line in ax.plot(curve[along], getattr(values, part), color=colour)[:1]:
            line.set_label(label)
    name = f"{'Re' if part == 'real' else 'Im'} {data[of].attrs.get('long_name', of)}"
    return finish(ax, data[along], title(data[of], name))

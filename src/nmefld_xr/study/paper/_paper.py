"""Recompute and redraw the results figures of the method's paper, under its own numbers."""

from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

import nmefld_xr as nx
from nmefld_xr import plot
from nmefld_xr.errors import StoreError, check_choice, check_count
from nmefld_xr.io.store.export import write_csv
from nmefld_xr.plot.figures import band, draw_balance, finish, panels, place, title

_DELTAS = [-0.1, 0.0, 0.1]
_BIASES = [0.0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7]
#: The paper has no quantum results above this bias, except for Δ < 0.
_CHEAP_BIAS = 0.4
#: Twenty-five times the sweep's slowest relaxation, and long enough to show the first escapes.
_DURATION = 1e6
_SEED = 1
_UNSTABLE: dict[str, Any] = {"delta": -0.1, "phi": 0.7}
_SPECTRA = ["friction_spectrum", "noise_spectrum", "thermal_energy"]

#: The stem of a file name, with the figure and the numbers that are written under it.
_Sheets = Iterator[tuple[str, Figure | None, xr.Dataset | None]]


def _methods(datasets: Mapping[str, xr.Dataset]) -> xr.Dataset:
    """Join results along ``method``. What one of them lacks is NaN."""
    labelled = [each.expand_dims(method=[name]) for name, each in datasets.items()]
    return xr.concat(labelled, "method", data_vars="all", coords="minimal", join="outer")


def _markovian_forces(name: str, delta: float, phi: float) -> _Sheets:
    model = nx.donor_acceptor(delta=delta, phi=[0.0, phi])
    forces = nx.electronic_forces(model, x=np.linspace(-30, 30, 241), omega=[0.0, 0.03])
    numbers = forces[_SPECTRA].sel(omega=0.0).compute()
    figure, (ax,) = panels()
    plot.markovian_forces(numbers, ax=ax).set_title(place({"delta": delta}))
    yield name, figure, numbers


def _spectra(name: str, delta: float, phi: float, x: float) -> _Sheets:
    model = nx.donor_acceptor(delta=delta, phi=[0.0, phi])
    forces = nx.electronic_forces(model, x=[0.0, 6.3], omega=np.linspace(0, 1, 201))
    numbers = forces[_SPECTRA].sel(x=x).compute()
    figure, row = panels(1, 2)
    for ax, bias in zip(row, (0.0, phi), strict=True):
        plot.spectra(numbers.sel(phi=bias), ax=ax)
        ax.set_title(place({"delta": delta, "phi": bias, "x": x}))
    yield name, figure, numbers


def _forces() -> _Sheets:
    yield from _markovian_forces("fig02_markovian_forces", 0.1, 0.4)
    yield from _spectra("fig03_spectra", 0.1, 0.4, 0.0)
    yield from _markovian_forces("fig10_markovian_forces", -0.1, 0.7)
    yield from _spectra("fig11_spectra", -0.1, 0.7, 6.3)


def _decomposition(trajectories: int) -> _Sheets:
    model = nx.donor_acceptor(delta=0.1, phi=[0.0, 0.4])
    forces = nx.electronic_forces(model, x=np.linspace(-15, 15, 61))
    poles = nx.decompose(forces, friction_poles=6, noise_poles=20).compute()
    names, t = ["friction", "correlation", "thermal_energy"], forces["t"].sel(t=slice(0, 80)).values
    exact = forces[names].sel(x=0.0, t=t).compute()
    fitted = nx.reconstruct(poles, t=t)[names].sel(x=0.0).compute()
    figure, row = panels(1, 2)
    for ax, phi in zip(row, (0.0, 0.4), strict=True):
        plot.kernels(exact.sel(phi=phi), fitted.sel(phi=phi), ax=ax)
        ax.set_title(place({"delta": 0.1, "phi": phi, "x": 0}))
    yield "fig04_kernels", figure, _methods({"exact": exact, "reconstructed": fitted})

    forces, poles = forces.sel(phi=0.0), poles.sel(phi=0.0)
    where = place({"delta": 0.1, "phi": 0})
    numbers = poles[["friction_rate", "friction_weight"]]
    figure, row = panels(1, 2)
    for ax, part in zip(row, ("real", "imag"), strict=True):
        plot.poles(numbers, part=part, ax=ax).set_title(where)
    yield "fig05_poles", figure, numbers

    # Twenty noise poles miss the default tolerance in equilibrium, so the dynamics takes more.
    poles = nx.decompose(forces).compute()
    ensemble = nx.propagate(poles, trajectories, seed=_SEED, duration=2e5, interval=500)
    numbers = nx.energies(ensemble).compute()
    omega, kT = float(forces["mode_frequency"]), float(forces["thermal_energy"])
    figure, (ax,) = panels()
    quantum = omega / 4 / np.tanh(omega / (2 * kT))
    ax.axhline(quantum, color="C2", zorder=3, label=r"$(\Omega/4)\,\coth(\Omega/2k_BT)$")
    ax.axhline(kT / 2, color="C2", zorder=3, linestyle="--", label="$k_BT/2$")
    plot.energies(numbers, ax=ax).set_title(where)
    yield "fig06_energies", figure, numbers

    # Each trajectory gives this estimator one sample only.
    ensemble = nx.propagate(
        poles, 10 * trajectories, seed=_SEED, duration=1e3, interval=0.5, record_force=True
    )
    numbers = nx.force_correlation(ensemble, forces, max_lag=80).compute()
    figure, (ax,) = panels()
    plot.force_correlation(numbers, ax=ax).set_title(where)
    yield "fig07_force_correlation", figure, numbers


def _embeddings() -> dict[str, xr.Dataset]:
    model = nx.donor_acceptor(delta=_DELTAS, phi=_BIASES)
    forces = nx.electronic_forces(model).drop_dims("t").persist()
    return {
        "markovian": nx.markovian(forces).compute(),
        "non-markovian": nx.decompose(forces).compute(),
        "path": nx.path_memory(model, forces=forces).compute(),
    }


def _quantum(everywhere: bool) -> xr.Dataset:
    points = nx.quantum_steady_state(nx.donor_acceptor(delta=_DELTAS, phi=_BIASES))
    names = [name + suffix for name in ("excitation", "current") for suffix in ("", "_error")]
    points = points[[name for name in (*names, "population", "converged") if name in points]]
    highest = {delta: None if everywhere or delta < 0 else _CHEAP_BIAS for delta in _DELTAS}
    rows = [points.sel(delta=[delta], phi=slice(None, phi)) for delta, phi in highest.items()]
    return xr.concat(rows, "delta", data_vars="all", coords="minimal", join="outer").compute()


def _long_time_limits(embeddings: Mapping[str, xr.Dataset]) -> xr.Dataset:
    """What the cooling junction's runs would reach if they lasted long enough to escape."""
    where = {"delta": -0.1, "phi": slice(0.4, 0.7)}
    balances = {name: nx.energy_balance(each.sel(where)) for name, each in embeddings.items()}
    names = ["excitation", "first_well_excitation", "escape_time", "reliable"]
    return _methods({name: balance[names] for name, balance in balances.items()}).compute()


def _steady_figures(numbers: xr.Dataset, limits: xr.Dataset) -> _Sheets:
    yield "steady_state", None, numbers
    yield "steady_state_limits", None, limits
    figure, (ax,) = panels()
    plot.steady_state(numbers.sel(delta=[0.1, 0.0]), ax=ax)
    yield "fig08_excitation", figure, None

    figure, (low, high, late) = panels(1, 3)
    high.set_yscale("log")
    late.set_yscale("log")
    for ax, biases in ((low, slice(0, 0.4)), (high, slice(0.4, 0.7))):
        plot.steady_state(numbers.sel(delta=[-0.1, 0.0], phi=biases), ax=ax)
        ax.set_title(f"runs of {_DURATION:,.0f} ħ/eV")
    plot.steady_state(limits, ax=late).set_title("Δ = −0.1, t → ∞ from the energy balance")
    yield "fig09_excitation", figure, None

    figure, row = panels(1, 3)
    for ax, delta in zip(row, _DELTAS, strict=True):
        plot.steady_state(numbers.sel(delta=delta), "current", ax=ax)
        ax.set_title(place({"delta": delta}))
    yield "current", figure, None


def _instability(embeddings: Mapping[str, xr.Dataset], trajectories: int) -> _Sheets:
    systems = {name: each.sel(_UNSTABLE) for name, each in embeddings.items()}
    amplitude = np.linspace(0.25, 40, 160)
    balances = {
        name: nx.energy_balance(system, amplitude=amplitude).compute()
        for name, system in (systems | {"exact": nx.donor_acceptor(**_UNSTABLE)}).items()
    }
    transients = {
        name: nx.energies(
            nx.propagate(system, trajectories, seed=_SEED, duration=5 * _DURATION, interval=1e4)
        ).compute()
        for name, system in systems.items()
    }
    yield from _instability_figure(_methods(balances), _methods(transients))


def _instability_figure(balances: xr.Dataset, transients: xr.Dataset) -> _Sheets:
    figure, (left, right) = panels(1, 2)
    for name in transients["method"].values:
        draw_balance(left, balances.sel({"method": name}), "effective_friction", name)
        band(right, transients.sel({"method": name}), "excitation", "t", name)
    exact = balances["effective_friction"].sel({"method": "exact"})
    left.plot(exact["amplitude"], exact, "k--", linewidth=1, label="exact")
    finish(left, exact["amplitude"], title(exact)).set_title(place(_UNSTABLE))
    finish(right, transients["t"], r"vibrational excitation $N_\mathrm{vib}$")
    right.set_title(place(_UNSTABLE))
    yield "instability", figure, transients
    yield "instability_balance", None, balances


def _sheets(trajectories: int, quantum: str, progress: Callable[[str], None]) -> _Sheets:
    progress("Electronic forces")
    yield from _forces()
    progress("Decomposition and equilibrium")
    yield from _decomposition(trajectories)
    progress(f"Embeddings at {len(_DELTAS) * len(_BIASES)} sweep points")
    embeddings, results = _embeddings(), {}
    for name, embedding in embeddings.items():
        progress(f"Steady states: {name}")
        ensemble = nx.propagate(embedding, trajectories, seed=_SEED, duration=_DURATION)
        results[name] = nx.steady_state(ensemble).compute()
    if quantum != "none":
        progress("Steady states: quantum")
        results["quantum"] = _quantum(everywhere=quantum == "all")
    yield from _steady_figures(_methods(results), _long_time_limits(embeddings))
    progress("The instability at Δ = −0.1, Φ = 0.7")
    yield from _instability(embeddings, trajectories)


def _write(sheets: _Sheets, out: Path) -> list[Path]:
    written = []
    for name, figure, numbers in sheets:
        if figure is not None:
            written.append(out / f"{name}.png")
            figure.savefig(written[-1])
        if numbers is not None:
            written.append(out / f"{name}.csv")
            write_csv(numbers, written[-1], everything=True)
    return written


def reproduce(
    out: Path,
    *,
    trajectories: int = 500,
    quantum: str = "cheap",
    progress: Callable[[str], None] | None = None,
    overwrite: bool = False,
) -> list[Path]:
    """Write each figure as a PNG into the folder `out`, and its numbers as a CSV file.

    `quantum` is ``"cheap"`` for the paper's own benchmark points, ``"all"`` or ``"none"``.
    `progress` is told of each step as it starts. Returns the files that were written.
    """
    trajectories = check_count("trajectories", trajectories, minimum=2)
    check_choice("quantum", quantum, ("cheap", "all", "none"))
    out = Path(out)
    stems = ("fig[01][0-9]_*", "steady_state*", "current", "instability*")
    taken = sorted(
        path for stem in stems for end in ("png", "csv") for path in out.glob(f"{stem}.{end}")
    )
    if taken and not overwrite:
        raise StoreError(f"{taken[0]} exists. Add --overwrite to replace the figures in {out}.")
    try:
        out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise StoreError(f"The folder {out} cannot be made: {error.strerror}.") from error
    return _write(_sheets(trajectories, quantum, progress or (lambda _: None)), out)

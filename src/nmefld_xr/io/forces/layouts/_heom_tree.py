"""The folders that the HEOM code of Rudge and co-workers fills, one for each bias and position.

::

    gamma_100meV_temp_300K/delta_0.1eV/tier_3/voltage_0.40eV/x_-.2/

Any of these levels, or a folder above them, may be given.
"""

import itertools
import os
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from nmefld_xr import units
from nmefld_xr.errors import InputError, caution, warn
from nmefld_xr.io import read_text
from nmefld_xr.io.forces.layouts import _heom_run
from nmefld_xr.io.forces.layouts._heom_run import CURRENT, FILES, FORCE, KERNELS, Kernel, rows_of
from nmefld_xr.io.forces.parsing import Given, Source, check_size, number
from nmefld_xr.schema import FloatArray

NAME = "HEOM folders"

_N = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?"
_LEVELS = [
    re.compile(pattern, re.I)
    for pattern in (
        rf"x_(?P<x>{_N})",
        rf"voltage_(?P<phi>{_N}(?:m?e?V)?)",
        r"tier_(?P<tier>\d+)",
        rf"(?:delta_)?(?P<delta>{_N}m?eV)",
        rf"gamma_(?P<gamma>{_N}m?eV)(?:_temp_(?P<kT>{_N}K))?",
    )
]
_SWEEP = ("gamma", "kT", "delta", "tier", "phi")
_SETTINGS = Path("config", "settings.yaml")
_SAMPLE = 48  # runs from which the common times are chosen


@dataclass(frozen=True)
class _Run:
    """A folder, the values in its path, and the names of its files."""

    folder: str
    labels: dict[str, float]
    files: frozenset[str]


def _labels(name: str) -> dict[str, float]:
    match = next(filter(None, (level.fullmatch(name) for level in _LEVELS)), None)
    words = {key: word for key, word in (match.groupdict() if match else {}).items() if word}
    return {
        key: float(word) + 0.0 if key in ("x", "tier") else _energy(word)
        for key, word in words.items()
    }


def _energy(word: str) -> float:
    return (
        float(f"{units.to_internal(word, 'energy', name=word):.13g}") + 0.0
    )  # 0.15000000000000002


def _walk(folder: str, labels: dict[str, float], spare: int) -> Iterator[_Run]:
    """The runs below a folder. `spare` levels may have names that mean nothing."""
    entries = sorted(os.scandir(folder), key=lambda entry: entry.name)
    files = frozenset(entry.name for entry in entries)
    found = {} if "x" in labels else {e.path: _labels(e.name) for e in entries if e.is_dir()}
    below = {path: own for path, own in found.items() if own and not own.keys() & labels.keys()}
    if "x" in labels or ("phi" in labels and not below):
        yield _Run(folder, labels, files)
    for path, own in below.items():
        yield from _walk(path, labels | own, 0)
    for path in found if spare and not below and "phi" not in labels else ():
        if os.path.basename(path)[0] != "." and os.access(path, os.R_OK):
            yield from _walk(path, labels, spare - 1)


def _settings(folder: Path) -> tuple[Path | None, dict[str, Any]]:
    """The nearest settings of the authors' Langevin solver, in or above the folder."""
    places = (each / _SETTINGS for each in (folder.absolute(), *folder.absolute().parents))
    if (path := next(filter(os.path.isfile, itertools.islice(places, 8)), None)) is None:
        return None, {}
    import yaml

    try:
        settings = yaml.safe_load(read_text(path, limit=10**6))
    except yaml.YAMLError as error:
        raise InputError(f"{path} cannot be read: {error}") from None
    return (path, settings) if isinstance(settings, dict) else (None, {})


def _runs(folder: Path) -> Iterator[_Run]:
    if (folder / _SETTINGS).is_file():  # the solver's own folder, which holds its results too
        settings = _settings(folder)[1]
        data = folder.joinpath(
            *(str(settings.get(k, "")) for k in ("data_root", "data_identifier"))
        )
        folder = data if data.is_dir() else folder
    labels: dict[str, float] = {}
    for own in itertools.takewhile(bool, map(_labels, Path(os.path.abspath(folder)).parts[::-1])):
        labels = own | labels
    return _walk(str(folder), labels, 2)


def recognises(given: Given) -> bool:
    return given.folder is not None and any(run.files & FILES for run in _runs(given.folder))


def _listed(paths: list[str]) -> str:
    return ", ".join(paths[:8]) + f" and {len(paths) - 8} more" * (len(paths) > 8)


def _one_tier(runs: list[_Run], assumed: list[str]) -> list[_Run]:
    """Tiers are swept if all systems have the same ones. Otherwise each keeps its highest."""

    def system(run: _Run) -> tuple[float | None, ...]:
        return tuple(run.labels.get(key) for key in _SWEEP[:3])

    tiers: dict[Any, set[float]] = {}
    for run in runs:
        tiers.setdefault(system(run), set()).add(run.labels.get("tier", 0))
    if len(set(map(frozenset, tiers.values()))) == 1:
        return runs
    assumed.append("The systems differ in their tiers, so each is read at its highest.")
    return [
        _Run(run.folder, {k: v for k, v in run.labels.items() if k != "tier"}, run.files)
        for run in runs
        if run.labels.get("tier", 0) == max(tiers[system(run)])
    ]


def _spelled(point: dict[str, float], runs: list[_Run]) -> str:
    """The path that a missing run would have, down to the first folder that is not there."""
    nearest = max(runs, key=lambda r: [r.labels.get(key) == value for key, value in point.items()])
    key = next(key for key, value in point.items() if nearest.labels.get(key) != value)
    parts = Path(nearest.folder).parts
    level = max((i for i, part in enumerate(parts) if key in _labels(part)), default=len(parts))
    names = (part for run in runs for part in Path(run.folder).parts if key in _labels(part))
    name = next((n for n in names if _labels(n).items() <= point.items()), None)
    if name is None:
        kelvin = point.get("kT", 0) * (units.factor("eV", "K") or 0)
        name = f"gamma_{1000 * point['gamma']:g}meV_temp_{kelvin:g}K"
    return str(Path(*parts[:level], name))


def _arranged(name: str, runs: list[_Run]) -> tuple[dict[str, list[float]], list[_Run]]:
    """The values of each level, and the runs in the order of their grid."""
    keys = [key for key in (*_SWEEP, "x") if any(key in run.labels for run in runs)]
    axes = {key: sorted({run.labels[key] for run in runs if key in run.labels}) for key in keys}
    placed: dict[tuple[float | None, ...], _Run] = {}
    for run in runs:
        other = placed.setdefault(tuple(map(run.labels.get, keys)), run)
        if other is not run:
            raise InputError(
                f"{other.folder} and {run.folder} hold the same point. Remove one, or give a "
                "folder further down."
            )
    check_size(name, int(np.prod([len(values) for values in axes.values()], dtype=float)) * 100)
    points = list(itertools.product(*axes.values()))
    if missing := [point for point in points if point not in placed]:
        shown = missing[:: len(missing) // 16 + 1]
        paths = dict.fromkeys(_spelled(dict(zip(keys, p, strict=True)), runs) for p in shown)
        raise InputError(
            f"{name}: {len(missing)} of {len(points)} runs are missing: {_listed(list(paths))}. "
            "Compute them, give a folder further down, or narrow the range with x=."
        )
    return axes, [placed[point] for point in points]


def _within(runs: list[_Run], grid: xr.Variable | None) -> list[_Run]:
    """The runs that the positions `grid` lie between."""
    x = np.unique([run.labels["x"] for run in runs if "x" in run.labels])
    if grid is None or not len(x):
        return runs
    low = x[x <= grid.values.min() + 1e-9].max(initial=x[0])
    high = x[x >= grid.values.max() - 1e-9].min(initial=x[-1])
    return [run for run in runs if low <= run.labels.get("x", low) <= high]


def _check_files(runs: list[_Run]) -> frozenset[str]:
    """The files that the runs have. Whatever one has, all need."""
    used = frozenset(file for file in FILES if any(file in run.files for run in runs))
    memory = any(integrand in used for integrand, _, _ in KERNELS.values())
    used |= {FORCE, *(integrand if memory else total for integrand, _, total in KERNELS.values())}
    if missing := [os.path.join(r.folder, file) for r in runs for file in sorted(used - r.files)]:
        raise InputError(
            f"Runs were cut short, since these files are missing: {_listed(missing)}. "
            "Repeat them, or narrow the range with x=."
        )
    return used


def _summaries(runs: list[_Run], files: list[str]) -> tuple[FloatArray, dict[str, FloatArray]]:
    """The positions, and each file's values as (run and row, column)."""
    tables: dict[str, list[FloatArray]] = {file: [] for file in files}
    for run in runs:
        for file, found in tables.items():
            path = os.path.join(run.folder, file)
            rows = rows_of(path, None if file == CURRENT else 2)
            if "x" in run.labels:
                rows = rows[-1:]  # a repeated run may have appended its row
                if abs(rows[0, 0] - run.labels["x"]) > 0.051:  # names have one decimal
                    raise InputError(f"{path} is for x = {rows[0, 0]:g}, unlike its folder.")
            if found and rows.shape != found[0].shape:
                raise InputError(f"{path} was cut short, or is longer than the other runs' files.")
            found.append(rows)
    x = np.array([each[:, 0] for each in tables[FORCE]])
    for file, found in tables.items():
        for at, rows in enumerate(found):
            if len(rows) != x.shape[1] or abs(rows[:, 0] - x[at]).max() > 1e-5:
                raise InputError(
                    f"{runs[at].folder}: {file} and {FORCE} differ in their positions."
                )
    return x, {file: np.concatenate(found)[:, 1:] for file, found in tables.items()}


def _kernels(
    runs: list[_Run], totals: dict[str, FloatArray]
) -> tuple[FloatArray, dict[str, FloatArray]]:
    """The common times, and both kernels of every run on them."""
    integrand = KERNELS["friction"][0]
    sizes = [os.path.getsize(os.path.join(run.folder, integrand)) for run in runs]
    sample = np.union1d(np.linspace(0, len(runs) - 1, _SAMPLE).astype(int), np.argsort(sizes)[-8:])
    probes = {name: [Kernel.of(runs[i].folder, name) for i in sample] for name in KERNELS}
    t = _heom_run.common_times([kernel for each in probes.values() for kernel in each])
    check_size(runs[0].folder, 2 * len(runs) * len(t))
    tables = {name: np.empty((len(runs), len(t))) for name in KERNELS}
    cut, short, unlike = [], [], []
    for name, (_, _, total) in KERNELS.items():
        negligible = 1e-3 * max(kernel.peak for kernel in probes[name])
        for at, run in enumerate(runs):
            kernel = Kernel.of(run.folder, name)
            tables[name][at] = kernel(t)
            left = kernel.remainder / max(kernel.peak, negligible, 1e3 * _heom_run.PRINTED)
            miss = kernel.misses(totals[total][at, 0]) if total in totals else 0
            if miss > 0.02 and left > 0.002:
                cut.append(f"{kernel.path} (at t = {kernel.t[-1]:g})")
            elif left > 0.01:
                short.append(kernel.path)
            elif miss > 0.1:
                unlike.append(kernel.path)
    if cut:
        raise InputError(
            f"Files were cut short, before they decay and before they sum to the value that their "
            f"run reports: {_listed(cut)}. Repeat those runs, or narrow the range with x=."
        )
    if short:
        warn(f"Runs were cut short above 1% of their peak: {_listed(short)}. Raise their max_time.")
    if unlike:
        warn(f"Integrands do not sum to the value that their run reports: {_listed(unlike)}.")
    return t, tables


def _check_steps(name: str, x: FloatArray) -> None:
    """A position that no bias has shows as one step of twice the size."""
    steps = np.pad(np.diff(x), 1, "reflect") if len(x) > 3 else np.ones(2)
    even = np.isclose(steps[:-2], steps[2:]) & np.isclose(steps[1:-1], 2 * steps[2:])
    if even.any():
        names = [
            re.sub(r"(?<=[_-])0(?=\.[1-9])", "", f"x_{v + 0.0:g}")
            for v in (x[:-1] + x[1:])[even].round(9) / 2
        ]
        caution(f"{name}: {_listed(names)} seems to be missing at every bias.")


def _frequency(folder: Path, assumed: list[str]) -> float:
    path, settings = _settings(folder)
    potential = settings.get("potential")
    kind = potential.get("type") if isinstance(potential, dict) else "harmonic"
    if settings.get("units_type", "dimensionless") != "dimensionless":
        raise InputError(f"{path}: only units_type 'dimensionless' can be read.")
    frequency = number(str(settings.get("vib_freq", "")))
    if frequency is None or kind != "harmonic":
        return np.nan
    assumed.append(f"Unless a potential is given, it is harmonic with vib_freq = {frequency:g} eV.")
    return frequency


def read(given: Given) -> Source:
    folder, name = given.folder or Path(), given.name
    assumed = [
        "Units are eV, ħ/eV, µA and a dimensionless x. The friction's integrand is −γ(t), and "
        "corrfunc.dat holds half of D̃(0)."
    ]
    runs = _within(_one_tier(list(_runs(folder)), assumed), given.hints.grids.get("x"))
    axes, runs = _arranged(name, runs)
    used = _check_files(runs)
    integrands = {integrand for integrand, _, _ in KERNELS.values()}
    x, totals = _summaries(runs, sorted(used - integrands))
    x = x.reshape(-1, len(axes.pop("x")) if "x" in axes else x.shape[1])
    for at in np.flatnonzero(abs(x - x[0]).max(axis=1) > 1e-5)[:1]:
        raise InputError(f"{runs[at * len(runs) // len(x)].folder}: its bias has other positions.")
    _check_steps(name, np.sort(x[0]))

    shape, dims = (*map(len, axes.values()), x.shape[1]), (*axes, "x")
    data = xr.Dataset(coords={"x": ("x", x[0] + 0.0, {"units": "1"})})
    for key, values in axes.items():
        data[key] = (
            (key, np.array(values, int)) if key == "tier" else (key, values, {"units": "eV"})
        )
    data["adiabatic_force"] = dims, totals[FORCE].reshape(shape)
    if CURRENT in totals:
        current = totals[CURRENT].reshape(*shape, -1)
        data["lead"] = ["left", "right", *map(str, range(2, current.shape[-1]))][
            : current.shape[-1]
        ]
        data["current"] = (*dims, "lead"), current, {"units": "microampere"}
    if used & integrands:
        if len(runs) != x.size:
            raise InputError(f"{runs[0].folder} holds several positions, but one integrand.")
        t, kernels = _kernels(runs, totals)
        data["t"] = t
        for key, table in kernels.items():
            data[key] = (*dims, "t"), table.reshape(*shape, -1)
    else:
        data["friction_spectrum"] = dims, totals["friction.dat"].reshape(shape)
        data["noise_spectrum"] = dims, 2 * totals["corrfunc.dat"].reshape(shape)
        assumed.append("No run has its integrands, so the forces are Markovian.")
    # The biases below the folder are a list, however short. Any other single value is a number.
    listed = () if _labels(folder.absolute().name).keys() & {"phi", "x"} else ("phi",)
    data = data.squeeze([key for key in axes if len(axes[key]) == 1 and key not in listed])
    frequency = _frequency(folder, assumed)
    return Source(
        name,
        data,
        bare=True,
        assumed=assumed,
        parameters=_SWEEP,
        frequency=frequency,
        adaptive=True,
    )

"""Run a study into a store, or resume or extend it there.

Each stage reads the one before it from the store. What the study leaves out is read from the store
too, once a run has chosen it, so a run that was killed goes on exactly as it would have.
"""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from nmefld_xr.balance import survey
from nmefld_xr.errors import InputError, warn
from nmefld_xr.io.store import NETCDF, read_group
from nmefld_xr.io.store.backend import Folder
from nmefld_xr.io.store.format import Store
from nmefld_xr.io.store.resume import Plan, refusal
from nmefld_xr.schema import FloatArray
from nmefld_xr.study import _choices, _terminal
from nmefld_xr.study._file import METHODS, read_study
from nmefld_xr.study._info import RESULTS, is_whole
from nmefld_xr.study._settings import same_settings
from nmefld_xr.study._stages import Stages
from nmefld_xr.units import to_internal


def _by_method(results: dict[str, xr.Dataset]) -> xr.Dataset:
    """One dataset along ``method``, with the attributes that all methods share."""
    parts = list(results.values())
    joined = xr.concat(parts, "method", data_vars="all", coords="minimal", compat="override")
    shared = [
        item for item in parts[0].attrs.items() if all(item in p.attrs.items() for p in parts)
    ]
    joined.attrs = dict(shared)
    return joined.assign_coords(
        method=("method", list(results), {"units": "1", "long_name": "method"})
    )


class Run:
    """One study and its locked store."""

    def __init__(self, stages: Stages, text: str, store: Store) -> None:
        self._stages, self._text, self._store = stages, text, store
        self._methods = stages.study.dynamics.methods
        #: Whether trajectories are meant to end, so that the stationary state says little.
        self._transient = "outcomes" in stages.statistics
        recorded = same_settings(store.attrs().get("nmefld_study"), text)
        self._plan = partial(Plan, store, trusted=True, recorded=recorded)

    def _kept_grids(self) -> dict[str, FloatArray]:
        if "forces" not in self._store.groups:
            return {}
        stored = self._store.group("forces").labels
        return {dim: stored[dim] for dim in self._stages.free_grids if dim in stored}

    def _kept_times(self, method: str) -> dict[str, Any]:
        if f"{method}/ensemble" not in self._store.groups:
            return {}
        stored = self._store.group(f"{method}/ensemble")
        times = {name: stored.attrs[f"ensemble_{name}"] for name in ("dt", "interval")}
        for name, kept in times.items():
            given = getattr(self._stages.study.dynamics, name)
            now = kept if given is None else to_internal(given, "time", name=name)
            if not np.allclose(now, kept, rtol=1e-6, atol=0):
                raise refusal(self._store.folder.name, [f"{name} was {kept} and is now {now}"])
        return times | {"duration": float(stored.labels["t"][-1])}

    def check(self, overwrite: bool) -> bool:
        """Refuse bad settings, changed physics and a disk too small. Says if anything is to do."""
        store, stages, dynamics = self._store, self._stages, self._stages.study.dynamics
        stored = [each for each in METHODS if f"{each}/ensemble" in store.groups]
        if not overwrite and store.groups and "nmefld_study" not in store.attrs():
            raise refusal(store.folder.name, ["it was not made from a study file"])
        if not overwrite and set(stored) - set(self._methods):
            raise refusal(store.folder.name, [f"methods was {stored} and is now {self._methods}"])
        plan = partial(self._plan, fresh=overwrite)
        forces = stages.forces({} if overwrite else self._kept_grids())
        plans = [(plan("forces", forces), 1.0)]
        if stages.quantum is not None:
            plans.append((plan("quantum", stages.quantum), 1.0))
        elif not overwrite and "quantum" in store.groups:
            raise refusal(store.folder.name, ["it had a [quantum] table, and now has none"])
        for method in self._methods:
            embedding = stages.embedding(method, forces)
            plans.append((plan(f"{method}/embedding", embedding), 1.0))
            kept = {} if overwrite else self._kept_times(method)
            # A duration that the energy balance has yet to choose may turn out shorter.
            share = 1.0 if kept or dynamics.duration else 0.25
            one = stages.one_trajectory(embedding, kept)
            for statistic in stages.statistics.values():
                statistic(one)  # refuses a run that is too short
            # Before the whole graph is built, which for an absurd size would take long.
            if (size := share * dynamics.trajectories * one["position"].nbytes) > 1e11:
                store.folder.check_space(size - sum(map(store.size, store.groups)))
            plans.append((plan(f"{method}/ensemble", stages.ensemble(embedding, kept)), share))
        freed = sum(map(store.size, store.groups)) if overwrite else 0
        store.folder.check_space(sum(each.missing_bytes * share for each, share in plans) - freed)
        summaries = [*stages.statistics, *(p for p in store.groups if p.endswith("/balance"))]
        return not (
            all(each.done for each, _ in plans)
            and all(store.finished(path) and is_whole(store, path) for path in summaries)
            and list(store.group(summaries[0]).labels["method"]) == self._methods
        )

    def _write(self, path: str, dataset: xr.Dataset) -> xr.Dataset:
        """Store what is missing, and read the whole back."""
        derived = path.endswith("/balance")
        plan = self._plan(path, dataset, **{"derived": True, "recorded": False} if derived else {})
        self._store.folder.check_space(plan.missing_bytes)
        if plan.missing_bytes:
            with _terminal.bar(
                path, plan.total_bytes, plan.total_bytes - plan.missing_bytes
            ) as bar:
                plan.run(bar)
        else:
            plan.run()
        return read_group(self._store, path)

    def _embeddings(self) -> dict[str, tuple[xr.Dataset, xr.Dataset | None]]:
        """Each method's embedding and energy balance, on a grid that holds all their orbits."""
        store, stages, grids = self._store, self._stages, self._kept_grids()
        while True:
            forces, found = self._write("forces", stages.forces(grids)), {}
            for method in self._methods:
                embedding = self._write(f"{method}/embedding", stages.embedding(method, forces))
                balance = survey(embedding)
                if balance is not None:
                    balance = self._write(f"{method}/balance", balance).compute()
                found[method] = embedding, balance
            if not stages.can_widen() or any(path.endswith("ensemble") for path in store.groups):
                return found
            x, default = forces["x"].values, stages.default_forces["x"].values
            options = [
                _choices.wider_grid(b, x, default) for _, b in found.values() if b is not None
            ]
            wider = max((each for each in options if each is not None), key=len, default=None)
            if wider is None:
                return found
            _terminal.note(f"The energy balance asks for x from {wider[0]:g} to {wider[-1]:g}.")
            grids["x"] = wider
            for path in sorted(store.groups, key=lambda path: path == "forces"):
                if path == "forces" or path.partition("/")[0] in METHODS:
                    store.delete(path)

    def _warn_of_kept_grids(self) -> None:
        for dim, kept in self._kept_grids().items():
            default = self._stages.default_forces[dim].values
            finer = dim not in ("omega", "t") and not np.isin(default, kept).all()
            if finer or len(default) > len(kept) or default[-1] > kept[-1]:
                warn(
                    f"The store's {dim} grid ({_terminal.label(kept)}) is kept. A new run of this "
                    f"sweep would take {_terminal.label(default)}, and may be more accurate."
                )

    def compute(self, overwrite: bool) -> None:
        store, stages = self._store, self._stages
        if overwrite:
            store.clear()
        # Statistics of less than the whole study must not outlast this point.
        for path in set(RESULTS) & set(store.groups):
            store.delete(path)
        store.annotate({"nmefld_study": self._text})
        self._warn_of_kept_grids()
        ensembles = {}
        for method, (embedding, balance) in self._embeddings().items():
            chosen = self._kept_times(method)
            if not chosen and balance is not None and not self._transient:
                chosen["duration"] = _choices.duration(balance, embedding["relaxation_time"])
            ensembles[method] = stages.ensemble(embedding, chosen)
        plans = (self._plan(f"{m}/ensemble", each) for m, each in ensembles.items())
        store.folder.check_space(sum(plan.missing_bytes for plan in plans))
        for method, ensemble in ensembles.items():
            end, dt = ensemble["t"].values[-1], ensemble.attrs["ensemble_dt"]
            _terminal.note(
                f"{method}: {ensemble.sizes['trajectory']} trajectories a sweep point, to t = "
                f"{end:.6g} ħ/eV in steps of {dt:.4g}"
            )
            ensembles[method] = self._write(f"{method}/ensemble", ensemble)
        if stages.quantum is not None:
            self._write("quantum", stages.quantum)
        for path, statistic in stages.statistics.items():
            self._write(path, _by_method({m: statistic(each) for m, each in ensembles.items()}))

    def report(self) -> None:
        """Warn of what the energy balance has found, and show the results."""
        for method in self._methods:
            if f"{method}/balance" in self._store.groups and not self._transient:
                balance = read_group(self._store, f"{method}/balance").compute()
                _choices.warn_of_balance(method, balance, self._kept_times(method)["duration"])
        for path in self._stages.statistics:
            compared = path == "steady_state" and "quantum" in self._store.groups
            quantum = read_group(self._store, "quantum") if compared else None
            _terminal.show(*_terminal.results(read_group(self._store, path), quantum))


def load_study(path: Path, out: str) -> tuple[Stages, str, Folder]:
    """Read a study, and check its model and the kind of store that it is to fill."""
    study, text = read_study(path)
    folder = Folder.at(out)
    if folder.root.lower().endswith((*NETCDF, ".zip", ".csv", ".toml")):
        raise InputError(
            f"--out must name a zarr folder, such as results.zarr, not {out}. `nmefld export` "
            "turns that into netCDF or CSV."
        )
    return Stages(study, path.parent), text, folder

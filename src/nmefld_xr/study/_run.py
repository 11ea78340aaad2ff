"""Run a study into a store, or resume or extend it there.

Each stage reads the one before it from the store. What the study leaves out is read from the store
too, once a run has chosen it, so a run that was killed goes on exactly as it would have.
"""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
import xarray as xr

from nmefld_xr.balance import survey
from nmefld_xr.errors import InputError, warn
from nmefld_xr.io.store import NETCDF, read_group
from nmefld_xr.io.store.backend import Folder
from nmefld_xr.io.store.format import Store
from nmefld_xr.io.store.resume import kept_solver
from nmefld_xr.schema import FloatArray
from nmefld_xr.study import _choices, _terminal
from nmefld_xr.study._groups import SETTLED, Groups
from nmefld_xr.study._info import RESULTS, is_whole
from nmefld_xr.study._sizes import sized
from nmefld_xr.study._stages import Stages
from nmefld_xr.study.file import METHODS, read_study, same_settings, stored_study

#: A store's attribute until its first study has run. Only then may a run be redone on a wider
#: grid, which discards what is stored.
_FIRST_RUN = "nmefld_first_run"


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
        self._before = stored_study(store.attrs().get("nmefld_study"))
        recorded = same_settings(self._before, stages.study, store.groups)
        self._groups = Groups(store, recorded=recorded)
        if recorded and "forces" in store.groups:
            stages.keep(kept_solver(store.attrs("forces")))

    def _kept_grids(self) -> dict[str, FloatArray]:
        if "forces" not in self._store.groups:
            return {}
        stored = self._store.group("forces").labels
        return {dim: stored[dim] for dim in self._stages.free_grids if dim in stored}

    def _rates(self, method: str, embedding: xr.Dataset) -> dict[str, xr.Dataset]:
        """The lazy rates of one method by their group, if the study asks for them."""
        if self._stages.study.rates is None:
            return {}
        path = f"{method}/rates"
        t = self._store.group(path).labels["t"] if path in self._groups else None
        return {path: self._stages.rates(embedding, t)}

    def _refuse_less(self) -> None:
        """A study may not drop what its store holds."""
        study, groups = self._stages.study, self._groups
        ensembles = [each for each in METHODS if groups.under(f"{each}/ensemble")]
        rates = [each for each in METHODS if f"{each}/rates" in groups]
        if set(stored := ensembles or rates) - set(self._methods):
            raise groups.refuse(f"methods was {stored} and is now {self._methods}")
        for table, held, asked in (
            ("dynamics", ensembles, self._stages.propagates),
            ("rates", rates, study.rates),
            ("quantum", "quantum" in groups, study.quantum),
        ):
            if held and not asked:
                raise groups.refuse(f"it has the results of [{table}], which the study now lacks")

    def check(self) -> bool:
        """Refuse bad settings, changed physics and a disk too small. Says if anything is to do."""
        store, stages, groups = self._store, self._stages, self._groups
        if store.groups and "nmefld_study" not in store.attrs():
            raise groups.refuse("it was not made from a study file")
        self._refuse_less()
        forces = stages.forces(self._kept_grids())
        plans = [groups.plan("forces", forces)]
        plans += [] if stages.quantum is None else [groups.plan("quantum", stages.quantum)]
        for method in self._methods:
            embedding = stages.embedding(method, forces)
            plans.append(groups.plan(f"{method}/embedding", embedding))
            runs = self._rates(method, embedding)
            if stages.propagates:
                runs |= sized(stages, groups, method, embedding).planned(check=True)
            plans += [groups.plan(path, each) for path, each in runs.items()]
        store.folder.check_space(sum(each.missing_bytes for each in plans))
        summaries = [*stages.summaries, *(p for p in store.groups if p.endswith("/balance"))]
        return not (
            all(each.done for each in plans)
            and all(store.finished(path) and is_whole(store, path) for path in summaries)
            and list(store.group(summaries[0]).labels["method"]) == self._methods
            and self._before is not None
            and self._before.dynamics.target_error == stages.study.dynamics.target_error
        )

    def _write(self, path: str, dataset: xr.Dataset) -> xr.Dataset:
        return self._groups.write({path: dataset})[0]

    def _widen(self, grids: Mapping[str, FloatArray | None], cause: str) -> bool:
        """Begin again on those of the `grids` that are not None. Says whether there are any."""
        wider = {mode: grid for mode, grid in grids.items() if grid is not None}
        if not wider:
            return False
        try:
            forces = self._stages.forces(self._kept_grids() | wider)
        except InputError as error:
            warn(f"{cause} a wider grid, which cannot be had. {error}")
            return False
        ranges = " and ".join(f"{mode} from {x[0]:g} to {x[-1]:g}" for mode, x in wider.items())
        _terminal.note(f"{cause} {ranges}.")
        for path in sorted(self._store.groups, key=lambda path: path == "forces"):
            if path == "forces" or path.partition("/")[0] in METHODS:
                self._store.delete(path)
        self._write("forces", forces)
        return True

    def _embeddings(self) -> dict[str, xr.Dataset]:
        """Each method's embedding, on a grid that holds the orbits of its energy balance."""
        stages, groups = self._stages, self._groups
        while True:
            forces = self._write("forces", stages.forces(self._kept_grids()))
            embeddings, balances = {}, []
            for method in self._methods:
                embeddings[method] = self._write(
                    f"{method}/embedding", stages.embedding(method, forces)
                )
                if stages.propagates and (balance := survey(embeddings[method])) is not None:
                    balances.append(self._write(f"{method}/balance", balance).compute())
            if not stages.widenable or any(groups.under(f"{each}/ensemble") for each in METHODS):
                return embeddings
            mode = stages.widenable[0]
            x, default = forces[mode].values, stages.default_forces[mode].values
            options = [_choices.wider_grid(balance, x, default) for balance in balances]
            wider = max((each for each in options if each is not None), key=len, default=None)
            if not self._widen({mode: wider}, "The energy balance asks for"):
                return embeddings

    def _statistics(self) -> dict[str, dict[str, xr.Dataset]]:
        """Each method's results by group, from runs on a grid that holds their trajectories."""
        stages, results = self._stages, {}
        embeddings = self._embeddings()
        for method, embedding in embeddings.items() if stages.propagates else ():
            run = sized(stages, self._groups, method, embedding)
            results[method] = run.run()
            grids = {
                mode: _choices.outgrown_grid(
                    run.ensembles, mode, stages.default_forces[mode].values
                )
                for mode in stages.widenable
                if self._store.attrs().get(_FIRST_RUN)
            }
            if self._widen(grids, "Trajectories have left the grid, so the run is redone with"):
                return self._statistics()
        for method, embedding in embeddings.items():
            for path, rates in self._rates(method, embedding).items():
                results.setdefault(method, {})["rates"] = self._write(path, rates)
        return results

    def _warn_of_kept_grids(self) -> None:
        for dim, kept in self._kept_grids().items():
            default = self._stages.default_forces[dim].values
            finer = dim not in ("omega", "t") and not np.isin(default, kept).all()
            if finer or len(default) > len(kept) or default[-1] > kept[-1]:
                warn(
                    f"The store's {dim} grid ({_terminal.label(kept)}) is kept. A new run of this "
                    f"sweep would take {_terminal.label(default)}, and may be more accurate."
                )

    def compute(self) -> None:
        store, stages = self._store, self._stages
        # Statistics of less than the whole study must not outlast this point.
        for path in set(RESULTS) & set(store.groups):
            store.delete(path)
        first = not store.groups or bool(store.attrs().get(_FIRST_RUN))
        store.annotate({"nmefld_study": self._text, _FIRST_RUN: 1 if first else None})
        self._warn_of_kept_grids()
        results = self._statistics()
        store.annotate({_FIRST_RUN: None})
        if stages.quantum is not None:
            self._write("quantum", stages.quantum)
        for path in stages.summaries:
            self._write(path, _by_method({method: each[path] for method, each in results.items()}))

    def report(self) -> None:
        """Warn of what the energy balance has found, and show the results."""
        store = self._store
        for method in self._methods if "outcomes" not in self._stages.statistics else ():
            if f"{method}/balance" in store.groups and self._stages.propagates:
                first = store.group(self._groups.under(f"{method}/ensemble")[0])
                end = None if first.attrs["ensemble_initial"] in SETTLED else first.labels["t"][-1]
                balance = read_group(store, f"{method}/balance").compute()
                _choices.warn_of_balance(method, balance, end)
        for path in self._stages.summaries:
            compared = path == "steady_state" and "quantum" in store.groups
            quantum = read_group(store, "quantum") if compared else None
            _terminal.show(*_terminal.results(read_group(store, path), quantum))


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

"""What ``nmefld run``, ``plot`` and ``export`` do."""

import contextlib
import shutil
import tempfile
from pathlib import Path

import xarray as xr

from nmefld_xr.errors import InputError, StoreError, check_choice, warn
from nmefld_xr.io.store import NETCDF, load, open_source, read_group
from nmefld_xr.io.store.backend import Folder
from nmefld_xr.io.store.export import write_csv, write_netcdf
from nmefld_xr.io.store.format import (
    Store,
    discard_replacements,
    group_path,
    has_replacement,
    no_such_group,
    replacement,
    take_over,
)
from nmefld_xr.io.store.resume import Mismatch
from nmefld_xr.schema import Layout
from nmefld_xr.study import _terminal
from nmefld_xr.study._cluster import cluster
from nmefld_xr.study._info import RESULTS, is_unfinished


def _figures_name(store: str) -> str:
    return f"{Path(store.rstrip('/')).stem}-figures"


def _datasets(store: str, *, partial: bool = False) -> dict[str, xr.Dataset]:
    """A store's datasets, by group. With `partial`, unfinished ones are left out with a warning."""
    source = open_source(store)
    if not isinstance(source, Store):
        return source
    wanted = [name for name in source.groups if source.finished(name) or not partial]
    if not wanted:
        raise no_such_group(store, "", [])
    if is_unfinished(source):
        if not partial:
            raise StoreError(
                f"The run in {store} is unfinished. Repeat it, or name a finished --group."
            )
        warn(f"The run in {store} is unfinished. Only {', '.join(wanted)} can be used.")
    return {name: read_group(source, name) for name in wanted}


def _last_points(groups: dict[str, xr.Dataset]) -> dict[str, xr.Dataset]:
    """Where each sweep point has an ensemble of its own, that of the last stands for its method."""
    found = {}
    for dataset in groups.values():
        if dataset.attrs.get("stage") == "ensemble" and "forces" in groups:
            sweep = Layout.of(groups["forces"]).sweep
            last = {dim: groups["forces"][dim][-1] for dim in sweep}
            if all(
                d in dataset.coords and dataset[d].ndim == 0 and dataset[d] == last[d] for d in last
            ):
                found[f"{dataset.attrs['embedding_method']}/ensemble"] = dataset.expand_dims(
                    list(last)
                )
    return found


def _draw(store: str, folder: Path, overwrite: bool) -> None:
    from nmefld_xr.plot.figures import draw_study

    groups = {}
    for name, dataset in _datasets(store, partial=True).items():
        # A dataset that was saved from Python is drawn as the group that a study would give it.
        stage, method = dataset.attrs.get("stage", ""), dataset.attrs.get("embedding_method")
        places = {"forces": "forces", "statistics": "steady_state", "balance": "energy_balance"}
        places |= {each: each for each in ("quantum", "outcomes")}
        places |= {each: f"{method}/{each}" for each in ("embedding", "ensemble")}
        usual = name if name.endswith("/balance") else places.get(stage, name)
        groups[name if usual in groups else usual] = dataset
    groups |= _last_points(groups)
    with tempfile.TemporaryDirectory() as scratch:
        drawn = draw_study(groups, Path(scratch))
        if not drawn:
            raise StoreError(f"{store} holds nothing that has a standard figure.")
        if not overwrite and (taken := [p.name for p in drawn if (folder / p.name).exists()]):
            raise StoreError(f"{folder / taken[0]} exists. Add --overwrite to replace it.")
        folder.mkdir(parents=True, exist_ok=True)
        for path in drawn:
            shutil.copyfile(path, folder / path.name)
    _terminal.show(f"Figures: {folder} ({', '.join(path.name for path in drawn)})")


def run(
    study: Path,
    out: str,
    workers: int | None,
    scheduler: str | None,
    overwrite: bool,
    figures: bool,
) -> None:
    from nmefld_xr.study._run import Run, load_study

    stages, text, folder = load_study(study, out)
    with Store.for_writing(folder) as store, contextlib.ExitStack() as stack:
        # What is there gives way only to a finished study.
        replacing = overwrite and (bool(store.groups) or has_replacement(store))
        target = replacement(store, text) if replacing else store
        try:
            working = (job := Run(stages, text, target)).check()
        except Mismatch:
            if not replacing:
                raise
            target.clear()  # the study's files have changed since an earlier attempt
            working = (job := Run(stages, text, target)).check()
        if working:
            stack.enter_context(cluster(workers, scheduler, _terminal.note))
            discard_replacements(store, but=target)
            job.compute()
        if replacing:
            take_over(store, target)
        elif not working:
            discard_replacements(store)
            for path in stages.summaries:
                store.tidy(path)
            _terminal.note(f"{out} already holds the whole study.")
        Run(stages, text, store).report()
        _terminal.show(f"Results: {out}")
        beside = Path(out).parent if folder.local and "://" not in out else Path()
        if figures and (working or replacing or not (beside / _figures_name(out)).exists()):
            _draw(out, beside / _figures_name(out), overwrite=True)


def plot(store: str, out: Path | None, overwrite: bool) -> None:
    _draw(store, out or Path(_figures_name(store)), overwrite or out is None)


def export(store: str, out: Path, group: str | None, names: list[str], overwrite: bool) -> None:
    table = out.suffix.lower() == ".csv"
    if not table and out.suffix.lower() not in NETCDF:
        raise InputError(f"--out must end in .nc or .csv, and {out} does not.")
    if out.exists() and not overwrite:
        raise StoreError(f"{out} exists. Add --overwrite to replace it.")
    datasets = _datasets(store) if group is None else {"": load(store, group=group_path(group))}
    if (table or names) and len(datasets) > 1:
        if not (summaries := [datasets[name] for name in RESULTS if name in datasets]):
            raise no_such_group(store, "", list(datasets))
        datasets = {"": summaries[-1]}
    for path, dataset in datasets.items() if names else ():
        known = list(map(str, dataset.data_vars))
        datasets[path] = dataset[[check_choice("--variable", name, known) for name in names]]
    if table:
        (dataset,) = datasets.values()
        if left_out := write_csv(dataset, out, everything=bool(names)):
            _terminal.note(f"Not in this table, but there for --variable: {', '.join(left_out)}.")
    else:
        Folder.at(out).check_space(sum(dataset.nbytes for dataset in datasets.values()))
        write_netcdf(datasets, out)
    _terminal.show(f"Wrote {out}.")

"""Write a dataset to zarr, a zip file or netCDF4."""

import shutil
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import xarray as xr

from nmefld_xr.errors import InputError, StoreError
from nmefld_xr.io.store._load import NETCDF, open_source, read_group
from nmefld_xr.io.store.backend import LOCKS, Folder, Location, replacing
from nmefld_xr.io.store.export import write_netcdf
from nmefld_xr.io.store.format import Store, check_format, group_path
from nmefld_xr.io.store.resume import Plan, plan_save, refusal


def save(
    dataset: xr.Dataset,
    path: Location,
    *,
    group: str | None = None,
    overwrite: bool = False,
    storage_options: Mapping[str, Any] | None = None,
) -> None:
    """Compute a dataset of any stage and store it, a chunk at a time.

    Repeating a `save` that was killed computes only what is missing. So does saving to zarr the
    same dataset with more time, more trajectories or more sweep values. The result is, bit for
    bit, that of one uninterrupted run on the same machine. The work goes to the active dask
    ``Client``, or else to threads.

    Afterwards the store holds the dataset that was given. A stored chunk is kept if the same tasks
    made it from the same inputs. Any other is computed again and compared. What the store held
    stays readable until the new dataset is whole, so the dataset may be an edit of it.

    Parameters
    ----------
    dataset
        Any dataset of numbers and text, lazy or in memory, however it is chunked.
    path
        A zarr folder or an fsspec URL. A local name that ends in ``.nc`` gives netCDF4, and one
        that ends in ``.zip`` a zipped zarr store. These two cannot be extended, and take twice
        their size on disk while they are written.
    group
        A place in a store that holds several datasets, such as ``"markovian/ensemble"``.
    overwrite
        Replace what is there: the `group`, or without one the whole store. Files and folders that
        this package did not write are never replaced. The disk must have room for both.
    storage_options
        Passed to fsspec: credentials, or an endpoint.

    Raises
    ------
    StoreError
        If the store holds other results (the message names what differs), another process is
        writing to it, or the disk is too small. The store is then as it was.

    Examples
    --------
    >>> import nmefld_xr as nx, xarray as xr
    >>> results = xr.Dataset({"excitation": ("phi", [0.97, 40.6])}, {"phi": [0.0, 0.4]})
    >>> nx.save(results, "memory://sweep.zarr", group="steady_state")
    >>> nx.load("memory://sweep.zarr", group="steady_state").identical(results)
    True
    """
    if not isinstance(dataset, xr.Dataset):
        advice = " Call its .to_dataset() first." if isinstance(dataset, xr.DataArray) else ""
        raise InputError(f"dataset must be a Dataset, not a {type(dataset).__name__}.{advice}")
    folder, name = Folder.at(path, storage_options), group_path(group)
    if folder.root.lower().endswith((*NETCDF, ".zip")):
        _save_file(dataset, folder, name, overwrite)
    else:
        with Store.for_writing(folder) as store:
            _save_group(dataset, store, name, overwrite)


def _save_group(
    dataset: xr.Dataset, store: Store, group: str, overwrite: bool, copies: int = 1
) -> None:
    if store.groups and not group and "" not in store.groups and not overwrite:
        raise refusal(store.folder.name, [f"it has the groups {', '.join(store.groups)}"])
    if overwrite:
        plan = Plan(store, group, dataset, fresh=True, alone=not group)
    else:
        plan = plan_save(store, group, dataset)
    store.folder.check_space(plan.missing_bytes + (copies - 1) * plan.total_bytes)
    plan.run()


def _save_file(dataset: xr.Dataset, file: Folder, group: str, overwrite: bool) -> None:
    """Compute into a zarr store beside the file, which is what lets a killed save resume."""
    if not file.local:
        raise InputError(f"path {file.name} is remote, and only a zarr store can be written there.")
    path, zipped = Path(file.root), file.root.lower().endswith(".zip")
    staging = Folder(file.fs, f"{file.root}.unfinished", f"{file.name}.unfinished")
    with Store.for_writing(staging) as store:
        kept = _all_datasets(path) if path.exists() else {}
        if not all("nmefld_versions" in each.encoding["nmefld"] for each in kept.values()):
            check_format({}, file.name)
        if kept and (group in kept or not group) and not overwrite:
            raise StoreError(f"{file.name} exists. Write to another path, or ask to overwrite it.")
        kept = {name: each for name, each in kept.items() if group and name != group}
        for name, each in (kept if zipped else {}).items():
            _save_group(each, store, name, overwrite=True, copies=2)
        _save_group(dataset, store, group, overwrite, copies=2)
        if zipped:
            with replacing(path) as partial, zipfile.ZipFile(partial, "w") as archive:
                for name in sorted(
                    name for name, _ in staging.files() if not name.startswith(LOCKS)
                ):
                    archive.write(staging.path(name), name)
        else:
            write_netcdf(kept | {group: read_group(store, group)}, path)
        store.clear()
        shutil.rmtree(staging.root, ignore_errors=True)


def _all_datasets(path: Location) -> dict[str, xr.Dataset]:
    """Every dataset of a store, by its group."""
    source = open_source(path)
    if isinstance(source, Store):
        return {name: read_group(source, name) for name in source.groups}
    return source

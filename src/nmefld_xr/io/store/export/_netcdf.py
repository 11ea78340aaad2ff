"""Datasets as the groups of one netCDF4 file."""

import atexit
import shutil
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import dask
import xarray as xr

from nmefld_xr.errors import StoreError
from nmefld_xr.io.store.backend import Folder, replacing
from nmefld_xr.io.store.format import (
    PREFIX,
    Group,
    check_format,
    plain_attributes,
    provenance,
    without_bookkeeping,
)
from nmefld_xr.io.store.resume import inherited
from nmefld_xr.schema import SCALES


def _for_netcdf(attrs: Mapping[str, Any]) -> dict[str, Any]:
    """netCDF has no truth values, and no integers beyond 64 bits."""

    def number(value: Any) -> Any:
        if isinstance(value, list):
            return [number(each) for each in value]
        if isinstance(value, int):
            return int(value) if -(2**63) <= value < 2**64 else str(value)
        return value

    return {key: number(value) for key, value in attrs.items()}


def write_netcdf(datasets: Mapping[str, xr.Dataset], path: Path) -> None:
    """Write finished datasets, by their group paths, a chunk at a time and all or nothing."""
    origins = {group: inherited(dataset) for group, dataset in datasets.items()}
    root = {k: v for origin in origins.values() for k, v in origin.items()}
    root |= provenance(*origins.values())
    # HDF5 takes one writer, so the workers of a cluster cannot help.
    with replacing(path) as partial, dask.config.set(scheduler="synchronous"):
        try:
            xr.Dataset(attrs=root).to_netcdf(partial, engine="netcdf4")
            for group, dataset in datasets.items():
                layout = Group.of(dataset)
                plain = layout.dataset({name: dataset[name].data for name in layout.bulk})
                bookkeeping = provenance(origins[group]) | {"nmefld_complete": 1}
                plain.attrs = _for_netcdf(layout.attrs | bookkeeping)
                for name, array in layout.arrays.items():
                    variable = plain.variables[name]
                    variable.attrs = _for_netcdf(array.attrs)
                    variable.encoding = {"_FillValue": None}
                    if name in layout.bulk and array.dims and array.count:
                        variable.encoding |= {"chunksizes": array.chunks, "fletcher32": True}
                plain.to_netcdf(
                    partial, "a", group=group or None, engine="netcdf4", auto_complex=True
                )
        except RuntimeError as error:  # how netCDF reports a full disk
            raise StoreError(f"Cannot write {path}: {error}. Is the disk full?") from error


def read_netcdf(file: Folder) -> dict[str, xr.Dataset]:
    """Every dataset of a file, lazily, by its group path."""
    source = file.root
    if not file.local:  # the netCDF library reads only local files
        scratch = tempfile.mkdtemp(prefix="nmefld-")
        atexit.register(shutil.rmtree, scratch, ignore_errors=True)
        file.fs.get_file(file.root, source := f"{scratch}/copy.nc")
    try:
        groups = xr.open_groups(
            source,
            engine="netcdf4",
            auto_complex=True,
            chunks={},
            decode_times=False,
            decode_timedelta=False,
            mask_and_scale=False,
        )
    except (OSError, RuntimeError) as error:
        raise StoreError(f"{file.name} is not a whole netCDF4 file: {error}") from error
    root = plain_attributes(groups["/"].attrs, file.name)
    check_format(root, file.name)
    datasets = {}
    for group, dataset in groups.items():
        if "nmefld_complete" in dataset.attrs:
            attrs = plain_attributes(dataset.attrs, file.name)
            dataset.attrs = without_bookkeeping(attrs)
            remember(dataset, root | attrs)
            for name, variable in dataset.variables.items():
                variable.attrs = plain_attributes(variable.attrs, str(name))
                variable.encoding = {}
                if name in SCALES or name in dataset.coords or variable.dtype.kind in "OUT":
                    variable.load()
            datasets[group.strip("/")] = dataset
    return datasets


def remember(dataset: xr.Dataset, attrs: Mapping[str, Any]) -> None:
    """Leave a store's provenance with its dataset, so that saving it again hands it on."""
    kept = {k: v for k, v in attrs.items() if k.startswith(PREFIX) and k != "nmefld_complete"}
    dataset.encoding = {"nmefld": kept | {"stage": dataset.attrs.get("stage")}}

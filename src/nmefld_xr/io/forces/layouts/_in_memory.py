"""Data frames, xarray objects, arrays and mappings of arrays, whose numbers may be bare."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from nmefld_xr.errors import InputError
from nmefld_xr.io.forces.parsing import (
    LABELS,
    Given,
    Hints,
    Source,
    Table,
    from_arrays,
    from_xarray,
    is_path,
    meaning,
    split_heading,
    to_grid,
    unit_in,
)

NAME = "arrays"


def recognises(given: Given) -> bool:
    return not is_path(given.value)


def _from_frame(name: str, frame: pd.DataFrame, hints: Hints) -> Table:
    frame = frame.reset_index(drop=not any(frame.index.names))
    headings = [hints.rename(str(heading)) for heading in frame.columns]
    values, labels = np.empty(frame.shape), {}
    for column, heading in enumerate(headings):
        cells = frame.iloc[:, column]
        if not heading or meaning(split_heading(heading)[0]) in LABELS:
            values[:, column], names = pd.factorize(cells.astype(str))
            labels[column] = list(names)
        else:
            values[:, column] = pd.to_numeric(cells, errors="coerce")
    for row, column in np.argwhere(~np.isfinite(values))[:1]:
        raise InputError(f"{name}, line {row + 2}: {headings[column]} is not a finite number.")
    if not values.size:
        raise InputError(f"{name} is empty.")
    return Table(name, headings, values, np.arange(len(frame)) + 2, labels=labels)


def read(given: Given) -> Source:
    value, role, hints = given.value, given.role, given.hints
    if isinstance(value, pd.DataFrame):
        source = to_grid(_from_frame(role, value, hints), role, hints.modes)
        source.bare = True
        return source
    if isinstance(value, xr.DataArray):
        own = meaning(str(value.name))
        value = value.to_dataset(name=own if own.startswith(role) else role)
    if isinstance(value, xr.Dataset):
        return Source(role, from_xarray(role, value, hints), bare=True)
    arrays = {}
    for key, values in value.items() if isinstance(value, Mapping) else [(role, value)]:
        labels = getattr(values, "attrs", {})  # of xarray and h5py
        unit = f"{values.units:C}" if hasattr(values, "magnitude") else unit_in(labels)
        try:
            array: Any = np.ma.asarray(getattr(values, "magnitude", values))
        except ValueError:
            raise InputError(f"{role}: {key} has rows of different lengths.") from None
        gaps = np.ma.is_masked(array)
        arrays[str(key)] = (array * 1.0).filled(np.nan) if gaps else np.asarray(array), unit
    return Source(role, from_arrays(role, arrays, hints), bare=True)

"""From a statistic's lazy results to its labelled dataset."""

from collections.abc import Mapping
from functools import partial

import dask.array as da
import numpy as np
import xarray as xr

from nmefld_xr.analysis.reduce._block import BLOCK
from nmefld_xr.analysis.reduce._census import COUNTS
from nmefld_xr.core import each_block
from nmefld_xr.schema import MODE_DIMS, VARIABLES, Array, Layout

#: The outputs that `Stream.averages` adds to every result.
TALLIES: dict[str, tuple[str, ...]] = dict.fromkeys(("n_running", *COUNTS), ())


def _pick(name: str, dtype: str, leading: int, shape: tuple[int, ...], results: Array) -> Array:
    value = np.asarray(results.flat[0][name], dtype=dtype)
    streamed = value.shape[: results.ndim - leading]
    return value.reshape((1,) * leading + streamed + shape)


def labelled(
    ensemble: xr.Dataset,
    results: da.Array,
    outputs: Mapping[str, tuple[str, ...]],
    stage: str,
    coordinates: Mapping[str, Array] | None = None,
) -> xr.Dataset:
    """A dataset of the `outputs`, each with the given dimensions after those of the sweep.

    `results` holds dictionaries of arrays. If it still has axes for the blocks of time, or of
    trajectories and time, those are each array's first axes.
    """
    layout, new = Layout.of(ensemble), dict(coordinates or {})
    sizes = dict(ensemble.sizes) | dict.fromkeys(MODE_DIMS, len(layout.modes))
    sizes |= {dim: len(values) for dim, values in new.items()}
    leading, variables = len(layout.sweep), {}
    outputs = {name: outputs[name] for name in layout.available(outputs)}
    for name, dims in outputs.items():
        streamed = dims[: results.ndim - leading]
        shape = tuple(sizes[dim] for dim in dims[len(streamed) :])
        chunks = [da.core.normalize_chunks(BLOCK[d], (sizes[d],))[0] for d in streamed]
        dtype = VARIABLES[name].dtype
        data = each_block(
            partial(_pick, name, dtype, leading, shape),
            [(results, range(results.ndim))],
            (*results.chunks[:leading], *chunks, *((size,) for size in shape)),
            dtype,
            name,
        )
        attrs = VARIABLES[name].attrs(layout.length_unit)
        variables[name] = xr.Variable((*layout.sweep, *dims), data, attrs)
    used = {*layout.sweep, *(dim for dims in outputs.values() for dim in dims)}
    kept = {
        name: ensemble.variables[name]
        for name in ensemble.coords
        if name in (*layout.parameters, "mode") or (name in used and name not in new)
    }
    if "mode_other" in used:
        new["mode_other"] = np.array(layout.modes)
    kept |= {dim: layout.coordinate(dim, values) for dim, values in new.items()}
    attrs = {key: value for key, value in ensemble.attrs.items() if key != "ensemble_span"}
    return xr.Dataset(variables, kept, attrs | {"stage": stage})


def describe(result: xr.Dataset, name: str, long_name: str, units: str) -> None:
    """Label a statistic and its error, whose unit depends on the quantity that was chosen."""
    result[name].attrs.update(long_name=long_name, units=units)
    result[f"{name}_error"].attrs.update(
        long_name=f"standard error of the {long_name}", units=units
    )


def with_errors(outputs: Mapping[str, tuple[str, ...]]) -> dict[str, tuple[str, ...]]:
    """The `outputs`, each followed by its standard error."""
    return {name + suffix: dims for name, dims in outputs.items() for suffix in ("", "_error")}

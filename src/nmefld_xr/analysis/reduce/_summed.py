"""An ensemble that keeps each trajectory's sums over time, in place of its samples."""

import math
from collections.abc import Sequence
from functools import partial

import dask.array as da
import numpy as np
import xarray as xr

from nmefld_xr.analysis.reduce._bins import span_of
from nmefld_xr.analysis.reduce._block import Block
from nmefld_xr.analysis.reduce._quantities import summands
from nmefld_xr.analysis.reduce._stream import Stream
from nmefld_xr.core import each_block
from nmefld_xr.errors import InputError, check_count
from nmefld_xr.schema import VARIABLES, Array, FloatArray

_FEWEST_SPANS = 8


def _sums(names: Sequence[str], span: int, block: Block) -> FloatArray:
    return np.moveaxis(block.sums(names, np.arange(0, block.shape[1], span)), 0, -1)


def _unboxed(sums: Array) -> FloatArray:
    return sums.flat[0][(None,) * (sums.ndim - 2)]


def summed(ensemble: xr.Dataset, span: int | None = None) -> xr.Dataset:
    """Replace the samples by the ``sums`` that `steady_state` needs, over `span` samples each.

    The sums of a chunk need that chunk alone, so `save` resumes and extends the result as it does
    the ensemble, and writes no sample. `span` is a power of two. The default is the longest that
    changes no statistic, and an extension must be given the stored ``ensemble_span``.
    """
    names = summands(ensemble)
    stream = Stream(ensemble, names, least=_FEWEST_SPANS)
    ensemble, layout, samples = stream.ensemble, stream.layout, len(stream.t)
    chunks = dict(ensemble.sizes) | {
        dim: sizes[0] for dim, sizes in ensemble.variables["position"].chunksizes.items()
    }
    if span is None:
        span = math.gcd(span_of(samples), chunks["t"] if chunks["t"] < samples else 0)
    if check_count("span", span) & (span - 1) or span * (_FEWEST_SPANS - 1) >= samples:
        raise InputError(f"span must be a power of two that cuts the run into 8 parts, not {span}.")
    sizes = {"trajectory": chunks["trajectory"], "t": -(-chunks["t"] // span) * span}
    ends = stream.t[np.minimum(np.arange(span, samples + span, span), samples) - 1]
    labels = [name for name in names for _ in range(stream.width(name))]
    blocks = stream.blocks(partial(_sums, names, span), sizes)
    shape = (*layout.sweep.values(), ensemble.sizes["trajectory"], len(ends), len(labels))
    wanted = (*(1 for _ in layout.sweep), sizes["trajectory"], sizes["t"] // span, -1)
    chunked = da.core.normalize_chunks(wanted, shape)
    sums = each_block(_unboxed, [(blocks, range(blocks.ndim))], chunked, float, "sums")
    dims = (*layout.sweep, *VARIABLES["sums"].dimensions(layout.modes))
    sampled = [name for name in ensemble.data_vars if "t" in ensemble.variables[name].dims]
    return (
        ensemble.drop_vars(sampled)
        .assign_coords(
            time_span=layout.coordinate("time_span", ends),
            summand=layout.coordinate("summand", labels),
        )
        .assign(sums=(dims, sums, VARIABLES["sums"].attrs(layout.length_unit)))
        .assign_attrs(ensemble_span=int(span))
    )

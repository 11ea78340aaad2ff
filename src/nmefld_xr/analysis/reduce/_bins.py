"""Bins of time, and each trajectory's sums over them. NumPy only.

Bins are made of whole spans, whose length is a power of two. A longer run has longer spans, so the
sums that a shorter one has stored still fit its bins.
"""

from dataclasses import dataclass

import numpy as np

from nmefld_xr.errors import InputError
from nmefld_xr.schema import Array, FloatArray

BINS = 64


def span_of(samples: int) -> int:
    """The longest span that leaves a run at least one for each bin."""
    return 1 << max((samples // BINS).bit_length() - 1, 0)


def bin_edges(samples: int, span: int = 1) -> Array:
    """The index of each bin's first sample, and then the number of samples."""
    span = max(span, span_of(samples))
    spans = -(-samples // span)
    bins = min(BINS, max(spans // 2 * 2, 1))
    return np.minimum(np.arange(bins + 1) * spans // bins * span, samples)


def span_edges(t: FloatArray, ends: FloatArray) -> Array:
    """The same for the stored spans, from the time of the last sample in each."""
    span = int(np.searchsorted(t, ends[0])) + 1 if len(ends) else 1
    edges = np.append(np.arange(0, len(t), span), len(t))
    if t[0] or span & (span - 1) or not np.array_equal(t[edges[1:] - 1], ends):
        raise InputError(
            "The ensemble has kept only sums over time, which cannot be cut or joined along t."
        )
    return edges


@dataclass(frozen=True)
class BinSums:
    """Sums (column, trajectory, bin) over consecutive bins of time, from the bin `first` on."""

    first: int
    values: FloatArray

    def __add__(self, later: "BinSums") -> "BinSums":
        offset = later.first - self.first
        values = np.zeros((*self.values.shape[:2], offset + later.values.shape[2]))
        values[..., : self.values.shape[2]] = self.values
        values[..., offset:] += later.values
        return BinSums(self.first, values)

"""Fit friction and noise as sums of exponentials, over a grid of positions."""

from nmefld_xr.embedding.fit._classical import thermal_embedding
from nmefld_xr.embedding.fit._conditioning import balanced
from nmefld_xr.embedding.fit._decompose import decompose, noise_embedding
from nmefld_xr.embedding.fit._factor import hilbert_matrices, matrix_factor, scalar_factor
from nmefld_xr.embedding.fit._fit import Fitter
from nmefld_xr.embedding.fit._least_squares import SCHEMES, Scheme
from nmefld_xr.embedding.fit._target import Target, size

__all__ = [
    "SCHEMES",
    "Fitter",
    "Scheme",
    "Target",
    "balanced",
    "decompose",
    "hilbert_matrices",
    "matrix_factor",
    "noise_embedding",
    "scalar_factor",
    "size",
    "thermal_embedding",
]

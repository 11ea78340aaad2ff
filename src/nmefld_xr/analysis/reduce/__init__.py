"""Lazy sums over an ensemble's samples, in bounded memory. Every statistic is built on them."""

from nmefld_xr.analysis.reduce._block import Block
from nmefld_xr.analysis.reduce._census import COUNTS, Census, repeats
from nmefld_xr.analysis.reduce._controls import controlled
from nmefld_xr.analysis.reduce._labelled import TALLIES, describe, with_errors
from nmefld_xr.analysis.reduce._moments import Moments
from nmefld_xr.analysis.reduce._observables import (
    ENERGIES,
    QUANTITIES,
    Observer,
    per_quantum,
    pieces,
)
from nmefld_xr.analysis.reduce._quantities import available, declared_as, summands
from nmefld_xr.analysis.reduce._stream import Stream, first_sample
from nmefld_xr.analysis.reduce._summaries import add_up, apply
from nmefld_xr.analysis.reduce._summed import summed

__all__ = [
    "COUNTS",
    "ENERGIES",
    "QUANTITIES",
    "TALLIES",
    "Block",
    "Census",
    "Moments",
    "Observer",
    "Stream",
    "add_up",
    "apply",
    "available",
    "controlled",
    "declared_as",
    "describe",
    "first_sample",
    "per_quantum",
    "pieces",
    "repeats",
    "summands",
    "summed",
    "with_errors",
]

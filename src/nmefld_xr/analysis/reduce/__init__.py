"""Lazy sums over an ensemble's samples, in bounded memory. Every statistic is built on them."""

from nmefld_xr.analysis.reduce._census import COUNTS, Census
from nmefld_xr.analysis.reduce._moments import Moments
from nmefld_xr.analysis.reduce._observables import (
    ENERGIES,
    QUANTITIES,
    Observer,
    per_quantum,
    pieces,
)
from nmefld_xr.analysis.reduce._stream import (
    TALLIES,
    Block,
    Stream,
    available,
    describe,
    first_sample,
    with_errors,
)
from nmefld_xr.analysis.reduce._summaries import add_up, apply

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
    "describe",
    "first_sample",
    "per_quantum",
    "pieces",
    "with_errors",
]

"""Path memory: the electronic equations of motion, reduced to a few states."""

from nmefld_xr.embedding.path._cycle import in_use, interpolant, rates_on
from nmefld_xr.embedding.path._path_memory import path_memory
from nmefld_xr.embedding.path._periodic import Cycle

__all__ = ["Cycle", "in_use", "interpolant", "path_memory", "rates_on"]

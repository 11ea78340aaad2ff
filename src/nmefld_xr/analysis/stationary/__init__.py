"""Means and distributions in the stationary state, and the approach to it."""

from nmefld_xr.analysis.stationary._histogram import histogram
from nmefld_xr.analysis.stationary._steady_state import steady_state
from nmefld_xr.analysis.stationary._transients import energies

__all__ = ["energies", "histogram", "steady_state"]

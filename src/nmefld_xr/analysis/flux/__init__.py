"""Rates of rare events, from trajectories that start on the barrier."""

from nmefld_xr.analysis.flux._reactive_flux import reactive_flux

__all__ = ["reactive_flux"]

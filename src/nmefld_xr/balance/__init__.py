"""Steady states without trajectories, from the energy gained and lost over a cycle."""

from nmefld_xr.balance._acceleration import accelerate
from nmefld_xr.balance._energy_balance import MAX_DAMPING, MAX_SHIFT, energy_balance, survey
from nmefld_xr.balance._forecast import Forecast, carries_no_current
from nmefld_xr.balance._foresee import forecast, is_thermal, surface_of
from nmefld_xr.balance._linear import spectra
from nmefld_xr.balance.orbits import POINTS, Surface, basins, nearest_nodes, quantum_energy

__all__ = [
    "MAX_DAMPING",
    "MAX_SHIFT",
    "POINTS",
    "Forecast",
    "Surface",
    "accelerate",
    "basins",
    "carries_no_current",
    "energy_balance",
    "forecast",
    "is_thermal",
    "nearest_nodes",
    "quantum_energy",
    "spectra",
    "surface_of",
    "survey",
]

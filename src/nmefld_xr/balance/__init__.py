"""Steady states without trajectories, from the energy gained and lost over a cycle."""

from nmefld_xr.balance._acceleration import accelerate
from nmefld_xr.balance._basins import POINTS, Surface, basins, nearest_nodes, quantum_energy
from nmefld_xr.balance._energy_balance import MAX_DAMPING, MAX_SHIFT, energy_balance, survey
from nmefld_xr.balance._forecast import Forecast, forecast, is_thermal, surface_of
from nmefld_xr.balance._linear import spectra

__all__ = [
    "MAX_DAMPING",
    "MAX_SHIFT",
    "POINTS",
    "Forecast",
    "Surface",
    "accelerate",
    "basins",
    "energy_balance",
    "forecast",
    "is_thermal",
    "nearest_nodes",
    "quantum_energy",
    "spectra",
    "surface_of",
    "survey",
]

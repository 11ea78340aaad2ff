"""Steady states without trajectories, from the energy gained and lost over a cycle."""

from nmefld_xr.balance._acceleration import accelerate
from nmefld_xr.balance._basins import POINTS, Surface, basins, nearest_nodes, quantum_energy
from nmefld_xr.balance._energy_balance import MAX_DAMPING, MAX_SHIFT, energy_balance, survey
from nmefld_xr.balance._forecast import RARE, Forecast, forecast, surface_of
from nmefld_xr.balance._linear import spectra

__all__ = [
    "MAX_DAMPING",
    "MAX_SHIFT",
    "POINTS",
    "RARE",
    "Forecast",
    "Surface",
    "accelerate",
    "basins",
    "energy_balance",
    "forecast",
    "nearest_nodes",
    "quantum_energy",
    "spectra",
    "surface_of",
    "survey",
]

"""Counting statistics: the current's noise, and what a vibration's motion adds to the current."""

from nmefld_xr.electronic.counting._inelastic import mean_tables, noise_tables, static_tables
from nmefld_xr.electronic.counting._normal_modes import INPUTS, NormalModes, along, mesh

__all__ = ["INPUTS", "NormalModes", "along", "mean_tables", "mesh", "noise_tables", "static_tables"]

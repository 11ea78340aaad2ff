"""Figures. Each function draws on the matplotlib axes `ax`, or on new ones, and returns them.

A dimension that is not on the horizontal axis gives one curve for each of its values, so choose
what to show with ``.sel`` first. Lazy data is computed, and only as far as the figure needs it.
"""

from nmefld_xr.plot.figures import (
    adiabatic_current,
    adiabatic_force,
    arrhenius,
    conductance,
    energies,
    force_correlation,
    kernels,
    markovian_forces,
    poles,
    spectra,
    steady_state,
)

__all__ = [
    "adiabatic_current",
    "adiabatic_force",
    "arrhenius",
    "conductance",
    "energies",
    "force_correlation",
    "kernels",
    "markovian_forces",
    "poles",
    "spectra",
    "steady_state",
]

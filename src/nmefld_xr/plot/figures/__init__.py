"""How each figure is drawn. `nmefld_xr.plot` lists those that users may call."""

from nmefld_xr.plot.figures._arrhenius import arrhenius
from nmefld_xr.plot.figures._curves import band, finish, panels, place, title
from nmefld_xr.plot.figures._force_figures import (
    adiabatic_current,
    adiabatic_force,
    kernels,
    markovian_forces,
    poles,
    spectra,
)
from nmefld_xr.plot.figures._source_figure import draw_source
from nmefld_xr.plot.figures._statistics_figures import (
    energies,
    force_correlation,
    steady_state,
)
from nmefld_xr.plot.figures._study_figures import draw_balance, draw_study
from nmefld_xr.plot.figures._transport_figures import conductance

__all__ = [
    "adiabatic_current",
    "adiabatic_force",
    "arrhenius",
    "band",
    "conductance",
    "draw_balance",
    "draw_source",
    "draw_study",
    "energies",
    "finish",
    "force_correlation",
    "kernels",
    "markovian_forces",
    "panels",
    "place",
    "poles",
    "spectra",
    "steady_state",
    "title",
]

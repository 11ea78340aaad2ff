"""Hamiltonians, leads, potentials and the ready-made models.

A `Model` holds a sweep. The solvers read one point of it, a `System`. `entries` reads the numbers,
formulas, functions and tables that a model is written in.
"""

from nmefld_xr.models._model import Lead, Model, check_model
from nmefld_xr.models._reach import NARROWEST, level_width, unreachable
from nmefld_xr.models._ready_made import (
    anderson_holstein,
    donor_acceptor,
    erpenbeck_thoss,
    no_au111,
    two_mode_junction,
)
from nmefld_xr.models._spec import model_from_table, potential_from_table
from nmefld_xr.models._system import Reservoir, System
from nmefld_xr.models._well import Limits, along, curvature, lowest_point, scan
from nmefld_xr.models.entries import (
    STEP,
    Digests,
    Field,
    Scope,
    Template,
    Unknowable,
    double_well,
    fingerprint,
    harmonic,
    mass_key,
    morse,
    tabulated,
    term,
)

__all__ = [
    "NARROWEST",
    "STEP",
    "Digests",
    "Field",
    "Lead",
    "Limits",
    "Model",
    "Reservoir",
    "Scope",
    "System",
    "Template",
    "Unknowable",
    "along",
    "anderson_holstein",
    "check_model",
    "curvature",
    "donor_acceptor",
    "double_well",
    "erpenbeck_thoss",
    "fingerprint",
    "harmonic",
    "level_width",
    "lowest_point",
    "mass_key",
    "model_from_table",
    "morse",
    "no_au111",
    "potential_from_table",
    "scan",
    "tabulated",
    "term",
    "two_mode_junction",
    "unreachable",
]

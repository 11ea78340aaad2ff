"""Hamiltonians, leads, potentials and the ready-made models.

A `Model` holds a sweep. The solvers read one point of it, a `System`.
"""

from nmefld_xr.models._fingerprint import Digests, Unknowable, fingerprint
from nmefld_xr.models._model import Lead, Model, check_model
from nmefld_xr.models._potentials import double_well, harmonic, mass_key, morse, tabulated
from nmefld_xr.models._reach import NARROWEST, level_width, unreachable
from nmefld_xr.models._ready_made import (
    anderson_holstein,
    donor_acceptor,
    erpenbeck_thoss,
    no_au111,
    two_mode_junction,
)
from nmefld_xr.models._spec import model_from_table, potential_from_table
from nmefld_xr.models._system import Field, Reservoir, System
from nmefld_xr.models._terms import Scope, Template, term
from nmefld_xr.models._well import Limits, along, curvature, lowest_point, scan

__all__ = [
    "NARROWEST",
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

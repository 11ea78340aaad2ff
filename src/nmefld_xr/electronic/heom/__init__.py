"""The fermionic hierarchical equations of motion (HEOM), at fixed nuclear positions."""

from nmefld_xr.electronic.heom._equations import (
    Equations,
    Frozen,
    Truncation,
    link_signs,
    mean_decay,
)
from nmefld_xr.electronic.heom._fock import Fock, couplings
from nmefld_xr.electronic.heom._hierarchy import tier_sizes
from nmefld_xr.electronic.heom._response import evaluate
from nmefld_xr.electronic.heom._solver import check, plan, solve
from nmefld_xr.electronic.heom._truncation import (
    FEW_POLES,
    MOST_POLES,
    check_settings,
    footprint,
    lay_out,
)

__all__ = [
    "FEW_POLES",
    "MOST_POLES",
    "Equations",
    "Fock",
    "Frozen",
    "Truncation",
    "check",
    "check_settings",
    "couplings",
    "evaluate",
    "footprint",
    "lay_out",
    "link_signs",
    "mean_decay",
    "plan",
    "solve",
    "tier_sizes",
]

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
from nmefld_xr.electronic.heom._trials import SPECTRA, Forces, Trials, spread
from nmefld_xr.electronic.heom._truncation import (
    FEW_POLES,
    MOST_POLES,
    MOST_SITES,
    check_settings,
    effort,
    footprint,
    lay_out,
    widened,
)

__all__ = [
    "FEW_POLES",
    "MOST_POLES",
    "MOST_SITES",
    "SPECTRA",
    "Equations",
    "Fock",
    "Forces",
    "Frozen",
    "Trials",
    "Truncation",
    "check",
    "check_settings",
    "couplings",
    "effort",
    "evaluate",
    "footprint",
    "lay_out",
    "link_signs",
    "mean_decay",
    "plan",
    "solve",
    "spread",
    "tier_sizes",
    "widened",
]

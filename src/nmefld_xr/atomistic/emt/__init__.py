"""Hydrogen on gold and platinum in effective-medium theory, compiled and as an ASE calculator."""

from nmefld_xr.atomistic.emt._calculator import HydrogenOnMetal, OwnFriction
from nmefld_xr.atomistic.emt._medium import Medium, evaluate, friction_coefficient, pair_lists

__all__ = [
    "HydrogenOnMetal",
    "Medium",
    "OwnFriction",
    "evaluate",
    "friction_coefficient",
    "pair_lists",
]

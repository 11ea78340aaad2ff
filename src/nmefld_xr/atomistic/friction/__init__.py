"""Electronic friction on chosen atoms, in ASE's units: local, as a tensor, or with memory."""

from nmefld_xr.atomistic.friction._ase_units import MASS, TIME
from nmefld_xr.atomistic.friction._flows import (
    Flow,
    Friction,
    Isotropic,
    atom_indices,
    damp,
    frictions_of,
)
from nmefld_xr.atomistic.friction._ldfa import LDFA
from nmefld_xr.atomistic.friction._memory_friction import MemoryFriction
from nmefld_xr.atomistic.friction._tensor import TensorFriction

__all__ = [
    "LDFA",
    "MASS",
    "TIME",
    "Flow",
    "Friction",
    "Isotropic",
    "MemoryFriction",
    "TensorFriction",
    "atom_indices",
    "damp",
    "frictions_of",
]

"""Lazy ensembles of whole atoms: where they start, what steps them, and their checkpoints."""

from nmefld_xr.atomistic.ensemble._bond import bond_well
from nmefld_xr.atomistic.ensemble._many import propagate
from nmefld_xr.atomistic.ensemble._sources import Adsorbate, Beam
from nmefld_xr.atomistic.ensemble._temperatures import thermal_energies

__all__ = ["Adsorbate", "Beam", "bond_well", "propagate", "thermal_energies"]

"""A classical bath in equilibrium with an embedding's friction, for rates and ring polymers."""

from nmefld_xr.embedding.thermal._cascade import Cascade
from nmefld_xr.embedding.thermal._equilibrium import Equilibrium
from nmefld_xr.embedding.thermal._thermal_bath import MOST_SECTIONS, Bath, thermal_bath

__all__ = ["MOST_SECTIONS", "Bath", "Cascade", "Equilibrium", "thermal_bath"]

"""Wells, the orbits in them, and the energy that is gained and lost on each orbit."""

from nmefld_xr.balance.orbits._basins import POINTS, Surface, basins, nearest_nodes, quantum_energy
from nmefld_xr.balance.orbits._diffusion import Diffusion
from nmefld_xr.balance.orbits._floquet import floquet
from nmefld_xr.balance.orbits._tree import States, Tree

__all__ = [
    "POINTS",
    "Diffusion",
    "States",
    "Surface",
    "Tree",
    "basins",
    "floquet",
    "nearest_nodes",
    "quantum_energy",
]

"""An embedding's coefficients, laid out as the rows that the integrator reads."""

from nmefld_xr.dynamics.tables._control_table import EXPECTED, control_table
from nmefld_xr.dynamics.tables._grid_table import GridTable, grid_table
from nmefld_xr.dynamics.tables._lattice import Lattice
from nmefld_xr.dynamics.tables._mean_force import MeanForce
from nmefld_xr.dynamics.tables._node_table import NodeTable, WorkingSet, node_table
from nmefld_xr.dynamics.tables._ring_table import RingTable, ring_table
from nmefld_xr.dynamics.tables._shares import potential_shares
from nmefld_xr.dynamics.tables._step_table import Method, Table, schemes_of

__all__ = [
    "EXPECTED",
    "GridTable",
    "Lattice",
    "MeanForce",
    "Method",
    "NodeTable",
    "RingTable",
    "Table",
    "WorkingSet",
    "control_table",
    "grid_table",
    "node_table",
    "potential_shares",
    "ring_table",
    "schemes_of",
]

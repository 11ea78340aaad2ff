"""The forces that a model's electrons exert at fixed nuclear positions.

`negf` and `heom` are the two solvers, `survey` chooses their grids, and `counting` adds the
tables of the current's noise and inelastic terms.
"""

from nmefld_xr.electronic._electronic_forces import bare, electronic_forces
from nmefld_xr.electronic.counting import mesh

__all__ = ["bare", "electronic_forces", "mesh"]

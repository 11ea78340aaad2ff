"""The forces that a model's electrons exert at fixed nuclear positions.

`negf` and `heom` are the two solvers, and `survey` chooses their grids.
"""

from nmefld_xr.electronic._electronic_forces import bare, electronic_forces, mesh

__all__ = ["bare", "electronic_forces", "mesh"]

"""From an embedding to an ensemble: the run's times, its tasks and their checkpoints.

`start` places the trajectories, `tables` holds their coefficients, and `kernel` steps them.
"""

from nmefld_xr.dynamics._propagate import propagate

__all__ = ["propagate"]

"""From an embedding to an ensemble: the run's times, its tasks and their checkpoints.

`start` places the trajectories, `tables` holds their coefficients, and `kernel` steps them.
"""

from nmefld_xr.core import slices
from nmefld_xr.dynamics._graph import Chain, Segments, check_size
from nmefld_xr.dynamics._propagate import propagate
from nmefld_xr.dynamics._state import generator_words
from nmefld_xr.dynamics._timing import Timing, plan_timing
from nmefld_xr.dynamics.kernel import Streams, point_key

__all__ = [
    "Chain",
    "Segments",
    "Streams",
    "Timing",
    "check_size",
    "generator_words",
    "plan_timing",
    "point_key",
    "propagate",
    "slices",
]

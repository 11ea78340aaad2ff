"""From an embedding to an ensemble: the run's times, its tasks and their checkpoints.

`start` places the trajectories, `tables` holds their coefficients, and `kernel` steps them.
"""

from nmefld_xr.dynamics._beads import MOST_BEADS, check_beads, ring_inputs
from nmefld_xr.dynamics._graph import Chain, check_size
from nmefld_xr.dynamics._polymer import Polymer, longest_step
from nmefld_xr.dynamics._propagate import checked_embedding, default_initial, propagate
from nmefld_xr.dynamics._state import State, friction_states, generator_words
from nmefld_xr.dynamics._timing import Timing, check_time, plan_timing
from nmefld_xr.dynamics.kernel import Streams, point_key

__all__ = [
    "MOST_BEADS",
    "Chain",
    "Polymer",
    "State",
    "Streams",
    "Timing",
    "check_beads",
    "check_size",
    "check_time",
    "checked_embedding",
    "default_initial",
    "friction_states",
    "generator_words",
    "longest_step",
    "plan_timing",
    "point_key",
    "propagate",
    "ring_inputs",
]

"""Where trajectories start, and where they end."""

from nmefld_xr.dynamics.start._action import Well
from nmefld_xr.dynamics.start._beam import Beam
from nmefld_xr.dynamics.start._bounds import Bounds
from nmefld_xr.dynamics.start._initial import Launch
from nmefld_xr.dynamics.start._preparation import Preparation
from nmefld_xr.dynamics.start._start import plan_start

__all__ = ["Beam", "Bounds", "Launch", "Preparation", "Well", "plan_start"]

"""The current through a junction, its derivatives, its noise and the populations."""

from nmefld_xr.analysis.transport._conductance import conductance
from nmefld_xr.analysis.transport._current import electronic_observables
from nmefld_xr.analysis.transport._current_noise import current_noise

__all__ = ["conductance", "current_noise", "electronic_observables"]

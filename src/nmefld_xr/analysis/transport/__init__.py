"""The current through a junction, its populations and its noise."""

from nmefld_xr.analysis.transport._current import current_noise, electronic_observables

__all__ = ["current_noise", "electronic_observables"]

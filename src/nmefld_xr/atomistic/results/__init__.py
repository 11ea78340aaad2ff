"""What only an ensemble of whole atoms gives: angles, final levels, and frames for viewers."""

from nmefld_xr.atomistic.results._angles import angular_distribution
from nmefld_xr.atomistic.results._final_states import final_states
from nmefld_xr.atomistic.results._frames import to_atoms

__all__ = ["angular_distribution", "final_states", "to_atoms"]

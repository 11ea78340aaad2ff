"""Steady states without trajectories, from the energy gained and lost over a cycle."""

from nmefld_xr.balance._energy_balance import MAX_DAMPING, MAX_SHIFT, energy_balance, survey

__all__ = ["MAX_DAMPING", "MAX_SHIFT", "energy_balance", "survey"]

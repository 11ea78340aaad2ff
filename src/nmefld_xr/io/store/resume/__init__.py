"""Decide which stored chunks a dataset can use, and compute and write the others."""

from nmefld_xr.io.store.resume._plan import Plan, inherited, refusal

__all__ = ["Plan", "inherited", "refusal"]

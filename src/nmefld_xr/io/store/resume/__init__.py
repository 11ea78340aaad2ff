"""Decide which stored chunks a dataset can use, and compute and write the others."""

from nmefld_xr.io.store.resume._edition import Edition
from nmefld_xr.io.store.resume._holdings import inherited, refusal
from nmefld_xr.io.store.resume._plan import Plan, run_plans

__all__ = ["Edition", "Plan", "inherited", "refusal", "run_plans"]

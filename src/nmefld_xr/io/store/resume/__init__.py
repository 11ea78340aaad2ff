"""Decide which stored chunks a dataset can use, and compute and write the others."""

from nmefld_xr.io.store.resume._edition import Edition
from nmefld_xr.io.store.resume._first_release import kept_solver, plan_save
from nmefld_xr.io.store.resume._holdings import Mismatch, inherited, refusal
from nmefld_xr.io.store.resume._plan import Plan, run_plans

__all__ = [
    "Edition",
    "Mismatch",
    "Plan",
    "inherited",
    "kept_solver",
    "plan_save",
    "refusal",
    "run_plans",
]

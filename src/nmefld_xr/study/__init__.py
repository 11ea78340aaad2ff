"""Study files, and what the command line does with them and with their stores."""

from nmefld_xr.study._cluster import cluster
from nmefld_xr.study._commands import export, plot, run
from nmefld_xr.study._info import describe, study_text
from nmefld_xr.study._inspect import inspect

__all__ = ["cluster", "describe", "export", "inspect", "plot", "run", "study_text"]

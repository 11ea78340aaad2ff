"""Study files, and what the command line does with them and with their stores."""

from nmefld_xr.study._cluster import cluster
from nmefld_xr.study._commands import export, plot, run
from nmefld_xr.study._info import describe, study_text

__all__ = ["cluster", "describe", "export", "plot", "run", "study_text"]

"""Whether a result from an ensemble can be trusted, judged where its trajectories went."""

from nmefld_xr.analysis.verdict._crossing import CrossingJudge
from nmefld_xr.analysis.verdict._judged import judged
from nmefld_xr.analysis.verdict._landscape import TABLES, Landscape
from nmefld_xr.analysis.verdict._occupancy import Wells

__all__ = ["TABLES", "CrossingJudge", "Landscape", "Wells", "judged"]

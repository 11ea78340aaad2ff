"""A quick, eager look at a model, which gives its scales and its default grids."""

from nmefld_xr.electronic.survey._extent import Well
from nmefld_xr.electronic.survey._levels import Levels, Resolution, frequencies, times
from nmefld_xr.electronic.survey._scales import (
    LONGEST,
    Motion,
    combine,
    merged,
    motion,
    motions_in_wells,
)
from nmefld_xr.electronic.survey._survey import Survey, survey, visited

__all__ = [
    "LONGEST",
    "Levels",
    "Motion",
    "Resolution",
    "Survey",
    "Well",
    "combine",
    "frequencies",
    "merged",
    "motion",
    "motions_in_wells",
    "survey",
    "times",
    "visited",
]

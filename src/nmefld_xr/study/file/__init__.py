"""The study file: its text, its tables and keys, and whether two of them ask for the same."""

from nmefld_xr.study.file._comparison import same_settings, stored_study
from nmefld_xr.study.file._file import METHODS, Dynamics, Initial, Study, read_study
from nmefld_xr.study.file._ranges import grid

__all__ = [
    "METHODS",
    "Dynamics",
    "Initial",
    "Study",
    "grid",
    "read_study",
    "same_settings",
    "stored_study",
]

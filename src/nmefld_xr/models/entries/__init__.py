"""What a model is written in: numbers, formulas, callables, standard potentials and tables.

`term` reads any of them. An `Entry` checks its form, and gives a `Field` at one sweep point.
"""

from nmefld_xr.models.entries._field import STEP, Field
from nmefld_xr.models.entries._fingerprint import Digests, Unknowable, fingerprint
from nmefld_xr.models.entries._forms import (
    Entry,
    Sum,
    amplitudes,
    hermitian,
    leaves,
    number,
    oscillator,
    pairwise,
    real,
    widths,
)
from nmefld_xr.models.entries._formula import CONSTANTS
from nmefld_xr.models.entries._potentials import (
    Table,
    double_well,
    harmonic,
    mass_key,
    morse,
    tabulated,
)
from nmefld_xr.models.entries._terms import (
    Constant,
    Nested,
    Scope,
    Template,
    Term,
    Values,
    names_of,
    term,
)

__all__ = [
    "CONSTANTS",
    "STEP",
    "Constant",
    "Digests",
    "Entry",
    "Field",
    "Nested",
    "Scope",
    "Sum",
    "Table",
    "Template",
    "Term",
    "Unknowable",
    "Values",
    "amplitudes",
    "double_well",
    "fingerprint",
    "harmonic",
    "hermitian",
    "leaves",
    "mass_key",
    "morse",
    "names_of",
    "number",
    "oscillator",
    "pairwise",
    "real",
    "tabulated",
    "term",
    "widths",
]

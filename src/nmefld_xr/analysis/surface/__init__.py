"""What surface experiments measure: scattering, sticking, escape rates and lifetimes."""

from nmefld_xr.analysis.surface._endings import (
    Endings,
    and_errors,
    checked,
    estimates,
    mean_and_error,
    proportion,
    summarise,
)
from nmefld_xr.analysis.surface._molecules import (
    MOLECULES,
    molecule_doubts,
    too_early,
    translation,
    without_slab,
)
from nmefld_xr.analysis.surface._rates import escape_rate, vibrational_lifetime
from nmefld_xr.analysis.surface._scattering import energy_loss, outcomes, vibrational_distribution

__all__ = [
    "MOLECULES",
    "Endings",
    "and_errors",
    "checked",
    "energy_loss",
    "escape_rate",
    "estimates",
    "mean_and_error",
    "molecule_doubts",
    "outcomes",
    "proportion",
    "summarise",
    "too_early",
    "translation",
    "vibrational_distribution",
    "vibrational_lifetime",
    "without_slab",
]

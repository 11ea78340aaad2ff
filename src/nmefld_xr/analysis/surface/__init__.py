"""What surface experiments measure: scattering, sticking, escape rates and lifetimes."""

from nmefld_xr.analysis.surface._rates import escape_rate, vibrational_lifetime
from nmefld_xr.analysis.surface._scattering import energy_loss, outcomes, vibrational_distribution

__all__ = [
    "energy_loss",
    "escape_rate",
    "outcomes",
    "vibrational_distribution",
    "vibrational_lifetime",
]

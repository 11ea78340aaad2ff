"""Variables of the fully quantum benchmark, besides its excitation, current and population."""

from nmefld_xr.schema.variables._variable import Variable

VARIABLES = {
    "converged": Variable("", "1", "whether the three errors add up to less than asked", "bool"),
    "basis_size": Variable("", "1", "number of vibrational basis states", "int64"),
    "basis_levels": Variable("", "1", "number of oscillator levels that the basis covers"),
    "basis_error": Variable("", "1", "relative error from the vibrational basis"),
    "hierarchy_tier": Variable("", "1", "tier at which the hierarchy ends", "int64"),
    "tier_error": Variable("", "1", "relative error from the hierarchy's tier"),
    "fermi_poles": Variable("", "1", "number of poles of the Fermi function", "int64"),
    "pole_error": Variable("", "1", "relative error from the poles of the Fermi function"),
}

"""Variables of what is measured on a junction: the current's noise and its derivatives."""

from nmefld_xr.schema.variables._variable import Variable, errors_of

MEANS = {
    "total_noise": Variable("lead", "e**2*eV/hbar", "current noise at ω = 0"),
    "fano_factor": Variable("lead", "1", "Fano factor"),
    "conductance": Variable("lead", "e**2/hbar", "conductance dI/dV"),
    "conductance_slope": Variable("lead", "e**3/hbar/eV", "slope of the conductance d²I/dV²"),
    "inelastic_spectrum": Variable("lead", "e/eV", "inelastic spectrum (d²I/dV²) / (dI/dV)"),
}

VARIABLES = MEANS | errors_of(MEANS)

"""Variables of steady states, transients and correlations."""

from nmefld_xr.schema._variable import Variable

VARIABLES = {
    "excitation": Variable("mode", "1", "vibrational excitation N_vib"),
    "excitation_error": Variable("mode", "1", "standard error of N_vib"),
    "stationary": Variable("", "1", "whether the energy has stopped drifting", "bool"),
}

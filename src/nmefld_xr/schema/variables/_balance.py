"""Variables of the energy balance."""

from nmefld_xr.schema.variables._variable import Variable

VARIABLES = {
    "amplitude": Variable("amplitude", "L", "amplitude A"),
    "effective_friction": Variable("amplitude", "hbar/L**2", "friction over a cycle"),
    "effective_noise": Variable("amplitude", "hbar*eV/L**2", "noise over a cycle"),
    "amplitude_distribution": Variable("amplitude", "1/L", "stationary probability density"),
    "orbit_centre": Variable("", "L", "centre of the orbits"),
    "largest_amplitude": Variable("", "L", "amplitude that holds all but 1e-8 of the probability"),
    "first_well_excitation": Variable("", "1", "N_vib of the well that a cold start fills"),
    "second_well_amplitude": Variable("", "L", "amplitude of the second well"),
    "escape_time": Variable("", "hbar/eV", "mean time from the first well to the second"),
    "damping_ratio": Variable("", "1", "mean of |friction| / mΩ"),
    "frequency_shift": Variable("", "1", "mean relative shift of the frequency from Ω"),
    "interpolation_error": Variable("", "1", "relative change of the energy with half the orbits"),
    "metastable": Variable("", "1", "whether a cold start is trapped in the first well", "bool"),
    "cut_off": Variable("", "1", "whether the distribution outgrows the amplitudes", "bool"),
}

"""Variables of the forces dataset."""

from nmefld_xr.schema.variables._variable import Variable

COORDINATES = {
    "x": Variable("x", "L", "position"),
    "t": Variable("t", "hbar/eV", "time"),
    "omega": Variable("omega", "eV", "frequency ω"),
    "lead": Variable("lead", "1", "lead", "str"),
    "site": Variable("site", "1", "site", "int64"),
    "mode": Variable("mode", "1", "mode", "str"),
    "mode_other": Variable("mode_other", "1", "mode", "str"),
}

#: Small NumPy-backed values of each sweep point. Later stages choose their defaults from these,
#: which is how they stay lazy.
SCALES = {
    "mode_mass": Variable("mode", "hbar**2/eV/L**2", "mass"),
    "mode_frequency": Variable("mode", "eV", "harmonic frequency Ω of the bare well"),
    "equilibrium_position": Variable("mode", "L", "minimum of the bare potential"),
    "thermal_energy": Variable("", "eV", "temperature k_BT"),
    "fastest_rate": Variable("", "eV/hbar", "estimated fastest rate of the nuclear motion"),
    "relaxation_time": Variable("", "hbar/eV", "estimated slowest relaxation time of the energy"),
}

#: What the motion adds to the mean of a table Y: v · Y_path · v for the electrons' memory of the
#: path, and Y_commutator for the difference between emission and absorption. All are optional.
INELASTIC = {
    "current_path": Variable(
        "x lead mode mode_other", "e*hbar/eV/L**2", "path's term of the current per velocity²"
    ),
    "current_commutator": Variable("x lead", "e*eV/hbar", "commutator's term of the current"),
    "population_path": Variable(
        "x site mode mode_other",
        "hbar**2/eV**2/L**2",
        "path's term of the population per velocity²",
    ),
    "population_commutator": Variable("x site", "1", "commutator's term of the population"),
    "electronic_noise_path": Variable(
        "x lead mode mode_other", "e**2*hbar/eV/L**2", "path's term of the noise per velocity²"
    ),
    "electronic_noise_commutator": Variable(
        "x lead", "e**2*eV/hbar", "commutator's term of the noise"
    ),
}

#: Cumulants of the charge Q that has left a lead, at a fixed position. All are optional.
COUNTING = {
    "electronic_noise": Variable("x lead", "e**2*eV/hbar", "electrons' current noise at ω = 0"),
    "current_force_correlation": Variable(
        "x lead mode", "e*eV/L", "correlation of the current and the force at ω = 0"
    ),
    "counted_friction": Variable(
        "x lead mode mode_other", "e*hbar/L**2", "cumulant of the charge and the friction at Ω"
    ),
    "counted_noise": Variable(
        "x lead mode mode_other", "e*hbar*eV/L**2", "cumulant of the charge and the noise at Ω"
    ),
    "resonant_noise": Variable("x mode mode_other", "hbar*eV/L**2", "noise D(Ω) of the force"),
}

#: Tables without memory, which embeddings and ensembles carry along.
SURFACES = {
    "potential": Variable("x", "eV", "bare potential U"),
    "bare_force": Variable("x mode", "eV/L", "bare force −∂U/∂x"),
    "adiabatic_force": Variable("x mode", "eV/L", "adiabatic electronic force"),
    "current": Variable("x lead", "e*eV/hbar", "current into the molecule"),
    "population": Variable("x site", "1", "population"),
    "current_response": Variable("x lead mode", "e/L", "change of the current per velocity"),
    "population_response": Variable(
        "x site mode", "hbar/eV/L", "change of the population per velocity"
    ),
    **INELASTIC,
    **COUNTING,
}

KERNELS = {
    "friction": Variable("x t mode mode_other", "eV/L**2", "friction kernel γ(t)"),
    "correlation": Variable("x t mode mode_other", "eV**2/L**2", "force correlation D(t)"),
    "friction_spectrum": Variable("x omega mode mode_other", "hbar/L**2", "friction Re γ(ω)"),
    "friction_spectrum_imag": Variable("x omega mode mode_other", "hbar/L**2", "friction Im γ(ω)"),
    "noise_spectrum": Variable("x omega mode mode_other", "hbar*eV/L**2", "noise D(ω)"),
    # Zero for one mode, and then left out.
    "noise_spectrum_imag": Variable("x omega mode mode_other", "hbar*eV/L**2", "noise Im D(ω)"),
    "truncation_error": Variable("x", "1", "estimated error of the hierarchy's truncation"),
}

#: Without a grid, the fit is judged at a few probes.
ON_THE_FLY = {
    "probe_error": Variable("", "1", "smallest tolerance that the fit meets at the probes"),
    "node_spacing": Variable("mode", "L", "distance between the nodes"),
}

VARIABLES = COORDINATES | SCALES | SURFACES | KERNELS | ON_THE_FLY

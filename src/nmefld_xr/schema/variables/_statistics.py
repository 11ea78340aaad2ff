"""Variables of steady states, transients and correlations.

A statistic of a table keeps the table's name and unit. So `current` and `population` are declared
with the forces, and lose the grid's dimensions here. Transients gain the dimension ``t``.
"""

from nmefld_xr.schema.variables._forces import SURFACES
from nmefld_xr.schema.variables._variable import Variable, errors_of

COORDINATES = {
    "bin": Variable("bin", "1", "centre of the bin"),
    "batch": Variable("batch", "1", "batch of trajectories", "int64"),
    "lag": Variable("lag", "hbar/eV", "time lag"),
}

#: Each of these has a standard error, named with the suffix ``_error``.
MEANS = {
    "excitation": Variable("mode", "1", "vibrational excitation N_vib"),
    "vibrational_energy": Variable("mode", "eV", "vibrational energy"),
    "kinetic_energy": Variable("mode", "eV", "kinetic energy"),
    "potential_energy": Variable("mode", "eV", "potential energy"),
    "energy_drift": Variable("mode", "eV", "change of the energy after t_ss/2"),
    "adiabatic_current": Variable("lead", "e*eV/hbar", "adiabatic part of the current"),
    "adiabatic_population": Variable("site", "1", "adiabatic part of the population"),
    "sampled_correlation": Variable("lag mode mode_other", "eV**2/L**2", "sampled ⟨f(t) f(0)⟩"),
    "current_noise": Variable("omega lead", "e**2*eV/hbar", "vibrational current noise"),
    "zero_frequency_noise": Variable("lead", "e**2*eV/hbar", "vibrational current noise at ω = 0"),
    # These three take their unit, and their dimension over modes, leads or sites, from the
    # quantity that they describe.
    "density": Variable("bin", "1", "probability density"),
    "autocorrelation": Variable("lag", "1", "autocorrelation"),
    "power_spectrum": Variable("omega", "1", "power spectrum"),
}

_TABLES = {name: SURFACES[name] for name in ("current", "population")}

OTHERS = {
    "excitation_method_error": Variable("mode", "1", "estimated error of the method in N_vib"),
    "batch_current": Variable("batch lead", "e*eV/hbar", "current of a batch of trajectories"),
    "stationary": Variable("", "1", "whether the energy has stopped drifting", "bool"),
    "settling_time": Variable("", "hbar/eV", "time t_ss from which averages are taken"),
    "n_running": Variable("", "1", "number of trajectories in the average", "int64"),
    "n_left_grid": Variable("", "1", "number of trajectories that left the grid", "int64"),
    "n_overflowed": Variable("", "1", "number of trajectories that overflowed", "int64"),
    "n_stopped": Variable("", "1", "number of trajectories that were stopped", "int64"),
    "outside_bins": Variable("", "1", "fraction of the samples outside the bins"),
    "decayed": Variable("lead", "1", "whether the correlation decays within the lags", "bool"),
    "target_correlation": Variable("lag mode mode_other", "eV**2/L**2", "target ⟨D(x₀, t)⟩"),
    "current_correction": Variable(
        "trajectory t lead", "e*eV/hbar", "non-adiabatic part of the current"
    ),
    "population_correction": Variable(
        "trajectory t site", "1", "non-adiabatic part of the population"
    ),
}

VARIABLES = COORDINATES | MEANS | errors_of(MEANS | _TABLES) | OTHERS

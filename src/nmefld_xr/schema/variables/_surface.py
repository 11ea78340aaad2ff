"""Variables of scattering, escape and lifetimes."""

from nmefld_xr.schema.variables._variable import Variable, errors_of

COORDINATES = {
    "exit_side": Variable("exit_side", "1", "end of the range", "str"),
    "vibrational_level": Variable("vibrational_level", "1", "vibrational level", "int64"),
    "loss": Variable("bin", "eV", "energy loss"),
}

#: Each of these has a standard error, named with the suffix ``_error``.
ESTIMATES = {
    "sticking": Variable("", "1", "probability of staying to the end"),
    "desorption": Variable("", "1", "probability of leaving"),
    "exit_probability": Variable("mode exit_side", "1", "probability of leaving at one end"),
    "mean_energy_loss": Variable("", "eV", "mean energy loss"),
    "loss_density": Variable("bin", "1/eV", "probability density"),
    "level_probability": Variable("vibrational_level", "1", "probability"),
    "mean_level": Variable("", "1", "mean vibrational level"),
    "escape_rate": Variable("", "eV/hbar", "escape rate"),
    "survival": Variable("t", "1", "survival probability"),
    "lifetime": Variable("mode", "hbar/eV", "vibrational lifetime T₁"),
}

OTHERS = {
    "energy_loss": Variable("trajectory", "eV", "energy loss"),
    "final_level": Variable("trajectory", "1", "final vibrational level, from the action"),
    "n_counted": Variable("", "1", "number of trajectories that the result rests on", "int64"),
    "n_undecided": Variable("", "1", "number of trajectories still able to leave", "int64"),
    "n_unbound": Variable("", "1", "number of trajectories whose vibration is not bound", "int64"),
    "exponential": Variable("", "1", "whether the decay is consistent with one rate", "bool"),
}

VARIABLES = COORDINATES | ESTIMATES | errors_of(ESTIMATES) | OTHERS

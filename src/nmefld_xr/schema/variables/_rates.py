"""Variables of rates from the reactive flux."""

from nmefld_xr.schema.variables._variable import Variable, errors_of

#: Each of these has a standard error, named with the suffix ``_error``.
ESTIMATES = {
    "rate": Variable("", "eV/hbar", "rate"),
    "tst_rate": Variable("", "eV/hbar", "rate of transition-state theory"),
    "transmission": Variable("t", "1", "transmission κ(t)"),
    "transmission_coefficient": Variable("", "1", "transmission coefficient κ"),
}

OTHERS = {
    "plateau_start": Variable("", "hbar/eV", "time from which κ(t) is averaged"),
    "plateau_end": Variable("", "hbar/eV", "time at which the trajectories end"),
    "n_beads": Variable("", "1", "number of beads", "int64"),
}

VARIABLES = ESTIMATES | errors_of(ESTIMATES) | OTHERS

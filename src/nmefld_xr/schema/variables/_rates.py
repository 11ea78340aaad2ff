"""Variables of rates from the reactive flux."""

from dataclasses import replace

from nmefld_xr.schema.variables._variable import Variable

#: Each of these has a standard error, named with the suffix ``_error``.
ESTIMATES = {
    "rate": Variable("", "eV/hbar", "rate"),
    "tst_rate": Variable("", "eV/hbar", "rate of transition-state theory"),
    "transmission": Variable("t", "1", "transmission κ(t)"),
    "transmission_coefficient": Variable("", "1", "transmission coefficient κ"),
}

ERRORS = {
    f"{name}_error": replace(estimate, long_name=f"standard error of the {estimate.long_name}")
    for name, estimate in ESTIMATES.items()
}

OTHERS = {
    "plateau_start": Variable("", "hbar/eV", "time from which κ(t) is averaged"),
    "plateau_end": Variable("", "hbar/eV", "time at which the trajectories end"),
    "n_beads": Variable("", "1", "number of beads", "int64"),
}

VARIABLES = ESTIMATES | ERRORS | OTHERS

"""Variables of an ensemble."""

from enum import IntEnum

from nmefld_xr.schema.variables._variable import Variable


class Status(IntEnum):
    """How a trajectory ended. Its samples are NaN from then on."""

    COMPLETED = 0
    LEFT_GRID = 1
    OVERFLOWED = 2
    STOPPED_BELOW = 3
    STOPPED_ABOVE = 4
    #: Only for whole atoms: the calculator raised an error.
    FAILED = 5


VARIABLES = {
    "trajectory": Variable("trajectory", "1", "trajectory", "int64"),
    "segment": Variable("segment", "hbar/eV", "time of the checkpoint"),
    "initial_position": Variable("trajectory mode", "L", "initial position"),
    "initial_momentum": Variable("trajectory mode", "hbar/L", "initial momentum"),
    # Samples are float32 unless the ensemble has double precision.
    "position": Variable("trajectory t mode", "L", "position"),
    "momentum": Variable("trajectory t mode", "hbar/L", "momentum"),
    "stochastic_force": Variable("trajectory t mode", "eV/L", "stochastic force"),
    # An ensemble without a grid has no tables to evaluate later, so it records these instead.
    "sampled_potential": Variable("trajectory t", "eV", "bare potential along the trajectory"),
    "sampled_current": Variable("trajectory t lead", "e*eV/hbar", "current along the trajectory"),
    "sampled_population": Variable("trajectory t site", "1", "population along the trajectory"),
    # A ring polymer's energies are estimators over its beads, and do not follow from its centroid.
    "sampled_kinetic_energy": Variable("trajectory t mode", "eV", "kinetic energy estimator"),
    "sampled_potential_energy": Variable("trajectory t mode", "eV", "potential energy estimator"),
    # Of a stationary start. Its mean is zero, and `steady_state` lowers its errors with it.
    "control_variate": Variable("trajectory t control_function", "1", "control variate"),
    # An ensemble may keep these in place of its samples. Each has the unit of its summand.
    "sums": Variable("trajectory time_span summand", "1", "sum over a span of samples"),
    "time_span": Variable("time_span", "hbar/eV", "time of the last sample in the span"),
    "summand": Variable("summand", "1", "quantity that is summed", "str"),
    "status": Variable("trajectory", "1", "how the trajectory ended", "int8"),
    "stop_mode": Variable("trajectory", "1", "index of the mode that ended it, or −1", "int8"),
    "final_time": Variable("trajectory", "hbar/eV", "time at which the trajectory ended"),
    "final_position": Variable("trajectory mode", "L", "final position"),
    "final_momentum": Variable("trajectory mode", "hbar/L", "final momentum"),
    "checkpoint": Variable(
        "trajectory segment word", "1", "full state after each chunk of time", "uint32"
    ),
}

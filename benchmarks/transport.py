"""What the current's inelastic terms cost, and how long a smooth inelastic spectrum takes."""

import time

import dask
import numpy as np
from _timing import TRAJECTORIES, fastest, junction, one_core, propagation, show

import nmefld_xr as nx


def spectrum():
    """Seconds on all cores from the model to d²I/dV², and its peak over its median error."""
    start, biases = time.perf_counter(), np.linspace(0.02, 0.197, 60)
    model = nx.donor_acceptor(
        delta=0.0, frequency=0.1, gamma=0.5, kT=0.008, coupling=0.02, phi=biases
    )
    memory = nx.path_memory(model, tolerance=0.002)
    run = nx.propagate(memory, 256, common_noise="phi", initial="stationary")
    with dask.config.set(scheduler="threads", num_workers=2):
        found = nx.conductance(nx.steady_state(run)).compute()
    peak = float(found.conductance_slope.max() / found.conductance_slope_error.median())
    return time.perf_counter() - start, peak


def measure():
    seconds, peak = spectrum()
    one_core()
    model = junction()
    with_terms, without = (
        nx.path_memory(model, forces=nx.electronic_forces(model, transport=on)).compute()
        for on in (True, False)
    )

    def averaged(memory):
        return lambda: nx.steady_state(nx.propagate(memory, TRAJECTORIES, duration=8e4)).compute()

    times = fastest(propagation(with_terms, 10_000), propagation(without, 10_000), repeats=3)
    step = times[0] / times[1] - 1
    times = fastest(averaged(with_terms), averaged(without), repeats=3)
    mean = times[0] / times[1] - 1
    return [
        (
            "An inelastic spectrum of 60 biases on 2 cores",
            f"{seconds:.0f} s, for a peak of {peak:.0f} times its error",
            "120 s, 10 times",
            seconds < 120 and peak > 10,
        ),
        ("The current's inelastic terms in `propagate`", f"{step:+.0%}", "+25%", step < 0.25),
        ("The same, together with `steady_state`", f"{mean:+.0%}", "+25%", mean < 0.25),
    ]


if __name__ == "__main__":
    show(measure())

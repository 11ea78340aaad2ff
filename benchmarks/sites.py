"""The cost of path memory against the number of sites, from the model to the embedding."""

import time

import numpy as np
from _timing import one_core, show

import nmefld_xr as nx

SITES = (25, 50, 100)


def chain(sites):
    """A chain between biased leads, whose middle bond vibrates."""
    h, slope = -0.2 * (np.eye(sites, k=1) + np.eye(sites, k=-1)), np.zeros((sites, sites))
    slope[sites // 2 - 1, sites // 2] = slope[sites // 2, sites // 2 - 1] = 0.01
    leads = {
        name: nx.Lead((0.3 * np.eye(sites)[end]).tolist(), mu=mu, kT=0.025, bandwidth=10)
        for name, end, mu in (("left", 0, 0.05), ("right", -1, -0.05))
    }
    return nx.Model(hamiltonian=lambda x: h + slope * x, leads=leads, potential=nx.harmonic(0.03))


def measure():
    one_core()
    seconds = []
    for sites in (4, *SITES):  # the first run warms up
        start = time.process_time()
        nx.path_memory(chain(sites)).compute()
        seconds.append(time.process_time() - start)
    power = np.log(seconds[-1] / seconds[-2]) / np.log(SITES[-1] / SITES[-2])
    times = ", ".join(f"{each:.1f}" for each in seconds[1:])
    return [
        (
            f"Path memory of chains of {', '.join(map(str, SITES))} sites",
            f"{times} s, growing at last as the power {power:.1f}",
            "at most the power 3",
            power <= 3,
        )
    ]


if __name__ == "__main__":
    show(measure())

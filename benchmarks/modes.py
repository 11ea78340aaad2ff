"""The cost of a step against the number of modes, through `propagate` on one core."""

import time
import warnings
from functools import partial

import numpy as np
from _timing import TRAJECTORIES, fastest, kernel_calls, one_core, propagation, show

import nmefld_xr as nx

STEPS = 100_000
SCHEMES = {
    "6 + 20 poles": {"friction_poles": 6, "noise_poles": 20, "noise": "ou"},
    "6 + 8 filter poles": {"friction_poles": 6, "noise_poles": 8, "noise": "filter"},
}


def junction(count):
    """Modes that alternately mix the two levels and move them apart."""
    modes = ("x", "y", "z")[:count]
    hopping, level = (f"0.014 * ({' + '.join(modes[first::2]) or 0})" for first in (0, 1))
    leads = {"left": ([0.1, 0], 0.1), "right": ([0, 0.1], -0.1)}
    return nx.Model(
        hamiltonian=[[f"-0.05 + {level}", hopping], [hopping, f"0.05 - {level}"]],
        leads={name: nx.Lead(gamma, kT=0.026, mu=mu) for name, (gamma, mu) in leads.items()},
        potential=[f"{0.015 + 0.005 * index} * {mode}**2" for index, mode in enumerate(modes)],
        mass=1 / 0.03,
        modes=modes,
    )


def _completed(embedding, steps):
    assert (propagation(embedding, steps)().status == 0).all()


def _extrapolated(embedding, steps):
    """The seconds of a run, from one of a fifth of its steps whose kernel counts five times."""
    with kernel_calls() as calls:
        start = time.perf_counter()
        _completed(embedding, steps // 5)
        return time.perf_counter() - start + 4 * sum(call[-1] for call in calls)


def measure():
    one_core()
    warnings.simplefilter("ignore", nx.ConvergenceWarning)  # the pole counts are fixed for timing
    forces = []
    for count in (1, 2, 3):
        model = junction(count)
        grid = dict.fromkeys(model.modes, np.linspace(-12, 12, 25 if count < 3 else 9))
        x = grid if count > 1 else grid["x"]
        forces.append(nx.electronic_forces(model, x=x, transport=False).persist())
    schemes = {
        name: [nx.decompose(f, **options) for f in forces] for name, options in SCHEMES.items()
    }
    rows = []
    for name, embeddings in ({"Markovian": map(nx.markovian, forces)} | schemes).items():
        steps = 5 * STEPS if name == "Markovian" else STEPS  # so that tables are a small part
        embeddings = [each.compute() for each in embeddings]
        for each in embeddings:
            _completed(each, 100)  # compiles
        runs = [partial(_completed, each, steps) for each in embeddings[:2]]
        seconds = fastest(*runs, repeats=3 if "filter" in name else 1, warm=True)
        seconds.append(_extrapolated(embeddings[2], steps))
        one, two, three = 1e9 * np.array(seconds) / steps / TRAJECTORIES
        measured = f"{two / one:.1f}× ({two:.1f} ns against {one:.1f} ns)"
        most = 4.5 if "filter" in name else 5
        rows.append((f"{name}: two modes against one", measured, f"≤ {most}×", two <= most * one))
        rows.append(
            (f"{name}: three modes", f"{three / one:.1f}× ({three:.1f} ns)", "reported", True)
        )
    return rows


if __name__ == "__main__":
    show(measure())

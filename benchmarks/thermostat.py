"""Constant poles, beside i-PI's GLE thermostat on the same drift matrix, on one core."""

import sys
from pathlib import Path

import numpy as np
from _timing import TRAJECTORIES, fastest, one_core, propagation, show
from ipi.engine.atoms import Atoms
from ipi.engine.thermostats import ThermoGLE
from ipi.utils.prng import Random
from scipy.linalg import solve_continuous_lyapunov

sys.path.append(str(Path(__file__).parent.parent / "tests"))
import linear

DT, STEPS, OUR_STEPS = 2.0, 6000, 100_000


def _variables():
    """6 friction and 20 noise poles, which damp the vibration within a few periods."""
    friction = linear.random_variables("poles", "white", poles=6)
    noise = linear.random_variables("markovian", "ou", poles=20)
    return {name: friction[name] for name in ("friction_weight", "friction_rate")} | {
        name: noise[name] for name in ("noise_weight", "noise_rate")
    }


def _with_ipi(variables):
    """ABOBA with i-PI's thermostat as the O step. Returns each trajectory's mean x² + p²."""
    drift, diffusion = (matrix[1:, 1:] for matrix in linear.system(variables))
    scale = np.r_[np.sqrt(linear.OMEGA), np.ones(len(drift) - 1)]  # i-PI weights p by the mass
    drift, diffusion = drift * scale[:, None] / scale, diffusion * np.outer(scale, scale)
    atoms = Atoms(TRAJECTORIES // 3 + 1)
    atoms.m[:] = 1 / linear.OMEGA
    thermostat = ThermoGLE(dt=DT, A=-drift, C=solve_continuous_lyapunov(drift, -diffusion))
    thermostat.bind(atoms=atoms, prng=Random(seed=1))
    x, total, half = np.zeros(3 * atoms.natoms), 0.0, linear.OMEGA * DT / 2
    p = np.zeros_like(x)
    for step in range(STEPS):
        x += half * p
        thermostat.p = p - half * x
        thermostat.step()
        p = np.asarray(thermostat.p) - half * x
        x += half * p
        if step >= STEPS // 3 and step % 50 == 0:
            total = total + x**2 + p**2
    return total / len(range(STEPS // 3, STEPS, 50))


def measure():
    one_core()
    variables = _variables()
    run = propagation(linear.embedding(variables), OUR_STEPS, DT)
    late = run().isel(t=slice(100, None))
    ours, theirs = (late.position**2 + late.momentum**2).mean("t").values, _with_ipi(variables)
    errors = [each.std() / np.sqrt(each.size) for each in (ours, theirs)]
    seconds = fastest(run, lambda: _with_ipi(variables), repeats=1)
    cost, peer = 1e9 * np.array(seconds) / (OUR_STEPS * ours.size, STEPS * theirs.size)
    return [
        (
            "Constant poles, 6 + 20, against i-PI",
            f"{peer / cost:.0f}× ({cost:.1f} ns against {peer:.0f} ns)",
            "reported",
            True,
        ),
        (
            "Their stationary ⟨x² + p²⟩",
            f"{ours.mean():.3f} ± {errors[0]:.3f}, i-PI {theirs.mean():.3f} ± {errors[1]:.3f}, "
            f"exact {np.trace(linear.covariance(variables)):.3f}",
            "the same",
            abs(ours.mean() - theirs.mean()) < 4 * np.hypot(*errors),
        ),
    ]


if __name__ == "__main__":
    show(measure())

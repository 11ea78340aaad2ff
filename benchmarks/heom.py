"""HEOM forces against sparse solves with QuTiP's generator, and the quantum benchmark's cost.

QuTiP gets the same hierarchy: the same tier and the same exponentials. One sparse factorisation
serves its friction and its noise at a frequency. Its time is scaled up from a sample of one
position and three frequencies. Run with OMP_NUM_THREADS=1.
"""

import resource
import sys
import time
from pathlib import Path

import numpy as np

import nmefld_xr as nx
from nmefld_xr.electronic.heom._solver import check

X, OMEGA = np.linspace(-20, 20, 41), np.linspace(0, 1, 200)
TIER, POLES = 3, 4
SAMPLED_X, SAMPLED_OMEGA = 23, [6, 40, 100]


def timed(function):
    start = time.process_time()
    return function(), time.process_time() - start


def peak_memory():
    """Of this process so far, in GB."""
    unit = 1e9 if sys.platform == "darwin" else 1e6
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit


def quantum(delta, phi):
    lazy = nx.quantum_steady_state(nx.donor_acceptor(delta=delta, phi=phi))
    return timed(lambda: lazy[["excitation", "converged"]].compute(scheduler="synchronous"))


def measure() -> list[tuple[str, str, str, bool]]:
    model = nx.donor_acceptor(delta=0.1, phi=0.4, interaction=0.1)
    options = {"x": X, "omega": OMEGA, "tier": TIER, "poles": POLES, "tolerance": 0.05}
    forces, ours = timed(
        lambda: nx.electronic_forces(model, transport=False, **options).compute(
            scheduler="synchronous"
        )
    )
    memory = peak_memory()
    (cold, cold_time), (hot, hot_time) = quantum(-0.1, 0.7), quantum(0.1, 0.4)
    quantum_memory = peak_memory()

    sys.path.append(str(Path(__file__).resolve().parent.parent / "tests"))
    from with_qutip import Forces

    system = model._at(next(model._points()))
    truncation = check(system, X[:, None], None, TIER, POLES)
    peer, static = timed(lambda: Forces(system, truncation, X[[SAMPLED_X]]))
    spectra, sample = timed(lambda: [peer.spectra(omega) for omega in OMEGA[SAMPLED_OMEGA]])
    theirs = len(X) * (static + len(OMEGA) * sample / len(SAMPLED_OMEGA))
    found = forces.isel(x=SAMPLED_X, omega=SAMPLED_OMEGA)
    found = np.column_stack([found.friction_spectrum, found.noise_spectrum])
    difference = np.max(np.abs(found - np.real(spectra)) / np.abs(found).max(axis=0))

    return [
        (
            "HEOM forces at tier 3, 41 positions and 200 frequencies, against QuTiP (sampled)",
            f"{theirs / ours:.0f} times ({ours:.1f} s against {theirs:.0f} s)",
            "30 times",
            theirs / ours >= 30,
        ),
        ("Their difference from QuTiP's", f"{difference:.1e}", "1e-6", bool(difference < 1e-6)),
        ("Their peak memory", f"{memory:.2f} GB", "2 GB", memory < 2),
        (
            f"Quantum steady state with N_vib = {cold.excitation.item():.2f}",
            f"{cold_time:.1f} s",
            "120 s",
            cold_time < 120 and bool(cold.converged),
        ),
        (
            f"Quantum steady state with N_vib = {hot.excitation.item():.1f}",
            f"{quantum_memory:.2f} GB ({hot_time:.1f} s)",
            "16 GB",
            quantum_memory < 16 and bool(hot.converged),
        ),
    ]


if __name__ == "__main__":
    for what, measured, target, met in measure():
        print(f"{what}: {measured} (target {target}, {'met' if met else 'MISSED'})")

"""The cost of a trajectory step through `propagate`, beside JAX and NumPy, on one core."""

import os
import re
import sys
from functools import partial
from itertools import product
from subprocess import PIPE, Popen

import numba
import numpy as np
from _peers import with_jax, with_numpy
from _timing import DT, TRAJECTORIES, fastest, junction, kernel_calls, one_core, propagation, show

import nmefld_xr as nx
from nmefld_xr.dynamics.kernel._kernel import kernel

STEPS, LONG_STEPS = 200_000, 1_000_000
PEER_STEPS, WHITE_PEER_STEPS = 2000, 40_000

_PATH_MEMORY = f"""
import sys, time, dask, nmefld_xr as nx
dask.config.set(scheduler="sync")
path = nx.path_memory(nx.donor_acceptor(delta=0.1, phi=0.4)).compute()
for steps in map(int, sys.stdin):
    start = time.process_time()
    nx.propagate(path, {TRAJECTORIES}, duration=steps * {DT}, dt={DT}).position.compute()
    print(time.process_time() - start, flush=True)
"""


def _against_the_release():
    """The same program with either version's own embedding, in processes that take turns."""
    if not (baseline := os.environ.get("NMEFLD_BASELINE")):
        return []

    def nanoseconds(process, steps):
        print(steps, file=process.stdin, flush=True)
        return 1e9 * float(process.stdout.readline()) / steps / TRAJECTORIES

    command = [sys.executable, "-W", "ignore", "-c", _PATH_MEMORY]
    start = partial(Popen, command, stdin=PIPE, stdout=PIPE, text=True)
    with start(env=os.environ | {"PYTHONPATH": baseline}) as old, start() as new:
        _, *turns = [[nanoseconds(each, n) for each in (old, new)] for n in (100, STEPS, STEPS)]
    before, now = np.min(turns, axis=0)
    measured = f"{before / now:.2f}× ({now:.1f} ns against {before:.1f} ns)"
    return [("Path memory, against release 1.0.0", measured, "≥ 1.3×", before >= 1.3 * now)]


def _inside(embedding):
    """The table, the kernel's variant, and its own nanoseconds a step."""
    run, seconds = propagation(embedding, STEPS // 8), []
    for _ in range(3):
        with kernel_calls() as calls:
            run()
        seconds.append(sum(call[-1] for call in calls))
    segment, table, *_ = calls[0]
    return table, segment.variant(table), 1e9 * min(seconds) / (STEPS // 8 * TRAJECTORIES)


def _best_jax(table, steps):
    """The fastest of JAX's generators and of several ways to batch their draws."""
    forms = list(product(("threefry2x32", "rbg"), (1, 10, 100)))
    trials = [with_jax(table, TRAJECTORIES, steps // 4, *form) for form in forms]
    return with_jax(table, TRAJECTORIES, steps, *forms[np.argmin(fastest(*trials, repeats=2))])


def _check_same_physics(embedding, steps, *peers):
    """A peer that solved other equations would heat the vibration at another rate."""
    ours = propagation(embedding, steps, initial={"position": 0, "momentum": 0})()
    expected = (ours.final_position**2 + ours.final_momentum**2).values
    for peer in peers:
        found = np.square(peer()).sum(axis=0)
        error = np.sqrt((found.var() + expected.var()) / TRAJECTORIES)
        assert abs(found.mean() - expected.mean()) < 4.5 * error, "a peer's dynamics differ"


def _operations(table, variant):
    """Floating-point operations that a step cannot do without. A multiply-add counts as one."""
    memory, lines = table.friction_count, table.noise_count
    friction = {"none": 0, "poles": 8 * memory, "states": memory * (memory + 3)}[variant.friction]
    if variant.mapped:  # blending the matrix is then its product too
        friction = 4 * memory + 2
    noise = {"white": 1, "ou": 8 * lines, "filter": 9 * lines}[variant.noise]
    varying = set(table.columns.first) - set(table.columns.constant)
    columns = sum(table.columns.examples[name].view(float).size for name in varying)
    return 14 + friction + noise + 2 * columns + 13 * table.sizes()["draws"]


def _peak_rate():
    """Multiply-adds a nanosecond in a large single-precision matrix product."""
    matrix = np.ones((2000, 2000), np.float32)
    return 2000**3 / fastest(lambda: matrix @ matrix)[0] / 1e9


def _vector_share(variant):
    """The share of the arithmetic instructions that work on the widest registers in use."""
    cached = kernel(variant)
    fresh = numba.njit(cached.signatures[0], error_model="numpy")(cached.py_func)
    assembly = fresh.inspect_asm(fresh.signatures[0])
    found = re.findall(r"\bv(?:fn?m(?:add|sub)\d+|add|sub|mul|div|sqrt)([ps])[sd]\s(.*)", assembly)
    register = "zmm" if "zmm" in assembly else "ymm"
    packed = sum(kind == "p" and register in operands for kind, operands in found)
    return f"{packed} of {len(found)} on {register}" if found else "not an x86 processor"


def _costs(repeats, **runs):
    """Nanoseconds a step, from each run's function and its number of steps."""
    calls, steps = zip(*runs.values(), strict=True)
    seconds = np.array(fastest(*calls, repeats=repeats, warm=True))
    return dict(zip(runs, 1e9 * seconds / steps / TRAJECTORIES, strict=True))


def measure():
    one_core()
    forces = nx.electronic_forces(junction())
    embeddings = {
        "Paper's scheme, 6 + 20 poles": nx.decompose(forces, friction_poles=6, noise_poles=20),
        "Path memory with filter noise": nx.path_memory(junction()),
        "Markovian": nx.markovian(forces),
    }
    poles, path, white = (embedding.compute() for embedding in embeddings.values())
    insides = [_inside(embedding) for embedding in (poles, path, white)]
    assert (insides[0][0].friction_count, insides[0][0].noise_count) == (6, 20)
    jax = _best_jax(insides[0][0], PEER_STEPS)
    numpy = with_numpy(insides[0][0], TRAJECTORIES, PEER_STEPS)
    white_jax = _best_jax(insides[2][0], WHITE_PEER_STEPS)
    _check_same_physics(poles, PEER_STEPS, jax, numpy)
    _check_same_physics(white, WHITE_PEER_STEPS, white_jax)

    costs = _costs(
        1,
        poles=(propagation(poles, STEPS), STEPS),
        path=(propagation(path, STEPS), STEPS),
        jax=(jax, PEER_STEPS),
        numpy=(numpy, PEER_STEPS),
    ) | _costs(
        4,
        white=(propagation(white, STEPS), STEPS),
        unsampled=(propagation(white, LONG_STEPS, interval=LONG_STEPS * DT), LONG_STEPS),
        white_jax=(white_jax, WHITE_PEER_STEPS),
    )
    names, rows = list(embeddings), []
    for ours, peer, what, target in (
        ("poles", "jax", f"{names[0]}, against JAX", 6),
        ("poles", "numpy", f"{names[0]}, against NumPy", 8),
        ("path", "jax", f"{names[1]}, against JAX on the paper's scheme", 12),
        ("white", "white_jax", "Markovian, against JAX", 4),
        (
            "unsampled",
            "white_jax",
            "Markovian, against JAX, over 10⁶ steps and with no samples either",
            4,
        ),
    ):
        ratio = costs[peer] / costs[ours]
        measured = f"{ratio:.1f}× ({costs[ours]:.1f} ns against {costs[peer]:.1f} ns)"
        rows.append((what, measured, f"≥ {target}×", ratio >= target))
    rows += _against_the_release()
    rate = _peak_rate()
    for name, (table, variant, cost) in zip(names, insides, strict=True):
        floor = _operations(table, variant) / rate
        measured = (
            f"{cost:.1f} ns is {cost / floor:.1f}× the floor of {floor:.2f} ns; "
            f"arithmetic instructions: {_vector_share(variant)}"
        )
        rows.append((f"{name}, bare kernel", measured, "reported", True))
    return rows


if __name__ == "__main__":
    show(measure())

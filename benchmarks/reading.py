"""Reading large tables and many folders: time and peak memory, each in a process of its own."""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

READ = """
import json, os, resource, sys, time
import nmefld_xr as nx

def read(path):
    if os.path.isdir(path):
        nx.read_forces(path, potential=nx.harmonic(0.03))
    else:
        nx.read_forces(path, mass="1 u", temperature="300 K")
    return time.process_time(), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss

before, after = read(sys.argv[1]), read(sys.argv[2])
unit = 1e6 if sys.platform == "darwin" else 1e3
print(json.dumps([after[0] - before[0], (after[1] - before[1]) / unit]))
"""


def write(path, layout, values):
    """A table of about so many values. The long one is shuffled, with decimal commas."""
    rng = np.random.default_rng(0)
    x = [f"{each:.4f}" for each in np.linspace(0, 2, 100)]
    pool = [f"{each:.9e}" for each in rng.uniform(1, 2, 1000)]
    with path.open("w") as file:
        if layout == "wide":
            file.write(",".join(["energies [eV]", *x]) + "\n")
            for row in range(values // 101):
                cells = pool[row % 900 :][:100]
                file.write(f"{row * 1e-5:.5f},{','.join(cells)}\n")
        else:
            file.write("x [angstrom];omega [eV];friction [1/ps]\n")
            for i in rng.permutation(values // 300 * 100).tolist():
                file.write(
                    f"{x[i % 100]};{i // 100 * 1e-5:.5f};{pool[i % 997]}\n".replace(".", ",")
                )
    return path


def write_tree(folder, biases, positions):
    """Runs of the authors' HEOM code, whose integrands have 500 uneven steps each."""
    rng, kinds = np.random.default_rng(0), []
    for _ in range(50):
        files, energy = {}, rng.uniform(0.1, 0.8)
        for name, sign in (("friction", -1), ("corrfunc", 1)):
            steps = rng.uniform(0.5, 1.5, 500) * np.minimum(0.02 * 1.3 ** np.arange(500), 0.6)
            t = np.r_[0, steps.cumsum()]
            kernel = 1e-3 * np.exp(-t / 20) * np.cos(energy * t)
            rows = zip(t.tolist(), (sign * kernel).tolist(), strict=True)
            text = "".join(f"{a:15.5f} {b:15.10f}\n" for a, b in rows)
            files[name] = text, np.trapezoid(kernel, t)
        kinds.append(files)
    for bias, index in np.ndindex(biases, positions):
        x = (index - positions // 2) / 10
        run = folder / f"voltage_{bias / 20:.2f}eV" / f"x_{x:.1f}"
        run.mkdir(parents=True)
        for name, (text, total) in kinds[bias].items():
            (run / f"{name}_integrand_heom.dat").write_text(text)
            (run / f"{name}.dat").write_text(f"Coord. Val.\tValue\n{x:.12f}\t{total:.12f}\n")
        (run / "adiabatic_force.dat").write_text(f"Coord. Val.\tForce\n{x:f}\t{x / 1e3:f}\n")
        (run / "current_ad.dat").write_text(f"Coord. Val.\tCurrent\n{x:f}\t1.000000\t-1.000000\n")
    return folder


def folders() -> tuple[str, str, str, bool]:
    with tempfile.TemporaryDirectory() as name:
        trees = write_tree(Path(name, "small"), 1, 5), write_tree(Path(name, "large"), 20, 500)
        seconds, memory = json.loads(subprocess.check_output([sys.executable, "-c", READ, *trees]))
    work = "Reading 10,000 folders of HEOM runs, with 500 times in each kernel"
    return work, f"{seconds:.1f} s, {memory:.0f} MB", "30 s", seconds < 30


def measure() -> list[tuple[str, str, str, bool]]:
    rows = [folders()]
    with tempfile.TemporaryDirectory() as name:
        for layout in ("wide", "long"):
            small = write(Path(name, "small.csv"), layout, 1000)
            costs = []
            for values in (10**6, 10**7):
                path = write(Path(name, "large.csv"), layout, values)
                command = [sys.executable, "-c", READ, small, path]
                costs.append(json.loads(subprocess.check_output(command)))
            (seconds, memory), growth = costs[1], np.divide(costs[1], costs[0])
            rows += [
                (
                    f"Reading a {layout} table of 10⁷ values",
                    f"{seconds:.1f} s, {memory:.0f} MB",
                    "seconds",
                    seconds < 10,
                ),
                (
                    f"The {layout} table, 10⁷ against 10⁶ values",
                    f"{growth[0]:.1f} × the time, {growth[1]:.1f} × the memory",
                    "linear: at most 15 ×",
                    bool(growth.max() <= 15),
                ),
            ]
    return rows


if __name__ == "__main__":
    for row in measure():
        print(*row, sep=" | ")

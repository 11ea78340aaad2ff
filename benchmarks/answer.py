"""Whole commands: N_vib to 1% at the paper's 24 points, beside release 1.0.0; the quick start."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from _timing import show

import nmefld_xr as nx

QUICKSTART = Path(__file__).resolve().parents[1] / "examples" / "quickstart.toml"
STUDY = """\
[model]
kind = "donor-acceptor"
delta = [-0.1, 0.0, 0.1]
phi = [0.0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7]
[dynamics]
methods = ["path"]
seed = 1
"""


def command(folder, study, *options, **environment):
    """The seconds that `nmefld run` takes, and the bytes and the steady state that it stores."""
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        store = Path(scratch, "study.zarr")
        Path(scratch, "study.toml").write_text(study, "utf-8")
        environment = os.environ | {"NUMBA_CACHE_DIR": f"{folder}/cache"} | environment
        line = [sys.executable, "-m", "nmefld_xr.cli", "run", "study.toml", *options]
        start = time.perf_counter()
        subprocess.run(line, cwd=scratch, env=environment, check=True, capture_output=True)
        seconds = time.perf_counter() - start
        size = sum(path.stat().st_size for path in store.rglob("*") if path.is_file())
        return seconds, size, nx.load(store, group="steady_state").compute()


def measure():
    baseline = {"PYTHONPATH": os.environ["NMEFLD_BASELINE"]}
    with tempfile.TemporaryDirectory() as folder:
        cold, *_ = command(folder, QUICKSTART.read_text("utf-8"))
        runs = []
        for size, warm_up, environment in (
            ("trajectories = 1024", "trajectories = 16\nduration = 1e4", baseline),
            ("target_error = 0.01", "target_error = 0.5", {}),
        ):
            command(folder, STUDY + warm_up, "--no-figures", **environment)  # compiles
            runs.append(command(folder, STUDY + size, "--no-figures", **environment))
    (before, disk_before, old), (now, disk, new) = runs
    errors = [float((each.excitation_error / each.excitation).max()) for each in (old, new)]
    spread = np.hypot(old.excitation_error, new.excitation_error)
    apart = float(np.sqrt((((new.excitation - old.excitation) / spread) ** 2).mean()))
    return [
        (
            "N_vib to 1% at the paper's 24 points with path memory, against release 1.0.0",
            f"{before / now:.1f}× ({now:.1f} s against {before:.0f} s)",
            "≥ 10×",
            before / now >= 10,
        ),
        (
            "Their stores",
            f"{disk / 1e6:.0f} MB against {disk_before / 1e6:.0f} MB",
            "reported",
            True,
        ),
        (
            "Their largest error bars",
            f"{errors[1]:.2%} against {errors[0]:.2%}",
            "1%",
            errors[1] <= 0.01,
        ),
        (
            "Their difference, in standard errors (root mean square)",
            f"{apart:.1f}",
            "< 1.5",
            apart < 1.5,
        ),
        (
            "The quick start with its figures, and nothing compiled",
            f"{cold:.0f} s",
            "< 120 s",
            cold < 120,
        ),
    ]


if __name__ == "__main__":
    show(measure())

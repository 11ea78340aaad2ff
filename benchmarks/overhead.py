"""What comes on top of the kernel: forces and poles, dask and zarr, imports and compilation."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from _timing import fastest, junction, kernel_calls, one_core, propagation, show

import nmefld_xr as nx

_RUN = """
import nmefld_xr as nx
forces = nx.electronic_forces(nx.donor_acceptor(delta=0.1, phi=0.4))
nx.steady_state(nx.propagate(nx.decompose(forces), 16, duration=2e4)).compute()
"""


def _preparation(poles):
    def prepare():
        nx.decompose(nx.electronic_forces(junction())).compute()

    before, running = fastest(prepare, propagation(poles, 100_000), repeats=2)
    running *= 500 / 512
    measured = f"{before / running:.2f}× ({before:.2f} s against {running:.2f} s)"
    return "Forces and poles, against 500 × 10⁵ steps", measured, "< 1×", before < running


def _storing(name, embedding, repeats=1):
    """The first, short run only warms up."""
    shares = []
    for duration in (2e4, *[2e6] * repeats):
        with tempfile.TemporaryDirectory() as folder, kernel_calls() as calls:
            start = time.perf_counter()
            nx.save(nx.propagate(embedding, 1024, duration=duration), Path(folder) / "run.zarr")
            shares.append((time.perf_counter() - start) / sum(call[-1] for call in calls) - 1)
    what = f"dask and zarr on top of the bare kernel, {name}"
    return what, f"{min(shares[1:]):.1%}", "< 10%", min(shares[1:]) < 0.1


def _python(code, **environment):
    command = [sys.executable, "-W", "ignore", "-c", code]
    return subprocess.run(
        command, env=os.environ | environment, check=True, capture_output=True, text=True
    ).stdout


def _imports():
    codes = (
        "import xarray, dask.array",
        "import nmefld_xr",
        "from nmefld_xr import donor_acceptor, electronic_forces, decompose, propagate",
    )
    peer, bare, used = fastest(*(lambda code=code: _python(code) for code in codes), repeats=3)
    return [
        (what, f"{seconds / peer:.2f}× ({seconds:.2f} s against {peer:.2f} s)", target, met)
        for what, seconds, target, met in (
            ("`import nmefld_xr`, against xarray with dask", bare, "≤ 1.5×", bare <= 1.5 * peer),
            ("The same, with every stage up to `propagate` loaded", used, "reported", True),
        )
    ]


def _compilations():
    with tempfile.TemporaryDirectory() as folder:
        first, second = (
            _python(_RUN, NUMBA_CACHE_DIR=folder, NUMBA_DEBUG_CACHE="1").count("data saved")
            for _ in range(2)
        )
    measured = f"{second} (the first run: {first})"
    return "Functions compiled by a second run", measured, "0", first > 0 and second == 0


def measure():
    one_core()
    forces = nx.electronic_forces(junction())
    poles = nx.decompose(forces).compute()
    return [
        _preparation(poles),
        _storing("paper's scheme", poles),
        _storing("path memory", nx.path_memory(junction()).compute()),
        _storing("Markovian", nx.markovian(forces).compute(), repeats=3),
        *_imports(),
        _compilations(),
    ]


if __name__ == "__main__":
    show(measure())

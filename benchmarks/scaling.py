"""How time and memory grow with a run, and what a second worker gains.

The full size writes 4 GB twice, one store at a time, under TMPDIR. For a smaller trial, give the
size in GB as an argument.
"""

import json
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import nmefld_xr as nx
from nmefld_xr.study._cluster import cluster

_TRAJECTORIES, _SAMPLE_BYTES, _INTERVAL = 1024, 8, 100.0
#: A process's peak moves by some percent with the order in which its threads run.
_SAME_MEMORY = 1.1


def _forces():
    return nx.electronic_forces(nx.donor_acceptor(delta=0.1, phi=0.4))


def _write_and_reduce(embedding, trajectories, samples):
    start = time.perf_counter()
    with tempfile.TemporaryDirectory() as folder:
        path, duration = Path(folder) / "run.zarr", (samples - 1) * _INTERVAL
        nx.save(nx.propagate(embedding, trajectories, duration=duration, interval=_INTERVAL), path)
        nx.steady_state(nx.load(path)).compute()
        return time.perf_counter() - start


def _peak():
    """This process's peak memory in GB."""
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (1e9 if sys.platform == "darwin" else 1e9 / 1024)


def _one_size(trajectories, samples):
    white = nx.markovian(_forces()).compute()
    _write_and_reduce(white, 16, 4096)
    return _write_and_reduce(white, trajectories, samples), _peak()


def _unsaved_size(trajectories, samples):
    times = {"duration": (samples - 1) * 20.0, "interval": 20.0}
    nx.steady_state(nx.propagate(nx.markovian(_forces()), trajectories, **times)).compute()
    return [_peak()]


def _in_a_new_process(trajectories, samples, run=_one_size):
    code = f"import scaling; print(list(scaling.{run.__name__}({trajectories}, {samples})))"
    output = subprocess.check_output([sys.executable, "-c", code], cwd=Path(__file__).parent)
    return json.loads(output)


def _unsaved():
    """The first of the three runs only compiles."""
    (_,), (short,), (long,) = (
        _in_a_new_process(256, n, _unsaved_size) for n in (64, 4096, 409_600)
    )
    what = "A hundred times the duration, reduced without saving: memory"
    used = f"{long / short:.2f}× ({long:.2f} GB against {short:.2f} GB)"
    return what, used, "no more, within 10%", long <= _SAME_MEMORY * short


def _growth(gigabytes):
    samples = round(gigabytes * 1e8 / (_TRAJECTORIES * _SAMPLE_BYTES))
    _in_a_new_process(16, 4096)  # compiling would add to the first peak
    seconds, memory = _in_a_new_process(_TRAJECTORIES, samples)
    larger = {
        "trajectories": _in_a_new_process(10 * _TRAJECTORIES, samples),
        "duration": _in_a_new_process(_TRAJECTORIES, 10 * samples),
    }
    peak = max(each for _, each in larger.values())
    rows = [
        (f"Memory to write, then reduce, {gigabytes:g} GB", f"{peak:.2f} GB", "< 1 GB", peak < 1)
    ]
    for name, (longer, more) in larger.items():
        took = f"{longer / seconds:.1f}× ({longer:.0f} s against {seconds:.1f} s)"
        used = f"{more / memory:.2f}× ({more:.2f} GB against {memory:.2f} GB)"
        same = more <= _SAME_MEMORY * memory
        rows.append((f"Ten times the {name}: time", took, "≤ 11×", longer <= 11 * seconds))
        rows.append((f"Ten times the {name}: memory", used, "no more, within 10%", same))
    return rows


def _workers(gigabytes):
    poles, samples = nx.decompose(_forces()).compute(), max(4096, round(gigabytes * 1024))
    seconds = []
    for workers in (1, 2):
        with cluster(workers, None, print):
            _write_and_reduce(poles, _TRAJECTORIES, 512)  # each worker loads its kernel
            seconds.append(_write_and_reduce(poles, 4 * _TRAJECTORIES, samples))
    one, two = seconds
    measured = f"{one / two:.2f}× ({two:.1f} s against {one:.1f} s)"
    return "Two workers against one, writing and reducing", measured, "≥ 1.8×", one >= 1.8 * two


def _graph():
    start = time.perf_counter()
    model = nx.donor_acceptor(
        delta=[0.005 * n - 0.1 for n in range(40)], phi=[0.016 * n for n in range(25)]
    )
    forces = nx.electronic_forces(model)
    surveyed = time.perf_counter()
    nx.steady_state(nx.propagate(nx.decompose(forces), 10_000, duration=1e6))
    seconds = time.perf_counter() - start
    measured = f"{seconds:.1f} s ({surveyed - start:.1f} s of it to survey the model)"
    what = "The graph of 1,000 sweep points × 10,000 trajectories × 10,001 samples"
    return what, measured, "seconds (< 30 s)", seconds < 30


def measure(gigabytes=4.0):
    return [*_growth(gigabytes), _unsaved(), _workers(gigabytes), _graph()]


if __name__ == "__main__":
    for row in measure(*map(float, sys.argv[1:])):
        print(*row, sep=" | ")

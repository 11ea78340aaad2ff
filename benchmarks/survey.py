"""Run seeded random junctions with every default, and compare them with independent values.

    python benchmarks/survey.py [--first 1000] [--count 200] [--family ordinary] [--figure FILE]

Each junction adds a line to `--out`, and a run that was stopped goes on from there. The exit status
is 1 if a junction crashed, or if a result marked reliable is off by 5% and by three errors.
"""

import argparse
import json
import signal
import time
import warnings
from contextlib import contextmanager, suppress
from pathlib import Path

import dask
import numpy as np
from _junctions import Junction
from _references import REFERENCES

import nmefld_xr as nx

#: How each family is drawn, and the theories that may check it.
FAMILIES = {
    "ordinary": (Junction.of, REFERENCES),
    "strong": (Junction.strong, {"quantum solver": REFERENCES["quantum solver"]}),
}


class OutOfTime(BaseException):
    """No handler of ordinary errors may take this for one of its own."""


@contextmanager
def limited(seconds):
    """Interrupt after so many seconds of CPU time."""

    def interrupt(*_):
        raise OutOfTime

    signal.signal(signal.SIGPROF, interrupt)
    signal.setitimer(signal.ITIMER_PROF, seconds, 1)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)


def reference(junction, forces, theories, limit):
    """The first theory that holds and finishes, and its value."""
    for name, theory in theories.items():
        with suppress(OutOfTime, nx.InputError), limited(limit):
            if (value := theory(junction, forces)) is not None:
                return {"theory": name, "reference": float(value)}
    return {}


def run(seed, limit=600.0, reference_limit=600.0, family="ordinary"):
    """One junction's record. `outcome` is reliable, flagged, unfinished or crashed."""
    draw_junction, theories = FAMILIES[family]
    junction = draw_junction(seed)
    record = {"seed": seed, "junction": str(junction), "interacting": bool(junction.interaction)}
    start = time.process_time()
    with dask.config.set(scheduler="sync"), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            with limited(limit):
                model = junction.model()
                forces = nx.electronic_forces(model)
                if junction.interaction:  # the references read them too
                    forces = forces.compute()
                memory = nx.path_memory(model, forces=forces)
                result = nx.steady_state(nx.propagate(memory)).compute()
        except OutOfTime:
            return record | {"outcome": "unfinished", "seconds": limit}
        except Exception as error:
            return record | {"outcome": "crashed", "doubt": repr(error), "seconds": limit}
        record |= {
            "outcome": "reliable" if result.reliable else "flagged",
            "seconds": time.process_time() - start,
            "doubt": str(result.doubt.item()),
            "warnings": [str(each.message) for each in caught],
        }
        names = "excitation", "excitation_error", "excitation_method_error", "noise_correction"
        record |= {name: float(result[name]) for name in names}
        return record | reference(junction, forces, theories, reference_limit)


def is_wrong(record):
    """Whether a result is off by more than 5% and by more than three errors."""
    if "reference" not in record:
        return False
    miss = abs(record["excitation"] - record["reference"])
    return not miss <= max(0.05 * record["reference"], 3 * record["excitation_error"])


def summary(records):
    """A table for the manual."""
    groups = [[each for each in records if each["interacting"] == u] for u in (False, True)]
    rows = {"Junctions": len}
    for outcome in ("reliable", "flagged", "unfinished", "crashed"):
        rows[outcome.capitalize()] = lambda group, o=outcome: sum(r["outcome"] == o for r in group)
    for outcome in ("reliable", "flagged"):
        for label, test in (("with a reference", lambda r: "reference" in r), ("wrong", is_wrong)):
            rows[f"{outcome.capitalize()}, {label}"] = lambda group, o=outcome, test=test: sum(
                r["outcome"] == o and test(r) for r in group
            )
    rows["Median CPU time"] = lambda group: f"{np.median([r['seconds'] for r in group] or 0):.1f} s"
    lines = [
        f"| {label} | " + " | ".join(str(count(group)) for group in (*groups, records)) + " |"
        for label, count in rows.items()
    ]
    return "\n".join(["| | Without U | With U | All |", "| --- | --- | --- | --- |", *lines])


def draw(records, path):
    """The deviations from the references, and the times."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3.6), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=[2, 1])
    left.axhspan(-5, 5, color="0.92")
    for outcome, style in (("reliable", "C0o"), ("flagged", "C3x")):
        chosen = [each for each in records if each["outcome"] == outcome and "reference" in each]
        found, error, right_value = (
            np.array([each[name] for each in chosen])
            for name in ("excitation", "excitation_error", "reference")
        )
        deviation, bars = 100 * (found / right_value - 1), 100 * error / right_value
        left.errorbar(right_value, deviation, bars, fmt=style, ms=4, lw=0.6, label=outcome)
    left.set(xscale="log", xlabel=r"$N_\mathrm{vib}$ of the reference", ylabel="deviation [%]")
    left.set_yscale("symlog", linthresh=10)
    left.yaxis.set_major_formatter("{x:g}")
    left.set_yticks([-100, -30, -10, -5, 0, 5, 10, 30, 100])
    left.legend()
    seconds = np.sort([r["seconds"] for r in records if r["outcome"] in ("reliable", "flagged")])
    right.step(seconds, 100 * np.arange(1, len(seconds) + 1) / len(records), where="post")
    right.set(xscale="log", xlabel="CPU time [s]", ylabel="junctions finished [%]", ylim=(0, 100))
    figure.savefig(path, dpi=110)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--first", type=int, default=1000, help="the first seed")
    parser.add_argument("--count", type=int, default=200)
    parser.add_argument("--family", choices=FAMILIES, default="ordinary")
    parser.add_argument("--limit", type=float, default=600, help="CPU seconds for a junction")
    parser.add_argument("--reference-limit", type=float, default=60, help="and for a reference")
    parser.add_argument("--out", type=Path, help="by default results/FAMILY.jsonl")
    parser.add_argument("--figure", type=Path, help="by default beside it")
    options = parser.parse_args()
    options.out = options.out or Path(f"results/{options.family}.jsonl")
    options.out.parent.mkdir(parents=True, exist_ok=True)
    options.out.touch()
    done = {each["seed"]: each for each in map(json.loads, options.out.read_text().splitlines())}
    seeds = range(options.first, options.first + options.count)
    for seed in sorted(set(seeds) - set(done)):
        done[seed] = record = run(seed, options.limit, options.reference_limit, options.family)
        with options.out.open("a") as file:
            print(json.dumps(record), file=file)
        print(seed, record["junction"], record["outcome"], "WRONG" * is_wrong(record), flush=True)
    records = [done[seed] for seed in seeds]
    print(summary(records))
    draw(records, options.figure or options.out.with_suffix(".png"))
    return any(
        each["outcome"] == "crashed" or (each["outcome"] == "reliable" and is_wrong(each))
        for each in records
    )


if __name__ == "__main__":
    raise SystemExit(main())

"""Run every benchmark, each in its own process, and write the tables of docs/benchmarks.md.

Name some of the topics as arguments to run and rewrite only those. Run nothing else meanwhile.
A module's `measure` returns rows of (work, figure, target, whether it is met). NMEFLD_BASELINE
names the folder that holds release 1.0.0, for the ratios against it; `make bench` sets it up.
"""

import json
import os
import subprocess
import sys
from pathlib import Path

from llvmlite.binding import get_host_cpu_features

HERE = Path(__file__).resolve().parent
PAGE = HERE.parent / "docs" / "benchmarks.md"
ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
AVX2 = {
    "NUMBA_CPU_NAME": "haswell",
    "NUMBA_CPU_FEATURES": "+avx2,+fma",
    "XLA_FLAGS": "--xla_cpu_max_isa=AVX2",
    "NPY_DISABLE_CPU_FEATURES": "X86_V4 AVX512_ICL AVX512_SPR",
    "OPENBLAS_CORETYPE": "Haswell",
}
#: Each table's module, and what it adds to the environment.
TOPICS = {
    "answer": ("answer", {}),
    "step": ("step", {}),
    "avx2": ("step", AVX2),
    "thermostat": ("thermostat", {}),
    "modes": ("modes", {}),
    "overhead": ("overhead", {}),
    "transport": ("transport", {}),
    "rates": ("rates", {}),
    "sites": ("sites", {}),
    "atoms": ("atoms", {}),
    "heom": ("heom", {}),
    "reading": ("reading", {}),
    "scaling": ("scaling", {}),
}


def measured(module, environment):
    code = f"import json, {module}; print(json.dumps({module}.measure(), default=bool))"
    environment = os.environ | ONE_THREAD | environment
    output = subprocess.check_output([sys.executable, "-c", code], cwd=HERE, env=environment)
    return json.loads(output.splitlines()[-1])


def table(rows):
    """What the manual shows. The targets are for contributors, and are only printed."""
    lines = [f"| {what} | {figure} |" for what, figure, *_ in rows]
    return "\n".join(["| Work | Measured |", "| --- | --- |", *lines])


def main(topics):
    if unknown := set(topics) - set(TOPICS):
        sys.exit(f"Unknown topic {unknown.pop()!r}. Choose from {', '.join(TOPICS)}.")
    wide = get_host_cpu_features().get("avx512f")  # without it, `avx2` would only repeat `step`
    for topic in topics or [each for each in TOPICS if each != "avx2" or wide]:
        rows = measured(*TOPICS[topic])
        print(f"\n{topic}")
        for what, figure, target, met in rows:
            print(f"{'    ' if met else 'MISS'} {what}: {figure} (target: {target})", flush=True)
        before, marker, rest = PAGE.read_text("utf-8").partition(f"<!-- {topic} -->\n")
        if marker:
            rest = rest[rest.index("<!-- end -->") :]
            PAGE.write_text(f"{before}{marker}{table(rows)}\n{rest}", "utf-8")


if __name__ == "__main__":
    main(sys.argv[1:])

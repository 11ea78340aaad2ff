"""Remake `store.zip` and `stores.tar.xz`, with the source of commit 5c8b888 on PYTHONPATH.

Every release must read, resume and extend the committed files, so do not replace them lightly.
"""

import os
import shutil
import sys
import tarfile
import tempfile
from functools import partial
from pathlib import Path

import dask

import nmefld_xr as nx
from nmefld_xr.cli import app

HERE = Path(__file__).resolve().parent


def run(study, out):
    app(["run", str(HERE / study), "--out", out, "--no-figures"], standalone_mode=False)


def with_kills(write, name, kills):
    """Copy the store as a kill would leave it, just before each file in `kills` appears."""
    replace = os.replace

    def copying(source, target):
        for label, file in kills.items():
            if Path(target) == Path(f"{name}.zarr", file).resolve():
                shutil.copytree(f"{name}.zarr", f"{name}-{label}.zarr")
        replace(source, target)

    os.replace = copying
    write(f"{name}.zarr")
    os.replace = replace


def archive():
    import programs

    in_study = {
        "in-fit": "non-markovian/embedding/friction_rate/c/1/0/0",
        "in-run": "non-markovian/ensemble/position/c/1/0/1",
    }
    with_kills(partial(run, "three_methods.toml"), "study", in_study)
    for program, file in {
        programs.chosen: "position/c/1/0/2",
        programs.defaults: "position/c/1/0/2",
        programs.forces: "friction_spectrum/c/1/0/0",
    }.items():
        with_kills(partial(nx.save, program()), program.__name__, {"killed": file})
    with tarfile.open(HERE / "stores.tar.xz", "w:xz", preset=9) as stores:
        for store in sorted(Path().glob("*.zarr")):
            stores.add(store)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, dask.config.set(scheduler="synchronous"):
        os.chdir(folder)
        archive()
        if "--all" in sys.argv:
            run("study.toml", "store.zarr")
            shutil.make_archive(str(HERE / "store"), "zip", "store.zarr")

"""Remake the archives that the arguments name, with commit 5c8b888 on PYTHONPATH.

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
import programs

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


def stores():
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
    pack("stores")


def changed():
    for program in (programs.hot, programs.memory, programs.remembering, programs.drifted):
        nx.save(program(), f"{program.__name__}.zarr")
    pack("changed")


def store():
    run("study.toml", "store.zarr")
    shutil.make_archive(str(HERE / "store"), "zip", "store.zarr")


def pack(name):
    with tarfile.open(HERE / f"{name}.tar.xz", "w:xz", preset=9) as archive:
        for each in sorted(Path().glob("*.zarr")):
            archive.add(each)


if __name__ == "__main__":
    for name in sys.argv[1:]:
        with tempfile.TemporaryDirectory() as folder, dask.config.set(scheduler="synchronous"):
            os.chdir(folder)
            {"store": store, "stores": stores, "changed": changed}[name]()

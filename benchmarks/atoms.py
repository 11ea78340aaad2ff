"""Whole atoms on one core: beside asap3 and ASE's Langevin, and against the number of atoms."""

import contextlib
import io
import sys
import tempfile
import tracemalloc
from pathlib import Path

import numpy as np
from _timing import fastest, one_core, show
from ase import Atoms, units
from ase.io import write
from ase.md.langevin import Langevin

from nmefld_xr import atomistic

sys.path.append(str(Path(__file__).parent.parent / "tests"))
import slabs

DT = 0.1 * units.fs


def _warm(size=(6, 6, 4)):
    """H in a hollow site of Au(111), with all free atoms at 300 K."""
    atoms = slabs.gold(size=size)
    atoms.positions[0] = [slabs.SPACING / 2, slabs.SPACING / 12**0.5, 1.0]
    spread = np.sqrt(2 * 300 * units.kB * atoms.get_masses())[:, None]
    atoms.set_momenta(spread * np.random.default_rng(0).normal(size=(len(atoms), 3)))
    return atoms


def _ensemble(atoms, steps, trajectories=1):
    """From the call to the arrays, with the default sampling."""
    settings = {"temperature": "300 K", "duration": f"{steps / 10} fs"}
    return lambda: atomistic.propagate(
        atoms, atoms.calc.friction, trajectories, **settings
    ).compute()


def _against_asap():
    import asap3
    from asap3.constraints import FixAtoms
    from asap3.md.langevin import Langevin

    # asap3's EMT has no hydrogen, so its 145th atom is gold. Its own constraint keeps its
    # Langevin compiled.
    atoms = _warm()
    atoms.symbols[0], atoms.positions[0, 2], atoms.cell[2, 2] = "Au", 2.4, 30.0
    atoms.set_masses(None)
    atoms.set_constraint(FixAtoms(indices=atoms.constraints[0].index))
    atoms.calc = asap3.EMT()
    with contextlib.redirect_stderr(io.StringIO()):
        dynamics = Langevin(atoms, DT, temperature_K=300, friction=0.001, fixcm=False)
    ours, theirs = fastest(_ensemble(_warm(), 10_000, 2), lambda: dynamics.run(4000), repeats=3)
    ours, theirs = 1e6 * ours / 20_000, 1e6 * theirs / 4000
    figure = f"{theirs / ours:.1f}× ({ours:.0f} µs against {theirs:.0f} µs)"
    return "A step of 145 atoms, against asap3's EMT and Langevin", figure, "4×", theirs > 4 * ours


class _Free:
    """A calculator that takes no time, so that all of a step is the integrator's."""

    def get_forces(self, atoms):
        return np.zeros((len(atoms), 3))


def _frictions(folder):
    atoms, cube = _warm(), Path(folder, "slab.cube")
    box = Atoms(cell=[*atoms.cell[:2], [0, 0, 20]])
    write(cube, box, data=np.full((40, 40, 40), 0.01), origin=[0, 0, -10])
    omega, tensor = np.linspace(0, 2, 201), 0.01 * (np.eye(3) + 0.1)
    return {
        "a density file": atomistic.LDFA(cube, [0]),
        "a tensor": atomistic.TensorFriction(lambda atoms: tensor, [0]),
        "memory": atomistic.MemoryFriction(1 / (1 + 25 * omega**2), [0], omega=omega),
    }


def _shares():
    def run(dynamics, **settings):
        atoms = _warm()
        atoms.calc = _Free()
        made = dynamics(atoms, DT / 100, temperature_K=300, **settings)
        return lambda: made.run(2000)

    with tempfile.TemporaryDirectory() as folder:
        frictions = _frictions(folder)
    runs = [run(atomistic.ElectronicLangevin, friction=each) for each in frictions.values()]
    theirs, *ours = fastest(run(Langevin, friction=0.001, fixcm=False), *runs)
    for name, own in zip(frictions, ours, strict=True):
        figure = f"{own / theirs:.2f} ({500 * own:.0f} µs against {500 * theirs:.0f} µs)"
        what = f"`ElectronicLangevin`'s share of a step with {name}, over that of ASE's Langevin"
        yield what, figure, "1", own <= theirs


def _scaling():
    runs = [_ensemble(_warm(size), 5000) for size in ((6, 6, 4), (18, 20, 4))]
    times, peaks = fastest(*runs, repeats=2), []
    for run in runs:
        tracemalloc.start()
        run()
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    for name, (small, large) in (("time", times), ("memory", peaks)):
        yield f"1441 atoms against 145: {name}", f"{large / small:.1f}×", "12×", large <= 12 * small


def measure():
    one_core()
    return [_against_asap(), *_shares(), *_scaling()]


if __name__ == "__main__":
    show(measure())

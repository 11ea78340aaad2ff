"""The ASE class, used as ASE's own dynamics are."""

import numpy as np
import pytest
import slabs
from ase import Atoms, units
from ase.build import add_adsorbate, fcc111
from ase.calculators.emt import EMT
from ase.constraints import FixAtoms, FixBondLength, FixCom, Hookean
from ase.io import read
from ase.md.verlet import VelocityVerlet

import nmefld_xr as nx
from nmefld_xr import atomistic

CONSTRAINTS = {
    "none": lambda: [],
    "atoms": lambda: [FixAtoms([0, 1]), Hookean(8, (0, 0, 1, -8.0), 2.0)],
    "bond": lambda: [FixAtoms([0, 1]), FixBondLength(8, 9)],
    "centre": lambda: [FixCom()],
}


def carbon_monoxide(constraints="atoms"):
    atoms = fcc111("Cu", (2, 2, 2), vacuum=6.0)
    add_adsorbate(atoms, Atoms("CO", [[0, 0, 0], [0, 0.2, 1.15]]), 1.9)
    atoms.calc = EMT()
    atoms.set_constraint(CONSTRAINTS[constraints]())
    atoms.set_momenta(np.random.default_rng(0).normal(size=(len(atoms), 3)))
    return atoms


@pytest.mark.parametrize("constraints", CONSTRAINTS)
def test_without_friction_it_is_ases_velocity_verlet(constraints):
    ours, theirs = carbon_monoxide(constraints), carbon_monoxide(constraints)
    atomistic.ElectronicLangevin(ours, units.fs).run(10)
    VelocityVerlet(theirs, units.fs).run(10)
    np.testing.assert_allclose(ours.positions, theirs.positions, atol=1e-10)
    np.testing.assert_allclose(ours.get_momenta(), theirs.get_momenta(), atol=1e-8)


def test_observers_files_and_constraints_work_with_friction(tmp_path):
    atoms, times = carbon_monoxide("bond"), []
    start, friction = atoms.copy(), atomistic.LDFA(lambda atoms: [0.1, 0.02], [8, 9])
    files = {"trajectory": str(tmp_path / "md.traj"), "logfile": str(tmp_path / "md.log")}
    with atomistic.ElectronicLangevin(
        atoms, units.fs, friction, 2000, lattice_temperature_K=300, rng=1, loginterval=2, **files
    ) as dynamics:
        dynamics.attach(lambda: times.append(dynamics.get_time() / units.fs), interval=5)
        dynamics.run(10)
    frames = read(files["trajectory"], ":")
    assert times == pytest.approx([0, 5, 10])
    assert len(frames) == len((tmp_path / "md.log").read_text().splitlines()) - 1 == 6
    assert frames[-1].get_potential_energy() == atoms.get_potential_energy()
    assert atoms.get_distance(8, 9) == pytest.approx(start.get_distance(8, 9), abs=1e-9)
    assert np.array_equal(atoms.positions[:2], start.positions[:2])


def test_edits_between_steps_count():
    friction = atomistic.LDFA(lambda atoms: 0.1 * np.exp(-(atoms.positions[0, 0] ** 2)), [0])

    def edit(atoms):
        atoms.positions += 1.0
        atoms.set_masses([2.014, 1.0])
        atoms.set_constraint(FixAtoms([1]))

    atoms = slabs.gas(2, 1.0, momenta=np.ones((2, 3)))
    dynamics = atomistic.ElectronicLangevin(atoms, 0.1, friction, 0)
    dynamics.run(3)
    edit(atoms)
    twin = atoms.copy()
    twin.calc = slabs.Springs(1.0)
    dynamics.step()
    atomistic.ElectronicLangevin(twin, 0.1, friction, 0).step()
    assert np.array_equal(atoms.positions, twin.positions)
    assert np.array_equal(atoms.get_momenta(), twin.get_momenta())


def test_electrons_and_lattice_follow_their_own_temperatures():
    """A free atom's kinetic temperature obeys dT/dt = 2γ (T_bath(t) − T)."""
    count = 20_000
    atoms = slabs.gas(2 * count, masses=np.ones(2 * count))
    friction = atomistic.LDFA(lambda atoms: 0.103, range(count))
    atomistic.ElectronicLangevin(
        atoms,
        10 * units.fs,
        friction,
        lambda t: 5000 * t / slabs.PS,
        lattice_temperature_K=400,
        lattice_friction=2 / slabs.PS,
        rng=np.random.default_rng(0),
    ).run(20)
    found = np.mean(atoms.get_momenta().reshape(2, -1) ** 2, axis=1) / units.kB
    rate = 2 * 0.208 * 22.679
    expected = 5000 * (0.2 + np.expm1(-0.2 * rate) / rate), -400 * np.expm1(-0.8)
    np.testing.assert_allclose(found, expected, rtol=4 * np.sqrt(2 / (3 * count)))


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"friction": 0.01}, "friction must be an LDFA"),
        ({"temperature_K": None}, "give a temperature_K"),
        ({"temperature_K": -1}, "not negative"),
        ({"temperature_K": "300 K"}, "number of kelvins"),
        ({"timestep": "0.1 fs"}, "units.fs"),
        ({"lattice_friction": -1.0}, "lattice_friction"),
    ],
)
def test_bad_arguments_are_refused_before_a_trajectory_file_is_emptied(settings, words, tmp_path):
    (file := tmp_path / "md.traj").write_text("kept")
    good = {"timestep": 0.1, "friction": atomistic.LDFA(lambda a: 0.1, [0]), "temperature_K": 0}
    with pytest.raises(nx.InputError, match=words):
        atomistic.ElectronicLangevin(slabs.gas(), trajectory=str(file), **good | settings)
    assert file.read_text() == "kept"

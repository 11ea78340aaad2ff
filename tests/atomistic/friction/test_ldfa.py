"""Local density friction: its table, its files and its refusals."""

import gzip

import numpy as np
import pandas as pd
import pytest
import slabs
from ase import Atoms, units
from ase.build import add_adsorbate, fcc111
from ase.calculators.vasp import VaspChargeDensity
from ase.io import write
from data import public

import nmefld_xr as nx
from nmefld_xr import atomistic


def density_at(radius):
    return 3 / (4 * np.pi * (radius * units.Bohr) ** 3)


def coefficient(friction, atoms):
    """η of the first chosen atom, in u/ps."""
    return friction._tensor(atoms, friction._select(atoms))[0, 0] * slabs.PS


@pytest.mark.parametrize(
    ("symbol", "mass", "eta"), [("H", 1.008, 0.208), ("H", 2.014, 0.208), ("O", 16, 0.3)]
)
def test_an_atom_slows_in_a_uniform_density(symbol, mass, eta):
    atoms = Atoms(symbol, masses=[mass], velocities=[[0.3, 0, 0.4]], calculator=slabs.Springs())
    friction = atomistic.LDFA(lambda atoms: density_at(2.5), [0])
    atomistic.ElectronicLangevin(atoms, units.fs, friction, temperature_K=0).run(200)
    rate = eta * 22.679 / mass / slabs.PS
    share = np.exp(-rate * 200 * units.fs)
    np.testing.assert_allclose(atoms.get_velocities()[0], [0.3 * share, 0, 0.4 * share], 1e-4)
    assert np.linalg.norm(atoms.positions) == pytest.approx(0.5 * (1 - share) / rate, rel=1e-4)


def test_the_table_is_the_published_one():
    table = pd.read_csv(public("ldfa/ldfa.csv"), index_col=0).stack().dropna()
    for (radius, symbol), eta in table.items():
        friction = atomistic.LDFA(lambda atoms, radius=radius: density_at(radius), [0])
        assert coefficient(friction, Atoms(symbol)) == pytest.approx(eta * 22.679, rel=1e-4)


@pytest.mark.parametrize("symbol", "HCNO")
def test_friction_falls_steadily_to_nothing_in_vacuum(symbol):
    densities = [*density_at(np.linspace(1.5, 12, 50)), 0.0]
    frictions = (atomistic.LDFA(lambda atoms, n=n: n, [0]) for n in densities)
    values = np.array([coefficient(friction, Atoms(symbol)) for friction in frictions])
    assert np.all(np.diff(values) < 1e-12)
    assert values[-1] == pytest.approx(0, abs=1e-12)


def slab():
    return fcc111("Cu", (1, 1, 2), vacuum=7.0, periodic=True)


def profile(positions, cell):
    u, v, w = np.moveaxis(positions @ np.linalg.inv(cell), -1, 0)
    lateral = 1 + 0.3 * np.cos(2 * np.pi * u) + 0.2 * np.sin(2 * np.pi * (u + 2 * v))
    return 0.2 * lateral * np.exp(-8 * np.cos(np.pi * w) ** 2)


def saved(folder, kind):
    """The profile on the slab's skewed cell, as each program would write it."""
    atoms, shape = slab(), (14, 18, 60)
    origin = np.array([0.3, -0.2, 0.1]) * (kind == "shifted")
    points = np.moveaxis(np.indices(shape), 0, -1) / shape @ atoms.cell.array + origin
    density = profile(points, atoms.cell)
    if kind == "vasp":
        file = VaspChargeDensity(None)
        file.atoms, file.chg = [atoms], [density]
        file.write(str(folder / "CHGCAR"), format="chgcar")
        return folder / "CHGCAR"
    path = folder / "slab.cube"
    write(path, atoms, data=density * units.Bohr ** (3 * (kind != "aims")), origin=origin)
    lines = path.read_text().split("\n")
    if kind == "angstrom":
        for row in range(2, 6 + len(atoms)):
            words = lines[row].split()
            words[0] = "-" * (3 <= row < 6) + words[0]
            lines[row] = " ".join(words[:-3] + [f"{float(w) * units.Bohr:.7f}" for w in words[-3:]])
    path.write_bytes(("\r\n" if kind == "windows" else "\n").join(lines).encode())
    if kind == "zipped":
        (folder / "slab.cube.gz").write_bytes(gzip.compress(path.read_bytes()))
        return folder / "slab.cube.gz"
    return path


@pytest.mark.parametrize(
    "kind", ["plain", "shifted", "angstrom", "aims", "windows", "zipped", "vasp"]
)
def test_a_file_gives_the_friction_of_its_function_in_any_cell_of_a_larger_slab(kind, tmp_path):
    unit = "1/Å^3" if kind == "aims" else None
    from_file = atomistic.LDFA(saved(tmp_path, kind), [-1], unit=unit)
    exact = atomistic.LDFA(lambda atoms: profile(atoms.positions[-1], slab().cell), [-1])
    atoms = slab() * (3, 2, 1)
    add_adsorbate(atoms, "H", 1.0)
    for place in np.random.default_rng(0).uniform([-20, -20, 5], [20, 20, 11], (10, 3)):
        atoms.positions[-1] = place + 2 * atoms.cell[2]
        assert coefficient(from_file, atoms) == pytest.approx(coefficient(exact, atoms), rel=1e-3)


def test_vacuum_follows_the_grid_where_the_atoms_are_not_periodic(tmp_path):
    atoms, friction = slab(), atomistic.LDFA(saved(tmp_path, "plain"), [-1])
    add_adsorbate(atoms, "H", atoms.cell[2, 2])
    assert coefficient(friction, atoms) > 1
    atoms.pbc[2] = False
    assert coefficient(friction, atoms) == pytest.approx(0, abs=1e-12)


def test_a_density_that_misses_is_refused(tmp_path):
    friction = atomistic.LDFA(saved(tmp_path, "plain"), [-1])
    atoms = slab()
    add_adsorbate(atoms, "H", 1.0)
    strained, moved, unbounded = atoms.copy(), atoms.copy(), atoms.copy()
    strained.cell[0] *= 1.1
    moved.translate([0, 0, 4])
    unbounded.pbc = False
    unbounded.positions[-1, 0] = -5
    for each, words in ((strained, "cell"), (moved, "slab"), (unbounded, "atom 2")):
        with pytest.raises(nx.InputError, match=f"slab.cube misses (the )?{words}"):
            atomistic.ElectronicLangevin(each, 1.0, friction, temperature_K=0)


@pytest.mark.parametrize("kind", ["plain", "vasp"])
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_damaged_or_missing_file_is_refused(kind, tmp_path):
    path = saved(tmp_path, kind)
    for content in (path.read_bytes()[:20000], b"", b"\x89PNG\x00\xff"):
        path.write_bytes(content)
        with pytest.raises(nx.InputError, match="not a whole cube or CHGCAR"):
            atomistic.LDFA(path, [0])
    with pytest.raises(nx.InputError, match="Cannot read"):
        atomistic.LDFA(tmp_path / "absent.cube", [0])


def test_an_element_without_data_is_refused_until_it_has_a_table():
    atoms = Atoms("HS")
    with pytest.raises(nx.InputError, match="no data for S, which is atom 1"):
        coefficient(atomistic.LDFA(lambda atoms: 0.1, [0, 1]), atoms)
    friction = atomistic.LDFA(lambda atoms: density_at(2), [1], table={"S": {2: 1.0, 4: 0.3}})
    assert coefficient(friction, atoms) == pytest.approx(22.679, rel=1e-4)


@pytest.mark.parametrize(
    ("density", "indices", "words"),
    [
        (-0.1, [0], "not negative"),
        (np.nan, [0], "finite"),
        ([0.1] * 3, [0], "3 values for 1"),
        (0.1, [2], "only 2 atoms"),
        (0.1, [0, -2], "twice"),
        (0.1, [], "at least one atom"),
    ],
)
def test_bad_densities_and_indices_are_refused(density, indices, words):
    with pytest.raises(nx.InputError, match=words):
        coefficient(atomistic.LDFA(lambda atoms: density, indices), Atoms("HH"))


def test_a_density_beyond_the_table_is_warned_of():
    with pytest.warns(nx.ConvergenceWarning, match="exceeds LDFA's table"):
        value = coefficient(atomistic.LDFA(lambda atoms: 2.0, [0]), Atoms("H"))
    assert value == pytest.approx(0.311 * 22.679, rel=1e-4)

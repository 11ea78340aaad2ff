"""Paths whose length and tangent are known in closed form."""

import shutil
import sys
import warnings

import numpy as np
import pytest

import nmefld_xr as nx

TENSOR = np.array([[1.0, 0.1, 0.5], [0.1, 2.0, 0.0], [0.5, 0.0, 3.0]])
CELL = np.array([[5.0, 0, 0], [2.5, 4.33, 0], [0, 0, 20]])
ROOM = {"temperature": "300 K"}


def write(folder, places, tensor, symbols="H", fractions=False, spectrum=False):
    """A copper atom, and then the atoms with friction. Fractions are wrapped into the cell."""
    folder.mkdir(parents=True)
    lines = [f"lattice_vector {a} {b} {c}" for a, b, c in CELL] + ["atom 0 0 0 Cu_top # fixed"]
    for symbol, place in zip(symbols, np.reshape(places, (-1, 3)), strict=True):
        numbers = place @ np.linalg.inv(CELL) % 1 if fractions else place
        lines += [f"atom{'_frac' * fractions} {' '.join(map(str, numbers))} {symbol}"]
        lines += ["    calculate_friction .true."]
    (folder / "geometry.in").write_text("\n".join(lines) + "\n")
    lines = ["# friction_tensor in 1/ps"]
    for i, row in enumerate(tensor):
        lines += [f"# n_atom {2 + i // 3} i_cart {i % 3 + 1} index {i + 1}"]
        lines += ["".join(f"{value:12.6f}" for value in row)]
    (folder / "friction_tensor.out").write_text("\n".join(lines) + "\n")
    if spectrum:
        lines = [f"No of components {len(tensor)}", "Number of Bins 3"]
        lines += ["Excitation energy in eV   Re(Coupling element)   Im(Coupling element) in 1/ps"]
        for i, j in zip(*np.triu_indices(len(tensor)), strict=True):
            lines += [f"Friction component for {i + 1} {j + 1}"]
            lines += [f" {n / 10} {(1 + n) * tensor[i, j]} 0.0" for n in range(3)]
        (folder / "friction_tensor_grid.out").write_text("\n".join(lines) + "\n")
    return folder / "friction_tensor.out"


def rate(forces):
    per_mass = forces.friction_spectrum / forces.mode_mass
    return nx.to_units(per_mass.assign_attrs(units="eV"), "1/ps")


def arc(folder, names, **options):
    """A hop over a bridge, through the cell's wall, in uneven steps."""
    angle = np.linspace(-0.9, 0.9, len(names))
    angle += 0.04 * np.sin(7 * angle)
    for name, a in zip(names, angle, strict=True):
        write(folder / name, [1.2 * np.sin(a), 0.3, 1 + 1.2 * np.cos(a)], TENSOR, **options)
    tangent = np.column_stack([np.cos(angle), 0 * angle, -np.sin(angle)])
    return 1.2 * (angle - angle[0]), np.einsum("ni,ij,nj->n", tangent, TENSOR, tangent)


@pytest.mark.parametrize("fractions", [False, True])
def test_a_curved_path(tmp_path, fractions):
    length, exact = arc(tmp_path, [f"image_{n}" for n in range(11)], fractions=fractions)
    (tmp_path / "plots").mkdir()
    with warnings.catch_warnings(action="error"):
        forces = nx.read_forces(tmp_path, **ROOM)
    np.testing.assert_allclose(forces.x, length, atol=1e-5)
    np.testing.assert_allclose(rate(forces).isel(omega=0), exact, rtol=1e-3)
    assert nx.to_units(forces.mode_mass, "u") == pytest.approx(1.008)
    assert "broadened" in forces.forces_assumed


def test_named_folders_a_spectrum_and_neb_dat(tmp_path):
    names = ["initial", "b", "c", "bridge", "e", "d", "final"]
    length, exact = arc(tmp_path, names, spectrum=True)
    chords = np.r_[0, (2.4 * np.sin(np.diff(length) / 2.4)).cumsum()]
    rows = [f"{n:3d} {s:12.6f} {n / 100:12.6f} 0.0 {n:3d}\n" for n, s in enumerate(chords)]
    (tmp_path / "neb.dat").write_text("".join(rows))
    forces = nx.read_forces(tmp_path, potential=tmp_path / "neb.dat", **ROOM)
    assert "from initial to final" in forces.forces_assumed
    np.testing.assert_allclose(forces.x, length, atol=1e-3)
    np.testing.assert_allclose(forces.potential, np.arange(7) / 100, atol=1e-12)
    np.testing.assert_allclose(rate(forces), np.outer(exact, [1, 2, 3]), rtol=5e-3)


def test_atoms_of_different_masses(tmp_path):
    """The power lost is v·ηv with η = √m Λ √m, whichever coordinate describes the path."""
    rng = np.random.default_rng(0)
    root, step = rng.normal(size=(6, 6)), rng.normal(size=6) / 10
    tensor = (root @ root.T).round(6)
    for n in range(4):
        write(tmp_path / str(n), np.arange(6) / 2 + n * step, tensor, "OH")
    forces = nx.read_forces(tmp_path, **ROOM)
    weighted = step / np.linalg.norm(step) * np.sqrt([15.999, 1.008]).repeat(3)
    np.testing.assert_allclose(forces.x, np.arange(4) * np.linalg.norm(step))
    assert nx.to_units(forces.mode_mass, "u") == pytest.approx(weighted @ weighted)
    friction = nx.to_units(forces.friction_spectrum, "u/ps")
    np.testing.assert_allclose(friction, weighted @ tensor @ weighted, rtol=1e-6)
    with pytest.warns(UserWarning, match="atoms that move along this path weigh"):
        nx.read_forces(tmp_path, mass="17 u", **ROOM)


def test_a_component_is_not_the_friction_along_a_path(tmp_path):
    s, tangent = np.array([0, 0.2, 0.4]), np.array([0.6, 0, 0.8])
    files = [write(tmp_path / f"a{n}", 1 + at * tangent, TENSOR) for n, at in enumerate(s)]
    options = {"x": s, "units": {"x": "angstrom"}, "mass": "1.008 u"} | ROOM
    with pytest.warns(UserWarning, match="projected on the path's tangent"):
        forces = nx.read_forces(files, components="x", **options)
    np.testing.assert_allclose(rate(forces), tangent @ TENSOR @ tangent)
    files = [write(tmp_path / f"b{n}", [at, 1, 1], TENSOR) for n, at in enumerate(s)]
    assert nx.read_forces(files, **options).mode.values.tolist() == ["x", "y", "z"]


def test_faults_name_their_folder(tmp_path, monkeypatch):
    arc(tmp_path, [f"{n:02d}" for n in range(7)])
    shutil.rmtree(tmp_path / "04")
    with pytest.warns(UserWarning, match="04 is missing"):
        nx.read_forces(tmp_path, **ROOM)
    shutil.copytree(tmp_path / "03", tmp_path / "04")
    with pytest.raises(nx.InputError, match=r"03 and .*04 hold the same geometry"):
        nx.read_forces(tmp_path, **ROOM)
    monkeypatch.setitem(sys.modules, "ase.io.aims", None)
    with pytest.raises(nx.InputError, match=r"nmefld-xr\[ase\]"):
        nx.read_forces(tmp_path, **ROOM)
    (tmp_path / "04" / "friction_tensor.out").unlink()
    with pytest.raises(nx.InputError, match=r"04 has no friction_tensor\.out"):
        nx.read_forces(tmp_path, **ROOM)


def test_one_geometry_of_many_atoms(tmp_path):
    tensor = np.diag(np.linspace(1, 2, 72)) + 0.01
    file = write(tmp_path / "slab", np.arange(72.0), tensor, "H" * 24)
    with pytest.raises(nx.InputError, match=r"components=\['x2', 'y2', 'z2'\]"):
        nx.read_forces(file, mass="1 u", **ROOM)
    last = nx.read_forces(file.parent, components="z25", mass="1 u", **ROOM)
    np.testing.assert_allclose(rate(last), 2.01)


def test_a_path_that_lacks_the_ends_of_its_potential(tmp_path):
    """A nudged elastic band's end points are often computed elsewhere."""
    s = np.linspace(0, 1.2, 7)
    files = [write(tmp_path / f"{n}", [0.3, s[n], 2], TENSOR * (1 + s[n])) for n in range(1, 6)]
    potential = {"x [Å]": s, "potential": s / 10}
    with pytest.warns(
        UserWarning, match="from 0 at the first geometry to 0.8 Å, but from 0 to 1.2"
    ):
        nx.read_forces(tmp_path, potential=potential, **ROOM)
    with warnings.catch_warnings(action="error"):
        forces = nx.read_forces(files, x=s[1:-1], units={"x": "Å"}, potential=potential, **ROOM)
    np.testing.assert_allclose(forces.potential, s[1:-1] / 10)
    np.testing.assert_allclose(rate(forces).isel(omega=0), 2 * (1 + s[1:-1]))

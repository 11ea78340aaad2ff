"""Potentials and tables as VASP, PLUMED and users of HDF5 and netCDF write them."""

from pathlib import Path

import h5py
import netCDF4
import numpy as np
import pytest

import nmefld_xr as nx

ATOM = {"mass": "1.008 u", "temperature": "300 K"}
KJ = 1 / 96.48533212  # eV in one kJ/mol
PLUMED = {"x": "nm", "potential": "kJ/mol"}
X, OMEGA = np.linspace(-0.5, 0.6, 12), np.linspace(0, 0.5, 12)
FRICTION = (2 + X[:, None]) / (1 + (OMEGA / 0.2) ** 2)


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def table(name, header, *columns, fmt="%14.9f"):
    rows = np.column_stack([each.ravel() for each in np.broadcast_arrays(*columns)])
    np.savetxt(name, rows, fmt, header=header, comments="", encoding="utf-8")
    return name


def per_ps(forces):
    return nx.to_units(forces.friction_spectrum, "u/ps").values / 1.008


def plumed(fields, **ranges):
    lines = [f"#! FIELDS {fields}"]
    for name, (low, high, periodic) in ranges.items():
        lines += [f"#! SET min_{name} {low}", f"#! SET max_{name} {high}"]
        lines += [f"#! SET nbins_{name} 7", f"#! SET periodic_{name} {periodic}"]
    return "\n".join(lines)


@pytest.mark.parametrize(
    "columns",
    [None, ["", "x [Å]", "energy [eV]", "", ""], {"potential": ["", "x [Å]", "U [eV]", "", ""]}],
)
def test_neb_dat(columns):
    n, s = np.arange(7), np.array([0, 0.21, 0.4, 0.62, 0.8, 1.01, 1.2])
    table("neb.dat", "", n, s, 0.1 * s**2, -0.2 * s, n, fmt=["%3d", *["%12.6f"] * 3, "%3d"])
    friction = table("friction.dat", "x [Å]  friction [1/ps]", s, 2 + s)
    forces = nx.read_forces(friction, potential="neb.dat", columns=columns, **ATOM)
    np.testing.assert_allclose(forces.potential, 0.1 * s**2, atol=1e-6)
    np.testing.assert_allclose(per_ps(forces)[:, 0], 2 + s)


def test_a_plumed_grid_beside_friction_in_other_units():
    d = np.linspace(0.1, 0.22, 7)
    energy = 3000 * (d - 0.15) ** 2
    table("fes.dat", plumed("d file.free der_d", d=(0.1, 0.22, "false")), d, energy, 0)
    friction = table("friction.dat", "x [Å]  friction [1/ps]", 10 * d, 2.0)
    for units in (PLUMED, {"d": "nm", "file.free": "kJ/mol"}):
        forces = nx.read_forces(friction, potential="fes.dat", units=units, **ATOM)
        np.testing.assert_allclose(forces.potential, KJ * energy, atol=1e-9)
    with pytest.raises(nx.InputError, match=r"units=\{'x': 'nm', 'potential': 'kJ/mol'\}"):
        nx.read_forces(friction, potential="fes.dat", **ATOM)
    Path("cut.dat").write_text("".join(Path("fes.dat").read_text().splitlines(True)[:-1]))
    with pytest.raises(nx.InputError, match="cut short"):
        nx.read_forces(friction, potential="cut.dat", units=PLUMED, **ATOM)
    sampled = np.where(d < 0.21, energy, np.inf)
    table("sampled.dat", plumed("d ff der_d", d=(0.1, 0.22, "false")), d, sampled, 0)
    forces = nx.read_forces(friction, potential="sampled.dat", units=PLUMED, **ATOM)
    np.testing.assert_allclose(forces.potential, KJ * energy[:-1], atol=1e-9)
    Path("bias.dat").write_text(Path("fes.dat").read_text().replace("file.free", "metad.bias"))
    with pytest.raises(nx.InputError, match="bias or a histogram is no free energy"):
        nx.read_forces(friction, potential="bias.dat", units=PLUMED, **ATOM)


def test_a_plumed_torsion():
    phi = np.linspace(-np.pi, np.pi, 60, endpoint=False)
    header = plumed("phi file.free der_phi", phi=("-pi", "pi", "true"))
    table("fes.dat", header, phi, 5 * (1 - np.cos(3 * phi)), 0)
    units = {"friction": "1/ps", "potential": "kJ/mol"}
    forces = nx.read_forces(2.0, potential="fes.dat", units=units, mass="3 u Å^2", temperature=0.02)
    assert forces.x.attrs["boundary"] == "periodic"
    assert np.ptp(forces.x.values) == pytest.approx(2 * np.pi)
    exact = np.sqrt(45 * KJ * 9648.533 / 3)
    assert nx.to_units(forces.mode_frequency, "1/ps") == pytest.approx(exact, rel=0.01)


@pytest.mark.parametrize("friction", ["tensor", "number"])
def test_a_plumed_grid_in_two_dimensions(friction):
    z, d = np.meshgrid(np.linspace(0.2, 0.3, 5), np.linspace(0.1, 0.16, 7), indexing="ij")
    energy = 4000 * (d - 0.13) ** 2 + 1000 * (z - 0.25) ** 2
    header = plumed("d h file.free der_d der_h", d=(0.1, 0.16, "false"), h=(0.2, 0.3, "false"))
    table("fes.dat", header, d, z, energy, 0, 0)
    options = {"potential": "fes.dat", "units": PLUMED | {"friction": "1/ps"}} | ATOM
    source = table("tensor.dat", "d [Å]  z [Å]  dd  dz  zz", 10 * d, 10 * z, 2.0, 0.0, 2.0)
    if friction == "tensor":
        with pytest.raises(nx.InputError, match=r"columns=\{'h': 'z'\}"):
            nx.read_forces(source, **options)
    forces = nx.read_forces(source if friction == "tensor" else 2.0, columns={"h": "z"}, **options)
    np.testing.assert_allclose(forces.potential.transpose("z", "d"), KJ * energy, atol=1e-9)
    np.testing.assert_allclose(per_ps(forces)[3, 2, 0], 2 * np.eye(2))


@pytest.mark.parametrize("position", ["array", "attribute", "argument", "list"])
def test_hdf5_with_a_group_for_each_geometry(position):
    with h5py.File("path.h5", "w") as file:
        file["omega [eV]"] = OMEGA
        for n, x in enumerate(X):
            group = file.create_group(f"run/geometry_{n}")
            group["friction [ps^-1]"], group["energy [eV]"] = FRICTION[n], x**2
            group.attrs["seconds"] = 100 + n
            if position == "array":
                group.create_dataset("distance", data=[x]).attrs["units"] = "angstrom"
            elif position == "attribute":
                group.attrs.update(x=x, x_units="angstrom")
        if position == "list":
            file["x [Å]"] = X
    x = [f"{each} Å" for each in X] if position == "argument" else None
    forces = nx.read_forces("path.h5", x=x, **ATOM)
    np.testing.assert_allclose(per_ps(forces), FRICTION)
    np.testing.assert_allclose(forces.potential, X**2)
    with h5py.File("path.h5", "a") as file:
        del file["run/geometry_10/friction [ps^-1]"]
    with pytest.raises(nx.InputError, match="geometry_10 lacks friction"):
        nx.read_forces("path.h5", x=x, **ATOM)
    with h5py.File("path.h5", "a") as file:
        file.create_dataset("run/geometry_10/friction [ps^-1]", OMEGA.shape, float)
    with pytest.raises(nx.InputError, match=r"x = 0\.[45].*a gap"):
        nx.read_forces("path.h5", x=x, **ATOM)


def netcdf(kind, end, file_format="NETCDF4"):
    with netCDF4.Dataset("scan.nc", "w", format=file_format) as file:
        file.createDimension("x", X.size)
        for name, unit, values in (("x", "angstrom", X), ("friction", "1/ps", 2 + X)):
            variable = file.createVariable(name, "f8" if name == "x" else kind, ("x",))
            variable.units = unit
            if name != "x" and kind == "i2":
                variable.scale_factor = 1e-3
            stop = None if name == "x" else end
            variable[:stop] = values[:stop]
    return Path("scan.nc")


@pytest.mark.parametrize("file_format", ["NETCDF4", "NETCDF3_CLASSIC"])
@pytest.mark.parametrize("kind", ["f8", "f4", "i2"])
def test_netcdf_cells_that_were_never_written(kind, file_format):
    whole = nx.read_forces(netcdf(kind, None, file_format), **ATOM)
    np.testing.assert_allclose(per_ps(whole)[:, 0], 2 + X, rtol=1e-6)
    with pytest.raises(nx.InputError, match=r"x = 0\.6.*a gap"):
        nx.read_forces(netcdf(kind, -1, file_format), **ATOM)


def test_a_classic_netcdf_file_that_was_cut():
    path = netcdf("f8", None, "NETCDF3_CLASSIC")
    path.write_bytes(path.read_bytes()[:-16])
    with pytest.raises(nx.InputError, match="cannot be read"):
        nx.read_forces(path, **ATOM)

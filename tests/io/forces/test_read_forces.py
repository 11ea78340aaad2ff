import warnings

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from data import public
from hypothesis import given
from hypothesis import strategies as st

import nmefld_xr as nx
from nmefld_xr.core._interpolate import Spline, line_spline
from nmefld_xr.io.forces.convert._fourier import fourier
from nmefld_xr.io.store.export._csv import write_csv
from nmefld_xr.schema import BOUNDARIES, SCALES, SURFACES, require

U_PER_PS = 1 / 6.3508  # in ħ/Å²
KT = 0.025852
HYDROGEN = {"mass": "1.008 u", "temperature": "300 K"}
X, OMEGA = np.linspace(-1, 1, 5), np.linspace(0, 0.7, 8) ** 2
FRICTION = (2 + X[:, None]) / (1 + (OMEGA / 0.1) ** 2)
UNITS = {"x": "angstrom", "omega": "eV", "friction": "1/ps", "potential": "meV"}
ARRAYS = {"x": X, "omega": OMEGA, "friction": FRICTION, "potential": 500 * X**2}


def labelled():
    dims = {"x": "x", "omega": "omega", "friction": ("x", "omega"), "potential": "x"}
    return xr.Dataset({k: (dims[k], ARRAYS[k], {"units": UNITS[k]}) for k in ARRAYS})


def written(kind, folder):
    """The same data in each container, and the arguments that it needs."""
    path = folder / "forces"
    headed = {f"{name} [{UNITS[name]}]": values for name, values in ARRAYS.items()}
    match kind:
        case "arrays":
            return FRICTION.T, {k: ARRAYS[k] for k in ("x", "omega", "potential")} | {
                "units": UNITS
            }
        case "mapping":
            return headed, {}
        case "dataset":
            shuffled = labelled().isel(x=[3, 0, 4, 1, 2]).transpose()
            return shuffled.rename(x="Position", omega="frequency"), {}
        case "array":
            return labelled().friction.rename("anything"), {"potential": labelled().potential}
        case "frame":
            frame = labelled().to_dataframe().reset_index()
            return frame.rename(columns=lambda name: f"{name} [{UNITS[name]}]"), {}
        case "NETCDF4" | "NETCDF3_CLASSIC":
            labelled().to_netcdf(path, format=kind, engine="netcdf4")
        case "hdf5":
            with h5py.File(path, "w") as file:
                for name, values in ARRAYS.items():
                    file.create_dataset(f"run/{name}", data=values).attrs["unit"] = UNITS[name]
        case "npz":
            with path.open("wb") as file:
                np.savez(file, **ARRAYS, **{f"{name}_units": UNITS[name] for name in UNITS})
    return path, {}


@pytest.mark.parametrize(
    "kind",
    ["arrays", "mapping", "dataset", "array", "frame", "NETCDF4", "NETCDF3_CLASSIC", "hdf5", "npz"],
)
def test_containers(tmp_path, kind):
    source, options = written(kind, tmp_path)
    forces = nx.read_forces(source, **options, **HYDROGEN)
    require(forces, [*SCALES, "friction", "correlation", "adiabatic_force"], "forces")
    np.testing.assert_allclose(forces.friction_spectrum, 1.008 * U_PER_PS * FRICTION, rtol=1e-4)
    np.testing.assert_allclose(forces.bare_force, -X, atol=1e-12)
    assert forces.mode_frequency.item() == pytest.approx(forces.mode_mass.item() ** -0.5)
    assert forces.friction.chunks is not None
    assert all(forces[name].chunks is None for name in SCALES)


@pytest.mark.parametrize("kind", ["NETCDF4", "hdf5", "npz"])
def test_damaged_binary_files(tmp_path, kind):
    path, _ = written(kind, tmp_path)
    path.write_bytes(path.read_bytes()[:300])
    with pytest.raises(nx.InputError, match="forces cannot be read"):
        nx.read_forces(path, **HYDROGEN)


def test_binary_files_need_units_and_a_sane_size(tmp_path):
    np.savez(tmp_path / "a.npz", **ARRAYS)
    with pytest.raises(nx.InputError, match=r"a\.npz: .* has no unit"):
        nx.read_forces(tmp_path / "a.npz", **HYDROGEN)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("friction", (10**6, 10**6), float, chunks=(10, 10))
    with pytest.raises(nx.InputError, match="limit"):
        nx.read_forces(tmp_path / "a.h5", **HYDROGEN)


def test_theorems_and_a_swept_temperature():
    options = {"mass": "1 u", "temperature": ["300 K", "30 K"]}
    quantum = nx.read_forces(labelled(), **options)
    classical = nx.read_forces(labelled(), noise="classical", **options)
    assert (quantum.forces_noise, classical.forces_noise) == ("quantum", "classical")
    kT = np.array([KT, KT / 10])[:, None, None]
    friction = quantum.friction_spectrum.values
    np.testing.assert_allclose(classical.noise_spectrum, 2 * kT * friction, rtol=1e-6)
    quanta = 1 / np.expm1(OMEGA[1:] / kT) + 0.5
    expected = 2 * OMEGA[1:] * quanta * friction[..., 1:]
    np.testing.assert_allclose(quantum.noise_spectrum[..., 1:], expected, rtol=1e-6)
    np.testing.assert_allclose(quantum.noise_spectrum[..., 0], classical.noise_spectrum[..., 0])
    alone = nx.read_forces(labelled(), mass="1 u", temperature="30 K")
    xr.testing.assert_identical(alone.compute(), quantum.isel(kT=1).compute())


@given(st.lists(st.floats(0.01, 2), min_size=3, max_size=8), st.floats(0, 30))
def test_the_transform_is_exact_for_cubics(steps, omega):
    t = np.append(0, np.cumsum(steps))
    cubic = np.polynomial.Polynomial([1, -2, 0.5, 0.1])
    nodes, weights = np.polynomial.legendre.leggauss(400)
    s = (nodes + 1) * t[-1] / 2
    exact = weights @ (cubic(s) * np.exp(-1j * omega * s)) * t[-1] / 2
    assert fourier(cubic(t), t, np.array([omega]))[0] == pytest.approx(exact, rel=1e-6, abs=1e-7)


@pytest.mark.parametrize("t", [np.linspace(0, 400, 801), np.linspace(0, 20, 301) ** 2])
def test_kernels_in_time(t):
    rate = 0.04 + 0.1j
    kernel = np.exp(-rate * t).real
    forces = nx.read_forces(kernel, noise=0.2 * kernel, t=t, x=X, mass=30.0).sel(omega=slice(1))
    omega = forces.omega.values
    exact = (1 / (rate + 1j * omega) + 1 / (rate.conjugate() + 1j * omega)) / 2
    point = forces.isel(x=2)
    np.testing.assert_allclose(point.friction_spectrum, exact.real, atol=1e-5)
    np.testing.assert_allclose(point.friction_spectrum_imag, exact.imag, atol=1e-5)
    np.testing.assert_allclose(point.noise_spectrum, 0.4 * exact.real, atol=1e-5)
    np.testing.assert_array_equal(point.friction, kernel)
    assert forces.thermal_energy.item() == pytest.approx(0.2)


def test_a_kernel_that_is_cut_off_or_impossible():
    t = np.linspace(0, 30, 200)
    options = {"t": t, "x": X, "mass": 30.0, "temperature": KT}
    with pytest.warns(nx.ConvergenceWarning) as caught:
        forces = nx.read_forces(np.exp(-t / 30), noise="classical", **options)
    assert "cut off" in str(caught[0].message)
    assert forces.forces_negative_noise > 0
    assert forces.noise_spectrum.min() == 0
    with pytest.raises(nx.InputError, match="negative"):
        nx.read_forces(np.exp(-t), noise=np.exp(-t) - 0.4 * np.exp(-t / 3), **options)


@pytest.fixture(scope="module")
def two_modes():
    """A tensor with an antisymmetric part: D(t) = e^{−t²/2} × a rotation by t."""
    t = np.linspace(0, 8, 321)
    rotation = np.moveaxis([[np.cos(t), -np.sin(t)], [np.sin(t), np.cos(t)]], -1, 0)
    kernel = np.exp(-(t**2) / 2)[:, None, None] * rotation
    options = {"x": {"a": X, "b": X[1:]}, "mass": 1.0, "t": t}
    return kernel, options, nx.read_forces(kernel, noise=kernel, omega=1.5 * t[:-1], **options)


def test_tensors_between_time_and_frequency(two_modes):
    kernel, options, forces = two_modes
    omega = forces.omega.values
    up, down = (np.sqrt(np.pi / 2) * np.exp(-((omega + s) ** 2) / 2) for s in (-1, 1))
    element = forces.isel(a=0, b=0).sel(mode="b", mode_other="a")
    np.testing.assert_allclose(element.noise_spectrum_imag, down - up, atol=1e-6)
    spectral = nx.read_forces(forces.drop_dims("t"), t=options["t"])
    np.testing.assert_allclose(spectral.correlation[0, 0], kernel, atol=1e-6)
    thermal = nx.read_forces(kernel, omega=omega, noise="classical", temperature=1, **options)
    np.testing.assert_allclose(thermal.noise_spectrum_imag, forces.noise_spectrum_imag)


def test_bad_tensors(two_modes):
    forces = two_modes[2].drop_dims("t")
    with pytest.raises(nx.InputError, match="not positive semidefinite"):
        nx.read_forces(forces.assign(noise_spectrum_imag=2 * forces.noise_spectrum_imag))
    with pytest.raises(nx.InputError, match="not Hermitian"):
        nx.read_forces(forces.assign(noise_spectrum_imag=abs(forces.noise_spectrum_imag)))
    with pytest.raises(nx.InputError, match="do not match"):
        nx.read_forces(forces.assign_coords(mode_other=["a", "c"]))
    with pytest.raises(nx.InputError, match="do not match"):
        nx.read_forces(forces, potential=forces.potential.rename(b="c"))
    with pytest.raises(nx.InputError, match="do not match"):
        nx.read_forces(forces.rename(b="c"))
    with pytest.raises(nx.InputError, match="mass names the mode 'c'"):
        nx.read_forces(forces, mass={"a": 1, "c": 1})


def test_tables_on_different_grids():
    fine = np.linspace(-2, 0.8, 29)
    potential = {"x [angstrom]": fine, "potential [eV]": fine**2}
    forces = nx.read_forces(labelled().friction, potential=potential, **HYDROGEN)
    np.testing.assert_allclose(forces.x, fine[10:], atol=1e-12)
    np.testing.assert_allclose(forces.potential, forces.x**2, atol=1e-14)
    ratio = forces.friction_spectrum.isel(omega=0) / (2 + forces.x)
    np.testing.assert_allclose(ratio, 1.008 * U_PER_PS, rtol=1e-4)


@pytest.mark.parametrize(("boundary", "turns"), [("periodic", 2), ("mirror", 1)])
def test_boundaries(boundary, turns):
    x = np.linspace(0, turns * np.pi, 41)
    forces = nx.read_forces(
        0.1, x=x, potential=-np.cos(x), boundary=boundary, mass=100.0, temperature=KT
    )
    assert forces.x.attrs["boundary"] == boundary
    np.testing.assert_allclose(forces.bare_force, -np.sin(x), atol=1e-4)
    assert forces.mode_frequency.item() == pytest.approx(
        0.1, rel=x[1] ** 2 / 12
    )  # a spline's error


@given(st.lists(st.floats(0.1, 1), min_size=2, max_size=7), st.sampled_from(BOUNDARIES))
def test_the_bare_force_is_the_slope_of_the_integrator_s_spline(steps, boundary):
    x, values = np.cumsum(steps), np.sin(7 * np.array(steps))
    slope = Spline(values, [x], [boundary]).on([x], derivative=0)
    np.testing.assert_allclose(line_spline(x, values, boundary)(x, 1), slope, atol=1e-11)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"mass": None}, "holds no mass"),
        ({"mass": "-1 u"}, "mass must be positive"),
        ({"temperature": None}, "needs a temperature"),
        ({"temperature": "0 K"}, "temperature must be positive"),
        ({"temperature": 300}, "Write it as in '300 K'"),
        ({"noise": "clasical"}, "Did you mean 'classical'"),
        ({"boundary": "miror"}, "Did you mean 'mirror'"),
        ({"boundary": "periodic", "potential": lambda x: x}, "differs by 2 eV"),
        ({"x": [0, 1, 2]}, "covers x from -1 to 1"),
        ({"omega": [0, 1]}, "covers omega"),
        ({"units": {"friction": "u/ps"}}, "is in 1/ps, but units= says"),
        ({"units": {"frction": "u/ps"}}, "was not read"),
        ({"columns": {"none": "x"}}, "no column has that heading"),
        ({"components": "z"}, "needs a tensor"),
        ({"potential": [1.0, 2.0]}, "does not fit the grids"),
        ({"potential": [1, 2, np.nan, 4, 5]}, "not finite at x = 0.0"),
    ],
)
def test_bad_arguments(options, cause):
    with pytest.raises(nx.InputError, match=cause):
        nx.read_forces(labelled(), **HYDROGEN | options)


def test_the_checksum_follows_the_numbers():
    data = labelled()
    before = nx.read_forces(data, **HYDROGEN).forces_checksum
    data["friction"] = data.friction.copy(data=FRICTION * (1 + 1e-9))
    assert nx.read_forces(data, **HYDROGEN).forces_checksum != before


@pytest.mark.parametrize("kind", ["sweep", "two modes", "wide band"])
def test_exported_forces_read_back(tmp_path, kind):
    x = np.linspace(1.5, 4, 5)
    if kind == "two modes":
        model = nx.two_mode_junction(phi=0.4)
        x = dict.fromkeys(model.modes, x)
    elif kind == "sweep":
        model = nx.donor_acceptor(delta=[-0.1, 0.1], phi=[0.0, 0.4])
    else:
        model = nx.erpenbeck_thoss(mass=["1 u", "2 u"])
    forces = nx.electronic_forces(model, x=x, omega=np.linspace(0, 0.5, 6), t=[0, 1, 2]).compute()
    write_csv(forces, tmp_path / "a.csv")
    for source in (tmp_path / "a.csv", forces):
        with warnings.catch_warnings(action="error"):
            back = nx.read_forces(source)
        for name in forces.keys() & {*SCALES, *SURFACES, "friction_spectrum", "noise_spectrum"}:
            xr.testing.assert_allclose(back[name], forces[name], rtol=1e-12, atol=1e-15)
            assert back[name].attrs == forces[name].attrs


def test_h_on_cu111_loads_unedited():
    friction, energies = (public(f"h-on-cu111/16_kpts_{n}.csv") for n in ("friction", "energies"))
    forces = nx.read_forces(friction, potential=energies, mass="1.008 u", temperature="300 K")
    table, potential = pd.read_csv(friction).values, pd.read_csv(energies)
    np.testing.assert_allclose(forces.friction_spectrum.T, table[:, 1:] * 1.008 * U_PER_PS, 1e-4)
    np.testing.assert_allclose(forces.omega, table[:, 0])
    np.testing.assert_allclose(forces.potential, potential["total [eV]"])
    free = nx.read_forces(friction, potential=energies, columns={"free": "potential"}, **HYDROGEN)
    np.testing.assert_allclose(free.potential, potential["free [eV]"])


def test_published_fhi_aims_files_load_unedited():
    spectrum = nx.read_forces(public("h-on-cu111/friction_tensor_grid.out"), **HYDROGEN)
    rates = nx.to_units(spectrum.friction_spectrum, "u/ps").squeeze() / 1.008
    assert rates.sel(omega=0.1, mode="x", mode_other="x").item() == pytest.approx(2.80256)
    assert rates.sel(omega=0, mode="z", mode_other="y").item() == pytest.approx(1.38131e-3)
    path = public("h-on-cu111/friction_tensor.out")
    markovian = nx.markovian(nx.read_forces(path, **HYDROGEN)).markovian_friction.squeeze()
    np.testing.assert_allclose(nx.to_units(markovian, "u/ps") / 1.008, np.loadtxt(path))


def test_a_published_tensor_in_columns():
    path = public("memory-friction/no_au111.csv")
    forces = nx.read_forces(path, mass={"r": "7.5 u", "z": "30 u"}, temperature="300 K")
    cross = nx.to_units(forces.friction_spectrum, "u/ps").sel(mode="z", mode_other="r")
    np.testing.assert_allclose(cross.values.ravel(), pd.read_csv(path)["rz [u/ps]"])


def aims_spectrum(scale=1.0):
    lines = ["No of components        3", "Number of Bins      3"]
    lines += ["Excitation energy in eV   Re(Coupling element)   Im(Coupling element) in 1/ps"]
    for i, j in zip(*np.triu_indices(3), strict=True):
        lines.append(f"Friction component for    {i + 1}   {j + 1}")
        value = scale * (i + 1 if i == j else 0.1)
        lines += [f"   0.{n}00000E-001   {value * (n + 1)}   0.000000E+000" for n in range(3)]
    return "\n".join(lines)


def test_fhi_aims_files_along_a_path_and_with_masses(tmp_path):
    paths = [tmp_path / f"{n}.out" for n in range(3)]
    for n, path in enumerate(paths):
        path.write_text(aims_spectrum(n + 1))
    with pytest.warns(UserWarning, match="only if the path runs in that direction"):
        forces = nx.read_forces(paths, x=["2 Å", "1 Å", "0 Å"], components="y", **HYDROGEN)
    expected = 2 * np.outer([3, 2, 1], [1, 2, 3]) * 1.008 * U_PER_PS
    np.testing.assert_allclose(forces.friction_spectrum, expected, rtol=1e-4)
    masses = {"z": "9 u", "x": "4 u"}
    pair = nx.read_forces(paths[0], components=["z", "x"], mass=masses, temperature="300 K")
    tensor = nx.to_units(pair.friction_spectrum.isel(omega=0).squeeze(), "u/ps")
    np.testing.assert_allclose(tensor, [[27, 0.6], [0.6, 4]])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (" in 1/ps", "", "line 4: no unit of the friction"),
        ("0.100000E-001   2.0", "0.100000E-001   two", "line 6, column 2: text"),
        ("0.100000E-001   2.0", "0.000000E-001   2.0", "line 6: a duplicate"),
        ("   0.100000E-001   6.0   0.000000E+000\n", "", "line 24: component 3 3 has 2 rows"),
        ("for    2   3", "for    1   3", "line 20: component 1 3 is a duplicate"),
        ("components        3", "components        6", "ends without component 1 4"),
    ],
)
def test_faults_in_fhi_aims_files(tmp_path, old, new, message):
    (tmp_path / "a.out").write_text(aims_spectrum().replace(old, new))
    with pytest.raises(nx.InputError, match=rf"a\.out.*{message}"):
        nx.read_forces(tmp_path / "a.out", **HYDROGEN)

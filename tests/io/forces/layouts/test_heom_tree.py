"""The authors' folders, filled with kernels whose spectra are known in closed form."""

import re
import shutil
import warnings

import numpy as np
import pytest
from heom_folders import adaptive_times, position_name, write_run
from studies import run

import nmefld_xr as nx

X = [-1.0, -0.5, 0.0, 0.5, 1.0]
TIER = "gamma_100meV_temp_300K/delta_0.1eV/tier_3"
HARMONIC = {"potential": nx.harmonic(0.03)}
RATE = 0.05 + 0.3j


def strength(x, phi, scale=1.0):
    return 1e-3 * scale * (2 + x - 4 * phi)


def fill(folder, voltages=("0.0", "0.40"), scale=1.0, memory=True, positions=X):
    rng = np.random.default_rng(0)
    for voltage in voltages:
        for x in positions:
            a, b = strength(x, float(voltage), scale), 1e-4 * (3 + x)
            write_run(
                folder / f"voltage_{voltage}eV" / position_name(x),
                x,
                lambda t, a=a: a * np.exp(-RATE * t).real,
                lambda t, b=b: b * np.exp(-t / 10),
                -0.01 * x,
                float(voltage) * (2 + x) / 10,
                adaptive_times(rng, 250) if memory else None,
            )
    return folder


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    root = tmp_path_factory.mktemp("original")
    fill(root / "data" / "junction" / TIER)
    return root


@pytest.fixture
def tier(original, tmp_path):
    return shutil.copytree(original / "data" / "junction" / TIER, tmp_path / "tier_3")


def line(omega):
    return (1 / (RATE + 1j * omega) + 1 / (RATE.conjugate() + 1j * omega)).real / 2


def test_signs_factors_and_units(original):
    with warnings.catch_warnings(action="error"):
        forces = nx.read_forces(original / "data", **HARMONIC)
    x, phi, omega = forces.x, forces.phi, forces.omega
    assert (phi.values.tolist(), x.values.tolist()) == ([0, 0.4], X)
    assert (forces.gamma, forces.delta, forces.tier) == (0.1, 0.1, 3)
    np.testing.assert_allclose(forces.thermal_energy, 0.025852, rtol=1e-5)
    np.testing.assert_allclose(forces.mode_mass, 1 / 0.03)
    for name, exact in {
        "friction_spectrum": strength(x, phi) * line(omega),
        "noise_spectrum": 1e-4 * (3 + x) * 20 / (1 + (10 * omega) ** 2),
        "adiabatic_force": -0.01 * x,
        "potential": 0.015 * x**2,
    }.items():
        assert abs(forces[name] - exact).max() < 3e-4 * abs(exact).max(), name
    assert abs(forces.current.sel(lead="left") - phi * (2 + x) / 10).max() < 1e-6


def test_the_frequency_comes_from_the_settings(original, tmp_path):
    root = shutil.copytree(original, tmp_path / "solver")
    with pytest.raises(nx.InputError, match=r"vib_freq.*potential=nx\.harmonic"):
        nx.read_forces(root / "data")
    fill(root / "results" / "junction" / TIER, ["0.0"], memory=False)
    (root / "config").mkdir()
    text = "data_root: data\ndata_identifier: junction\nvib_freq: 5e-2 # eV\n"
    (root / "config" / "settings.yaml").write_text(text)
    for folder in (root, root / "data" / "junction" / TIER / "voltage_0.40eV"):
        np.testing.assert_allclose(nx.read_forces(folder).mode_frequency, 0.05)


def test_higher_folders_are_swept(tmp_path):
    for gamma, kelvin, delta in np.ndindex(2, 2, 2):
        name = f"gamma_{(50, 100)[gamma]}meV_temp_{(77, 300)[kelvin]}K/delta_{delta - 0.5}eV"
        scale = 1 + gamma + 2 * kelvin + 4 * delta
        fill(tmp_path / name / "tier_2", ["0.15000000000000002"], scale, False, X[:3])
    forces = nx.read_forces(tmp_path, **HARMONIC).isel(omega=0)
    assert forces.friction_spectrum.dims == ("gamma", "kT", "delta", "phi", "x")
    point = forces.sel(gamma=0.05, delta=0.5, phi=0.15).isel(kT=1)
    np.testing.assert_allclose(point.friction_spectrum, strength(point.x, 0.15, 7) * line(0), 1e-3)
    np.testing.assert_allclose(point.noise_spectrum, 20e-4 * (3 + point.x), rtol=1e-3)
    assert forces.forces_given.startswith("markovian")

    fill(tmp_path / name / "tier_3", ["0.15"], 20, False, X[:3])
    highest = nx.read_forces(tmp_path, **HARMONIC).friction_spectrum[1, 1, 1, 0, :, 0]
    np.testing.assert_allclose(highest, strength(point.x, 0.15, 20) * line(0), rtol=1e-3)
    assert nx.read_forces(tmp_path / name, **HARMONIC).tier.values.tolist() == [2, 3]
    shutil.rmtree(tmp_path / "gamma_50meV_temp_77K")
    with pytest.raises(nx.InputError, match=r"missing: \S*gamma_50meV_temp_77K\."):
        nx.read_forces(tmp_path, **HARMONIC)


def keep(path, part):
    path.write_bytes(path.read_bytes()[part])


INTEGRAND = "friction_integrand_heom.dat"
DAMAGE = {
    "no folder": shutil.rmtree,
    "empty folder": lambda run: [file.unlink() for file in run.iterdir()],
    "no integrand": lambda run: (run / INTEGRAND).unlink(),
    "no current": lambda run: (run / "current_ad.dat").unlink(),
    "empty file": lambda run: keep(run / INTEGRAND, slice(0)),
    "few rows": lambda run: keep(run / INTEGRAND, slice(32 * 40)),
    "within a row": lambda run: keep(run / INTEGRAND, slice(32 * 200 + 12)),
    "within a number": lambda run: keep(run / INTEGRAND, slice(-4)),
    "heading alone": lambda run: keep(run / "friction.dat", slice(21)),
    "within the force": lambda run: keep(run / "adiabatic_force.dat", slice(-4)),
    "overflow": lambda run: (run / INTEGRAND).write_text("0.0 1.0\n1.0 ***************\n"),
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_run_is_named_and_can_be_left_out(tier, damage):
    run = tier / "voltage_0.40eV" / "x_-1.0"
    DAMAGE[damage](run)
    with pytest.raises(nx.InputError, match=re.escape(str(run))):
        nx.read_forces(tier, **HARMONIC)
    if damage == "few rows":
        assert nx.read_forces(tier, x=X[1:], **HARMONIC).x.values.tolist() == X[1:]


def test_a_position_that_no_bias_has(tmp_path):
    fill(tmp_path, ["0.0"], memory=False, positions=[-0.8, -0.6, -0.4, 0, 0.2, 0.4])
    with pytest.warns(UserWarning, match=r"x_-\.2 seems to be missing"):
        nx.read_forces(tmp_path, **HARMONIC)


def test_a_run_that_ended_early_keeps_its_tail(tmp_path):
    times = adaptive_times(np.random.default_rng(1), 70)
    for x in X[:2]:
        kernels = [lambda t: 1e-3 * np.exp(-t / 20)] * 2
        run = tmp_path / "voltage_0.0eV" / position_name(x)
        write_run(run, x, *kernels, 0, 0, times)
        for name, t in zip(("friction", "corrfunc"), times, strict=True):
            (run / f"{name}.dat").write_text(f"x y\n{x} {np.trapezoid(kernels[0](t), t)}\n")
    with pytest.warns(nx.ConvergenceWarning, match=r"cut short above 1%.*x_-\.5"):
        forces = nx.read_forces(tmp_path, **HARMONIC)
    np.testing.assert_allclose(forces.friction_spectrum.isel(omega=0), 0.02, rtol=2e-3)


def test_a_new_bias_folder_extends_a_study(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    study = """[forces]
    friction = "data"
    potential = { kind = "harmonic", frequency = 0.03 }
    [dynamics]
    methods = ["markovian"]
    trajectories = 16
    duration = 1e3
    initial = { position = 0, momentum = 0 }"""
    fill(tmp_path / "data", ["0.0", "0.20"])
    run(study, "a.zarr")
    before = nx.load("a.zarr", group="markovian/ensemble").position.compute()
    fill(tmp_path / "data", ["0.10"], scale=2.0)
    run(study, "a.zarr")
    after = nx.load("a.zarr", group="markovian/ensemble").position
    assert after.phi.values.tolist() == [0, 0.1, 0.2]
    np.testing.assert_array_equal(after.sel(phi=before.phi), before)
    shutil.rmtree("data/voltage_0.10eV")
    fill(tmp_path / "data", ["0.10"], scale=3.0)
    assert "differ" in run(study, "a.zarr", status=1)

"""Ordinary data that need more than a change of unit."""

import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import nmefld_xr as nx

KT = 0.025852
ATOM = {"mass": "1.008 u", "temperature": "300 K"}
UNITS = {"friction": "1/ps", "x": "angstrom"}
X, OMEGA = np.linspace(-1, 1, 9), np.linspace(0, 0.5, 26)
WELL = {"potential": nx.harmonic(0.12), "units": UNITS}


def frame(columns):
    values = np.broadcast_arrays(*columns.values())
    return pd.DataFrame({name: each.ravel() for name, each in zip(columns, values, strict=True)})


def per_ps(friction):
    return nx.to_units(friction, "u/ps").values / 1.008


@pytest.mark.parametrize("points", [8, 48])
@pytest.mark.parametrize(("start", "whole"), [(0, False), (0.5, False), (2.3, False), (0, True)])
@pytest.mark.parametrize("shown_by", ["potential", "friction", "formula"])
def test_a_periodic_grid_with_or_without_its_end(points, start, whole, shown_by):
    def wave(x):
        return 0.1 * (1 - np.cos(2 * np.pi * x / 2.4))

    x = (start + np.arange(points + whole)) * 2.4 / points
    friction = 2 + (shown_by == "friction") * 10 * wave(x)
    potential = {"potential": wave(x), "formula": wave}.get(shown_by)
    options = {"potential": potential, "boundary": "periodic", "units": UNITS}
    forces = nx.read_forces(friction, x=x, **options, **ATOM)
    np.testing.assert_allclose(forces.x, (start + np.arange(points + 1)) * 2.4 / points)
    np.testing.assert_allclose(
        forces.potential, wave(forces.x) * (potential is not None), atol=1e-12
    )


def test_a_cusp_at_the_end_of_a_period_is_no_missing_point():
    x = np.linspace(0, 2, 21)
    options = {"potential": 0.1 * np.sin(np.pi * x / 2), "boundary": "periodic", "units": UNITS}
    assert nx.read_forces(2.0, x=x, **options, **ATOM).x.size == 21


@pytest.mark.parametrize("name", ["x [degrees]", "phi [deg]", "θ (°)"])
def test_a_rotor(name):
    angle = np.linspace(-60, 60, 41)
    energy = 0.05 * (1 - np.cos(3 * np.radians(angle)))
    table = frame({name: angle, "friction [1/ps]": 2.0, "potential [eV]": energy})
    forces = nx.read_forces(table, mass="3 u*angstrom^2", temperature="300 K")
    np.testing.assert_allclose(nx.to_units(forces.x, "deg"), angle, atol=1e-12)
    exact = np.sqrt(9 * 0.05 * 9648.533 / 3)
    assert nx.to_units(forces.mode_frequency, "1/ps") == pytest.approx(exact, rel=0.002)
    np.testing.assert_allclose(nx.to_units(forces.friction_spectrum, "u Å^2/ps"), 6)
    with pytest.raises(nx.InputError, match="moment of inertia"):
        nx.read_forces(table, **ATOM)


def test_an_angle_beside_a_length():
    z, angle = np.meshgrid(X, np.linspace(-30, 30, 7))
    columns = {"z [Å]": z, "a [deg]": angle, "zz [1/ps]": 1, "az [1/ps]": 0, "aa [1/ps]": 2}
    table = frame(columns | {"potential [eV]": z**2 + np.radians(angle) ** 2})
    forces = nx.read_forces(table, mass={"z": "1 u", "a": "4 u Å^2"}, temperature="300 K")
    frequency = forces.mode_frequency
    assert frequency.sel(mode="z") / frequency.sel(mode="a") == pytest.approx(2)


@pytest.mark.parametrize("mode", ["d", "u", "q", "w", "e"])
@pytest.mark.parametrize("container", ["table", "dataset"])
def test_a_mode_may_have_a_name_that_means_something_else(mode, container):
    a, z = np.meshgrid(X, X[:5])
    elements = {mode * 2: 5 + a, f"{mode}z": 0.7, "zz": 3.0}
    table = frame({f"{mode} [Å]": a, "z [Å]": z} | {f"{k} [THz]": v for k, v in elements.items()})
    options = {"mass": {mode: "1 u", "z": "4 u"}, "temperature": "300 K"}
    forces = nx.read_forces(table, **options)
    if container == "dataset":
        forces = nx.read_forces(forces[["friction_spectrum"]], **options)
    tensor = nx.to_units(forces.friction_spectrum, "u/ps").sel({mode: 1, "z": 0, "omega": 0})
    np.testing.assert_allclose(
        tensor.sel(mode=[mode, "z"], mode_other=[mode, "z"]), [[6, 1.4], [1.4, 12]]
    )


@pytest.mark.parametrize(("heading", "units"), [("d [Å]", None), ("d", {"d": "Å"})])
def test_one_position_named_d(heading, units):
    forces = nx.read_forces(frame({heading: X, "friction [1/ps]": 2 + X}), units=units, **ATOM)
    np.testing.assert_allclose(per_ps(forces.friction_spectrum)[:, 0], 2 + X)


def test_a_scan_with_its_energy_and_its_noise():
    columns = {"d [Å]": X, "friction [THz]": 2.0, "D [eV/ps]": 0.1, "energy [eV]": X**2}
    forces = nx.read_forces(frame(columns), mass="1 u")
    np.testing.assert_allclose(forces.potential, X**2)
    assert forces.thermal_energy == pytest.approx(0.025)


@pytest.mark.parametrize("digits", ["%.3f", "%.1e"])
def test_a_tensor_rounded_for_print(digits):
    vector = np.array([0.3032, 0.4629, 0.1934])
    exact = np.outer(vector, vector)
    printed = np.char.mod(digits, exact + 4e-4 * np.eye(3, k=1)).astype(float)
    modes = [(dim, list("abc")) for dim in ("mode", "mode_other")]
    forces = nx.read_forces(xr.DataArray(printed, modes, attrs={"units": "1/ps"}), **ATOM)
    friction = per_ps(nx.markovian(forces).markovian_friction).squeeze()
    np.testing.assert_allclose(friction, exact, atol=1.5e-3 if "f" in digits else 6e-3)
    assert np.linalg.eigvalsh(friction).min() > -1e-12
    with pytest.raises(nx.InputError, match="not positive semidefinite"):
        nx.read_forces(xr.DataArray(printed - 0.03 * np.eye(3), modes), **ATOM)


@pytest.mark.parametrize("theorem", ["classical", "quantum"])
def test_the_noise_states_the_temperature_where_the_friction_starts_from_zero(theorem):
    friction = np.outer(X**2, OMEGA**2 / (OMEGA**2 + 0.05**2))
    factor = 0.04 if theorem == "classical" else OMEGA / np.tanh(OMEGA / 0.04 + 1e-300)
    options = {"x": X, "omega": OMEGA, "potential": nx.harmonic(0.03), "mass": 30.0}
    forces = nx.read_forces(friction, noise=factor * friction, **options)
    assert forces.thermal_energy == pytest.approx(0.02)
    with pytest.warns(UserWarning, match="not that of this temperature"):
        nx.read_forces(friction, noise=factor * friction, temperature="300 K", **options)


@pytest.mark.parametrize("theorem", ["classical", "quantum"])
def test_noise_that_came_from_a_temperature_follows_a_new_one(theorem):
    options = {"x": X, "omega": OMEGA, "noise": theorem, "mass": "1 u"} | WELL
    old, new = (nx.read_forces(2 - OMEGA, temperature=T, **options) for T in (KT, [KT, 3 * KT]))
    again = nx.read_forces(old.drop_vars("kT"), temperature=[KT, 3 * KT])
    xr.testing.assert_allclose(again.noise_spectrum, new.noise_spectrum)
    xr.testing.assert_allclose(again.correlation, new.correlation)


def test_masked_values_are_gaps():
    masked = np.ma.masked_equal([2, 2, 999, 2, 2], 999)
    for friction in (masked, {"friction": masked}, [masked * 1.0] * 2):
        with pytest.raises(nx.InputError, match=r"x = -0\.5.*a gap"):
            nx.read_forces(
                friction, x=X[:5], omega=None if np.ndim(friction) < 2 else [0, 1], **WELL, **ATOM
            )
    with pytest.raises(nx.InputError, match="a gap"):
        nx.Model(
            hamiltonian=nx.tabulated(X[:5], masked),
            leads=nx.Lead(0.2, kT=KT),
            potential=nx.harmonic(0.03),
        )


@pytest.mark.parametrize("kelvin", [300, 10])
@pytest.mark.parametrize("omega", [OMEGA + 0.01, OMEGA[1:], np.geomspace(1e-3, 0.5, 200)])
def test_frequencies_that_start_above_zero(omega, kelvin):
    friction = 2 / (1 + (omega / 0.4) ** 2)
    options = {"x": X, "omega": omega, "mass": "1.008 u", "temperature": f"{kelvin} K"}
    white = nx.markovian(nx.read_forces(friction, **options, **WELL)).compute()
    np.testing.assert_allclose(per_ps(white.markovian_friction), 2, rtol=1e-4)
    np.testing.assert_allclose(white.markovian_noise / white.markovian_friction, 2 * white.kT)


def test_a_dip_at_zero_frequency_is_reported():
    dip = 2.5 * (1 - 0.6 * np.exp(-((OMEGA / 0.03) ** 2)))
    smooth, dipped = (
        nx.read_forces(f, x=X, omega=OMEGA, **WELL, **ATOM) for f in (2.5 - OMEGA, dip)
    )
    with warnings.catch_warnings(action="error"):
        nx.markovian(smooth).compute()
        nx.markovian(dipped, "120 meV").compute()
    with pytest.warns(nx.ConvergenceWarning, match=r"0\.4 times that at the mode's frequency"):
        nx.markovian(dipped).compute()


def test_a_peak_stays_positive_on_a_finer_grid():
    fine = np.linspace(-1, 1, 81)
    potential = {"x [Å]": fine, "potential [eV]": fine**2}
    friction = {
        "x [Å]": X,
        "omega [eV]": OMEGA,
        "friction [1/ps]": np.outer(1 + 40 * (X == 0), 1 - OMEGA),
    }
    with pytest.warns(nx.ConvergenceWarning, match="too coarse for the friction near x = 0,"):
        forces = nx.read_forces(
            friction,
            potential=potential,
            noise="classical",
            mass="1.008 u",
            temperature=[KT, 2 * KT],
        )
    assert per_ps(forces.friction_spectrum.isel(omega=0)).min() == pytest.approx(1)
    xr.testing.assert_allclose(forces.noise_spectrum, forces.friction_spectrum * 2 * forces.kT)


@pytest.mark.parametrize("container", ["mapping", "array"])
def test_a_bare_potential_follows_a_scan_that_runs_backwards(container):
    x = X[::-1]
    scan = {"x": x, "friction": 2 + x}
    scan = scan if container == "mapping" else xr.DataArray(2 + x, {"x": x})
    forces = nx.read_forces(scan, potential=np.exp(x), units=UNITS, **ATOM)
    np.testing.assert_allclose(forces.potential, np.exp(forces.x))
    np.testing.assert_allclose(per_ps(forces.friction_spectrum.isel(omega=0)), 2 + X)


def test_a_bare_potential_beside_unsorted_rows_is_doubtful():
    table = frame({"x [Å]": X[::-1], "friction [1/ps]": 2.0})
    with pytest.warns(UserWarning, match="not in the order of increasing x") as caught:
        nx.read_forces(table, potential=X + 1, **ATOM)
    assert caught[0].filename == __file__
    with warnings.catch_warnings(action="error"):
        forces = nx.read_forces(table, potential={"x [Å]": X, "potential": X + 1}, **ATOM)
    np.testing.assert_allclose(forces.potential, X + 1)


def test_arrays_in_a_mapping_keep_their_units():
    omega = xr.DataArray(1000 * OMEGA, attrs={"units": "meV"})
    friction = xr.DataArray(2 - OMEGA, attrs={"units": "1/ps"})
    forces = nx.read_forces({"omega": omega, "friction": friction}, **ATOM)
    np.testing.assert_allclose(forces.omega, OMEGA)
    np.testing.assert_allclose(per_ps(forces.friction_spectrum.squeeze()), 2 - OMEGA)


def test_the_unit_of_x_holds_for_the_grids_of_all_modes():
    units = {"x": "nm", "friction": "1/ps"}
    forces = nx.read_forces(np.eye(2), x={"r": X, "z": X}, units=units, **ATOM)
    np.testing.assert_allclose([forces.r, forces.z], [10 * X, 10 * X])


def test_a_tensor_whose_rows_and_columns_differ_in_their_order(tmp_path):
    file = tmp_path / "tensor.csv"
    file.write_text("mode,mode_other,friction [1/ps]\nr,z,0.5\nr,r,2\nz,z,1\nz,r,0.5\n")
    forces = nx.read_forces(file, noise="classical", **ATOM).isel(omega=0).squeeze()
    np.testing.assert_allclose(per_ps(forces.friction_spectrum), [[2, 0.5], [0.5, 1]])
    np.testing.assert_allclose(forces.noise_spectrum, 2 * KT * forces.friction_spectrum, rtol=1e-5)


def test_a_temperature_in_kelvin_needs_its_unit():
    table = frame({"x [Å]": X, "friction [1/ps]": 2.0, "temperature": 300.0})
    with pytest.raises(nx.InputError, match="temperature has no unit"):
        nx.read_forces(table, mass="1 u")
    forces = nx.read_forces(table, mass="1 u", units={"kT": "K"})
    assert forces.thermal_energy.item() == pytest.approx(KT, rel=1e-5)


def test_a_period_is_in_the_unit_of_its_grid():
    grid = "x", X, {"units": "nm", "boundary": "periodic", "period": 2.0}
    forces = nx.read_forces(xr.DataArray(2 + np.cos(np.pi * X), {"x": grid}), **ATOM)
    assert (forces.x.boundary, forces.x.period) == ("periodic", pytest.approx(20))
    converted = nx.to_units(forces, x="nm")
    assert converted.x.period == pytest.approx(2)
    assert nx.read_forces(converted).x.boundary == "periodic"


def test_a_scan_in_cartesian_coordinates_is_told_what_to_skip():
    table = frame({"x [Å]": 0.0, "z [Å]": X, "friction [1/ps]": 2 + X})
    with pytest.raises(nx.InputError, match=r"columns=\{'x': '', 'z': 'x'\}"):
        nx.read_forces(table, **ATOM)
    forces = nx.read_forces(table, columns={"x": "", "z": "x"}, **ATOM)
    np.testing.assert_allclose(per_ps(forces.friction_spectrum.isel(omega=0)), 2 + X)


def test_a_bias_under_another_name_and_a_bare_mass_among_others_are_reported():
    table = frame({"omega [eV]": OMEGA, "friction [1/ps]": 2.0, "Voltage [V]": 0.4})
    with pytest.warns(nx.ConvergenceWarning, match="without a bias only"):
        nx.read_forces(table, **ATOM)
    masses = {"r": "7 u", "z": 30}
    with pytest.warns(UserWarning, match="30 is 0.1254 u"):
        nx.read_forces(np.eye(2), x={"r": X, "z": X}, units=UNITS, **ATOM | {"mass": masses})


def test_sources_whose_positions_do_not_belong_together():
    with pytest.raises(nx.InputError, match="both as an angle and in"):
        nx.read_forces({"x [deg]": X, "friction": 2 + X}, potential={"x [Å]": X, "U": X}, **ATOM)
    with pytest.warns(UserWarning, match="barely overlap"):
        nx.read_forces(
            {"x [Å]": X, "friction": 2 + X}, potential={"x [Å]": X + 1.5, "U": X}, **ATOM
        )


def test_a_list_that_fits_both_positions_and_frequencies():
    with pytest.warns(UserWarning, match="taken to run over omega"):
        nx.read_forces(2 + X, x=X, omega=OMEGA[: len(X)], units=UNITS, **ATOM)

import subprocess
import sys

import dask.array as da
import numpy as np
import pint
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import constants as si

import nmefld_xr as nx
from nmefld_xr.schema import VARIABLES
from nmefld_xr.units import factor, to_internal

HBAR = si.hbar / si.e  # eV s
WAVENUMBER = 100 * si.h * si.c / si.e
MASS = si.atomic_mass * 1e-20 / si.e / HBAR**2


@pytest.mark.parametrize(
    ("text", "kind", "expected"),
    [
        ("30 meV", "energy", 0.03),
        ("30MEV", "energy", 0.03),
        ("−1.5D-2 eV", "energy", -0.015),
        ("2 cm⁻¹", "energy", 2 * WAVENUMBER),
        ("2 cm^-1", "energy", 2 * WAVENUMBER),
        ("2 cm-1", "energy", 2 * WAVENUMBER),
        ("2 1/cm", "energy", 2 * WAVENUMBER),
        ("1 Hartree", "energy", si.value("Hartree energy in eV")),
        ("1 Ha", "energy", si.value("Hartree energy in eV")),
        ("1 kJ/mol", "energy", 1e3 / si.N_A / si.e),
        ("300 K", "energy", 300 * si.k / si.e),
        ("0.4 V", "energy", 0.4),
        ("2 1/ps", "energy", 2e12 * HBAR),
        ("2/ps", "energy", 2e12 * HBAR),
        ("2 THz", "energy", 2e12 * si.h / si.e),
        ("2 rad*THz", "energy", 2e12 * HBAR),
        ("30 Me V", "energy", 0.03),
        ("30 m eV", "energy", 0.03),
        ("2 10^-3 eV", "energy", 0.002),
        ("1 meV*ps^2*Angstrom^-2", "mass", 1e-27 / HBAR**2),
        ("1 u.Å.THz", "momentum", MASS * HBAR * 1e12),
        ("1 fs", "time", 1e-15 / HBAR),
        ("1 PS", "time", 1e-12 / HBAR),
        ("7 ħ/eV", "time", 7),
        ("1.5 \N{ANGSTROM SIGN}", "length", 1.5),
        ("1.5 Å", "length", 1.5),
        ("1.5 A", "length", 1.5),
        ("1 bohr", "length", si.value("Bohr radius") * 1e10),
        ("1.008 u", "mass", 1.008 * MASS),
        ("1 amu Å/ps", "momentum", MASS * HBAR * 1e12),
    ],
)
def test_against_codata(text, kind, expected):
    value = to_internal(text, kind, name="a", length_unit="angstrom")
    assert value == pytest.approx(expected, rel=1e-8)


def test_units_of_transport():
    for quantum in ("G0", "G₀"):
        assert factor("e**2/hbar", quantum) == pytest.approx(np.pi)
    assert factor("e**2/hbar/eV", "G0/V") == pytest.approx(np.pi)
    assert factor("e**2/hbar", "nS") == pytest.approx(1e9 * si.e**2 / si.hbar)
    assert factor("e**2*eV/hbar", "A**2/Hz") == pytest.approx(si.e**3 / si.hbar, 1e-12, 0)


def test_constants_do_not_follow_pint():
    """CODATA 2022, to the bit. pint 0.24.4 has the values of 2018."""
    assert factor("u", "hbar**2/eV/angstrom**2") == 239.22533402911
    assert factor("hartree", "eV") == 27.211386245981
    assert factor("bohr", "angstrom") == 0.52917721054388


def test_containers():
    assert to_internal([1, "2 meV"], "energy", name="a").tolist() == [1, 0.002]
    assert to_internal(pint.Quantity([1, 2], "meV"), "energy", name="a").tolist() == [1e-3, 2e-3]
    labelled = xr.DataArray([1, 2], dims="n", attrs={"units": "meV"})
    assert to_internal(labelled, "energy", name="a").values.tolist() == [1e-3, 2e-3]


def test_bare_numbers_do_not_import_pint():
    code = (
        "import sys; from nmefld_xr.units import to_internal as f;"
        "f([1, 2.0], 'energy', name='a'); sys.exit('pint' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@pytest.mark.parametrize(
    ("value", "kind", "cause"),
    [
        (np.nan, "energy", "NaN"),
        ([1, np.nan], "energy", "NaN"),
        (np.array([np.nan]), "energy", "NaN"),
        (True, "energy", "must be a number"),
        (None, "energy", "must be a number"),
        ([[1], [1, 2]], "energy", "different lengths"),
        ("1 fs", "energy", "not a unit of energy"),
        ("1 eVV", "energy", "Did you mean 'eV'"),
        ("1 a.u.", "energy", "atomic or arbitrary"),
        ("1 MeV", "energy", "million"),
        ("25 degC", "energy", "cannot be used"),
        ("25 deg C", "energy", "cannot be used"),
        (np.ma.masked_equal([1.0, 9.0], 9), "energy", "masked"),
        ("0,4 V", "energy", "decimal point"),
        ("1 eV**9**9**9", "energy", "Cannot read"),
        ("1 eV**999999", "energy", "unit"),
        ("1.008 u", "mass", "dimensionless"),
    ],
)
def test_refusals_name_the_parameter(value, kind, cause):
    with pytest.raises(nx.InputError, match=f"^alpha.*{cause}"):
        to_internal(value, kind, name="alpha")


@given(st.text("0123456789.eE+-*/^() VKmfsÅ⁻¹", max_size=12))
def test_any_text_gives_a_number_or_an_input_error(text):
    try:
        value = to_internal(f"1{text}", "energy", name="a")
    except nx.InputError:
        return
    assert not np.isnan(value)


def test_every_declared_unit_is_understood():
    for variable in VARIABLES.values():
        for length in ("1", "angstrom"):
            unit = variable.attrs(length)["units"]
            assert factor(unit, f"({unit})") == pytest.approx(1)


def test_to_units_is_lazy_and_takes_errors_along():
    energy = "t", da.ones(2), {"units": "eV", "long_name": "E"}
    current = (), 1.0, {"units": "e*eV/hbar"}
    data = xr.Dataset(
        {"heat": energy, "heat_error": energy, "work": energy, "current": current},
        {"t": ("t", [0.0, 1.0], {"units": "hbar/eV"})},
    )
    result = nx.to_units(data, heat="K", energy="meV", time="fs", current="nA")
    assert isinstance(result.heat.data, da.Array)
    assert result.heat.attrs == {"units": "K", "long_name": "E"}
    np.testing.assert_allclose([result.heat, result.heat_error], si.e / si.k)
    np.testing.assert_allclose(result.work, 1000)
    np.testing.assert_allclose(result.t, [0, HBAR * 1e15])
    np.testing.assert_allclose(result.current, si.e / HBAR * 1e9)
    np.testing.assert_allclose(nx.to_units(data.t, "fs"), [0, HBAR * 1e15])
    xr.testing.assert_allclose(nx.to_units(result.heat, "eV", t="hbar/eV"), data.heat)
    assert data.t.attrs["units"] == "hbar/eV"
    with pytest.raises(nx.InputError, match="cannot become fs"):
        nx.to_units(data, heat="fs")
    with pytest.raises(nx.InputError, match="Did you mean 'heat'"):
        nx.to_units(data, haet="K")

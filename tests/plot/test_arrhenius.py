import numpy as np
import pytest
import xarray as xr
from matplotlib.figure import Figure

import nmefld_xr as nx


def test_rates_in_any_units_lie_against_the_inverse_temperature():
    kelvin = np.array([400.0, 200.0, 250.0])
    rate = np.outer([1e-3, 1e-4], np.exp(-1000 / kelvin))
    dims, unit = ("isotope", "heat"), {"units": "eV/hbar"}
    rates = xr.Dataset(
        {
            "rate": (dims, rate, unit),
            "tst_rate": (dims, 2 * rate, unit),
            "reliable": (dims, [[True, False, True], [True] * 3]),
            "thermal_energy": ("heat", 8.617333e-5 * kelvin, {"units": "eV"}),
        },
        {"isotope": ["H", "D"]},
    )
    ax = nx.plot.arrhenius(nx.to_units(rates, rate="1/ps", energy="K"), ax=Figure().subplots())
    measured, theory, doubted = (line.get_xydata() for line in ax.lines[:3])
    np.testing.assert_allclose(measured[:, 0], [2.5, 4, 5], 1e-6)
    np.testing.assert_allclose(measured[:, 1], 1.519267 * np.exp(-measured[:, 0]), 1e-5)
    np.testing.assert_allclose(theory, measured * [1, 2])
    np.testing.assert_allclose(doubted, measured[-1:])
    assert (ax.get_yscale(), ax.get_ylabel()) == ("log", "rate [1/ps]")
    with pytest.raises(nx.InputError, match="reactive_flux"):
        nx.plot.arrhenius(rates.drop_vars("rate"))

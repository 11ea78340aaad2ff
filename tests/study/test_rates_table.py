from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from stores import fingerprint
from studies import nmefld, run

import nmefld_xr as nx

STUDY = """\
[forces]
friction = "path.csv"
mass = "1.008 u"
temperature = ["300 K", "200 K"]

[dynamics]
methods = ["markovian"]

[rates]
dividing_surface = "0 Å"
beads = 4
trajectories = 400
"""


@pytest.fixture(autouse=True)
def _with_a_path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    x = np.linspace(-2, 2, 41)
    columns = np.column_stack([x, 0.3 * (x**2 - 1) ** 2, 30 + 0 * x])
    header = "x [angstrom], potential [eV], friction [1/ps]"
    np.savetxt("path.csv", columns, delimiter=",", header=header, comments="")


def test_a_study_gives_the_rates_of_the_python_call_and_no_ensemble():
    output = run(STUDY, "a.zarr")
    assert "rate [1/ps]" in output
    forces = nx.read_forces("path.csv", mass="1.008 u", temperature=["300 K", "200 K"])
    expected = nx.reactive_flux(nx.markovian(forces), 0.0, beads=4, trajectories=400)
    stored = nx.load("a.zarr", group="rates").isel(method=0, drop=True)
    xr.testing.assert_equal(stored.compute(), expected.compute())
    assert not Path("a.zarr/markovian/ensemble").exists()
    assert "rates.png" in nmefld("plot", "a.zarr")

    before = fingerprint("a.zarr")
    assert "already holds" in run(STUDY, "a.zarr")
    assert "rates_beads was 4" in run(STUDY.replace("= 4\n", "= 8\n"), "a.zarr", status=1)
    assert fingerprint("a.zarr") == before

    run(STUDY.replace('"200 K"', '"200 K", "150 K"'), "a.zarr")
    longer = nx.load("a.zarr", group="rates").rate.values[0]
    np.testing.assert_array_equal(longer[:2], expected.rate)
    assert 0 < longer[2] < longer[1]


def test_rates_need_a_dividing_surface():
    study = STUDY.replace('dividing_surface = "0 Å"', "")
    assert "rates.dividing_surface is missing" in run(study, "a.zarr", status=1)

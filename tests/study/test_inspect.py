"""``nmefld inspect``, and a study of the authors' folders, as they are typed."""

from pathlib import Path

import numpy as np
import pytest
from heom_folders import write_forces
from typer.testing import CliRunner

import nmefld_xr as nx
from nmefld_xr.cli import app


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def nmefld(*words, status=0):
    result = CliRunner().invoke(app, words, catch_exceptions=False)
    assert result.exit_code == status, result.output
    return " ".join(result.output.split())


@pytest.mark.parametrize(
    ("text", "options", "phrases"),
    [
        (
            "x [bohr],omega,friction [THz]\n0,0,1\n0,1,2\n1,0,3\n1,1,4\n",
            [],
            ["text table", "x 2 points bohr", "units={'omega': '...'}", "without 2π", "mass="],
        ),
        ("0 0.0 0.0 0.0 0\n1 0.5 0.3 0.1 1\n2 1.0 0.1 0.0 2\n", [], ["neb.dat", "eV 0 to 0.3"]),
        ("#! FIELDS d file.free der_d\n0.1 3 0\n0.2 0 0\n", [], ["PLUMED", "'kJ/mol'}"]),
        (
            "x [Å],energy [meV]\n0,1\n1,0\n2,5\n",
            [],
            ["x [Å], energy [meV]", "potential x meV 0 to 5"],
        ),
        (
            "0 1\n1 2\n",
            ["--columns", "x [Å],friction", "--units", "friction=u/ps"],
            ["u/ps 1 to 2"],
        ),
        ("a [Å],b [1/ps]\n0,1\n1,2\n", ["--columns", "b=friction"], ["Markovian"]),
    ],
)
def test_what_was_understood(text, options, phrases):
    Path("data.txt").write_text(text, "utf-8")
    output = nmefld("inspect", "data.txt", "--no-figures", *options)
    assert [phrase for phrase in phrases if phrase not in output] == []
    assert list(Path().glob("*.png")) == []


def test_what_cannot_be_understood():
    Path("data.txt").write_text("0 1\n1 2\n")
    assert "columns=['x [angstrom]'" in nmefld("inspect", "data.txt", status=1)
    assert "holds neither" in nmefld("inspect", ".", status=1)


def test_from_the_authors_folders_to_results_and_figures():
    model = nx.donor_acceptor(delta=0.1, phi=[0.0, 0.1], kT="300 K")
    x, t = np.arange(-20, 21, 2.0), np.linspace(0, 17, 301) ** 2
    forces = nx.electronic_forces(model, x=x, t=t).compute()
    write_forces(Path("data/gamma_100meV_temp_300K/delta_0.1eV/tier_3"), forces, 200)
    assert "vib_freq" in nmefld("inspect", "data")
    assert Path("data-inspect.png").stat().st_size > 10_000
    Path("study.toml").write_text(
        '[forces]\nfriction = "data"\npotential = {kind = "harmonic", frequency = 0.03}\n'
        '[dynamics]\nmethods = ["markovian"]\ntrajectories = 64\n'
    )
    nmefld("run", "study.toml")
    assert {"adiabatic.png", "current.png"} <= {p.name for p in Path("study-figures").iterdir()}
    result = nx.load("study.zarr", group="steady_state").squeeze()
    exact = nx.energy_balance(nx.markovian(forces)).excitation.values
    assert (abs(result.excitation - exact) < 4 * result.excitation_error + 0.03 * exact).all()

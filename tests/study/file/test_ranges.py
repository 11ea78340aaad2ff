import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from studies import STUDY, run

import nmefld_xr as nx
from nmefld_xr.study._stages import Stages
from nmefld_xr.study.file import read_study
from nmefld_xr.study.file._ranges import sweep

KELVIN = 8.617333262e-5


def stages(tmp_path, text):
    (tmp_path / "study.toml").write_text(text, "utf-8")
    return Stages(read_study(tmp_path / "study.toml")[0], tmp_path)


@given(st.integers(-30, 30), st.integers(1, 40))
def test_a_range_gives_the_numbers_that_one_would_type(first, steps):
    table = {"start": first / 10, "stop": (first + steps) / 10, "points": steps + 1}
    assert sweep(table, "phi") == [float(f"{n}e-1") for n in range(first, first + steps + 1)]


def test_any_parameter_of_a_model_takes_a_range_with_units(tmp_path):
    text = """[model]
    kind = "donor-acceptor"
    Φ = { Start = 0, Stop = "300 mV", Points = 4 }
    kT = { start = "100 K", stop = "300 K", points = 3 }
    gamma = { start = "50 meV", stop = "0.1 eV", points = 2 }"""
    model = stages(tmp_path, text).model._dataset()
    np.testing.assert_allclose(model.phi, [0, 0.1, 0.2, 0.3], rtol=1e-14)
    np.testing.assert_allclose(model.kT, KELVIN * np.array([100, 200, 300]), rtol=1e-9)
    np.testing.assert_allclose(model.gamma, [0.05, 0.1], rtol=1e-14)


def test_so_do_a_general_model_and_a_beam(tmp_path):
    text = """[model]
    kind = "general"
    hamiltonian = "start + stop + gate + 0.01 * x"
    potential = { kind = "harmonic", frequency = 0.03 }
    parameters = { start = 0, stop = 0, gate = { start = -1, stop = 1, points = 3 } }
    leads.metal = { gamma = 0.1, kT = 0.025 }
    [dynamics]
    initial = { position = 4, energy = { start = 1, stop = 2, points = 3 } }"""
    found = stages(tmp_path, text)
    np.testing.assert_array_equal(found.model._dataset().gate, [-1, 0, 1])
    assert found.study.dynamics.initial.energy == [1, 1.5, 2]


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("start = 0, stop = 1", "model.phi.points is missing"),
        ("start = 0, stop = 1, step = 0.1", "Unknown key 'step'"),
        ("start = 0, stop = 1, points = 1", "greater than or equal to 2"),
        ("start = 0, stop = 1, points = 1e12", "less than or equal to"),
        ("start = 100, stop = '300 mV', points = 3", "unit at both ends"),
        ("start = '1 u', stop = '300 mV', points = 3", "cannot run from u"),
        ("start = [0], stop = inf, points = 3", "must be a number"),
    ],
)
def test_a_bad_range_is_named(tmp_path, table, message):
    with pytest.raises(nx.InputError, match=message):
        stages(tmp_path, f"[model]\nkind = 'donor-acceptor'\nphi = {{ {table} }}")


def test_a_range_extends_the_store_of_a_list(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run(STUDY.replace("[0.0, 0.4]", "[0.3, 0.4]"), "a.zarr")
    run(STUDY.replace("[0.0, 0.4]", "{ start = 0.1, stop = 0.4, points = 4 }"), "a.zarr")
    assert nx.load("a.zarr", group="steady_state").phi.values.tolist() == [0.1, 0.2, 0.3, 0.4]

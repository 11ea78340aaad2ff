import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from studies import STUDY

import nmefld_xr as nx
from nmefld_xr.study._stages import Stages
from nmefld_xr.study.file import grid, read_study, same_settings, stored_study

CLEAN = """\
[model]
kind = "donor-acceptor"
delta = 0.1
phi = [0.0, 0.4]
[forces]
x = {start = -8, stop = 8, points = 9}
[dynamics]
methods = ["markovian", "non-markovian"]
trajectories = 1000
initial = "thermal-wigner"
stop = {above = 7}
record_force = true
"""
UNTIDY = """\
# Φ is the bias
[Model]
KIND = "Donor_Acceptor"
Δ = "100 meV"
Φ =\u00a0[0., “0.4 V”]   # volts

[FORCES]
X = {Start = -0.8D+01, STOP = .8E+001, points = 9}
[Dynamics]
Methods = ["Markovian", "Non_Markovian"]
Trajectories = 1e3
Initial = "Thermal Wigner"
Stop = {Above = 7}
record-force = true
"""


def read(tmp_path, text, encoding="utf-8"):
    (tmp_path / "study.toml").write_bytes(text.encode(encoding))
    return read_study(tmp_path / "study.toml")[0]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1253"])
def test_a_study_as_people_save_it(tmp_path, encoding):
    clean = read(tmp_path, CLEAN)
    untidy = read(tmp_path, UNTIDY.replace("\n", "\r\n"), encoding)
    assert untidy.dynamics == clean.dynamics
    assert clean.dynamics.stop == (None, 7)
    forces = [Stages(each, tmp_path).default_forces for each in (clean, untidy)]
    assert forces[0].coords.identical(forces[1].coords)
    assert forces[0].attrs == forces[1].attrs
    np.testing.assert_array_equal(forces[1].x, np.arange(-8, 9, 2))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("trajectories", "trajectorys", "Did you mean 'trajectories'"),
        ("[dynamics]", "[dynamic]", "Did you mean 'dynamics'"),
        ("[forces]", "[forces]\nseed = 1", r"It belongs in \[dynamics\]"),
        ('"markovian"', '"markov"', "Did you mean 'markovian'"),
        ('"markovian"', '"Non-Markovian"', "listed twice"),
        ('["markovian", "non-markovian"]', "[]", "dynamics.methods"),
        ("1000", "-5", "dynamics.trajectories is -5"),
        ("1000", "true", "dynamics.trajectories is True"),
        ("1000", "2.5", "dynamics.trajectories is 2.5"),
        ("1000", "1000\nTRAJECTORIES = 3", "trajectories twice"),
        ("0.1", "0,1", "line 3.*decimal point"),
        ("0.1", "100 meV", "line 3.*in quotes"),
        ("[model]", "My study\n[model]", "line 1.*put # before it"),
        ("above", "abov", "Did you mean 'above'"),
        ("[forces]", '[forces]\nfriction = "a.csv"', "cannot go with a"),
        ("[forces]", '[forces]\nfriction = "C:\\data.csv"', "forward slashes"),
        (CLEAN, "", "needs a .model. table"),
        (CLEAN, "model = 3", "model is 3"),
        (CLEAN, "[forces]\nfriction='a'\n[dynamics]\nmethods='path'", "'path' needs a"),
        (CLEAN, "a = " + "[" * 5000, "nested"),
    ],
)
def test_mistakes_are_named(tmp_path, old, new, message):
    with pytest.raises(nx.InputError, match=f"study.toml: .*{message}"):
        read(tmp_path, CLEAN.replace(old, new, 1))


def test_grids_take_units_and_modes():
    even = {"start": 0, "stop": "200 meV", "points": 3}
    np.testing.assert_allclose(grid(even, "energy", "omega", "1"), [0, 0.1, 0.2])
    both = grid({"r": [1, 2], "z": even | {"stop": "1 nm"}}, "length", "x", "angstrom")
    np.testing.assert_allclose(both["z"], [0, 5, 10])
    with pytest.raises(nx.InputError, match=r"x\.points is missing"):
        grid({"start": 0, "stop": 1}, "length", "x", "1")


@given(st.integers(0, len(CLEAN)), st.integers(0, 9), st.text('ab1.,="[]{}\n#-', max_size=4))
def test_any_slip_gives_a_study_or_a_message(tmp_path_factory, start, length, typed):
    text = CLEAN[:start] + typed + CLEAN[start + length :]
    try:
        outcome = read(tmp_path_factory.mktemp("slip"), text).dynamics.trajectories > 0
    except nx.InputError as error:
        outcome = "study.toml" in str(error)
    assert outcome


def test_only_the_settings_behind_stored_groups_count():
    def same(text, *groups):
        return same_settings(stored_study(STUDY), stored_study(text), ["forces", *groups])

    more = STUDY.replace("duration = 2e4", "Duration = 3e4") + "[quantum]\n[path]\nstates = 8"
    assert same(more, "markovian/embedding", "markovian/ensemble")
    assert not same(more, "path/embedding")
    assert not same(STUDY + "precision = 'double'", "markovian/ensemble/point-1")

import contextlib
import tomllib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import nmefld_xr as nx
from nmefld_xr.io._text import read_text
from nmefld_xr.io.forces.parsing import parse_table, split_heading
from nmefld_xr.models._spec import model_from_table

GENERAL = """
kind = "general"
hamiltonian = [["delta", "sqrt(2) * 0.01 * x"], ["2^0.5 * x / 100", "-delta"]]
potential = {kind = "harmonic", frequency = "30 meV"}
parameters = {delta = 0.1, phi = [0.0, "0.4 V"]}
leads.left = {gamma = [0.1, 0], mu = "phi / 2", kT = 0.02585, bandwidth = 10}
leads.right = {"Γ" = [0, 0.1], "μ" = "-phi / 2", KT = 0.02585, Bandwidth = 10}
"""
ONE_LEVEL = {"kind": "general", "hamiltonian": 0.1, "mass": 30}
ONE_LEVEL |= {"potential": "x^2", "leads": {"metal": {"gamma": 0.1, "kT": "300 K"}}}


def columns(path, modes):
    table = parse_table(str(path), read_text(path), names=modes)
    return [(*split_heading(a), b) for a, b in zip(table.headings, table.values.T, strict=True)]


def load(table, folder="."):
    return model_from_table(table, folder, columns)


def test_a_general_model_equals_the_ready_made_one():
    found, expected = (
        nx.electronic_forces(model, x=[0, 3], omega=[0.03]).friction_spectrum
        for model in (load(tomllib.loads(GENERAL)), nx.donor_acceptor(phi=[0, 0.4]))
    )
    np.testing.assert_allclose(found, expected, rtol=1e-9)


def test_keys_in_any_case_and_as_symbols():
    found = load({"Kind": "Donor_Acceptor", "Φ": [0, 0.4], "Δ": "-100 meV", "KT": 0.01, "λ": 0.02})
    assert repr(found) == repr(nx.donor_acceptor(phi=[0, 0.4], delta=-0.1, kT=0.01, coupling=0.02))


def test_a_table_from_a_file_in_other_units_and_any_order(tmp_path):
    x = np.random.default_rng(0).permutation(np.linspace(1, 5, 21))
    rows = [f"{a};{1000 * (a - 3) ** 2};{a}".replace(".", ",") for a in x]
    text = "\r\n".join(["X [bohr];U [meV];level [eV]", *rows])
    (tmp_path / "scan.csv").write_text(text, encoding="utf-16")
    table = ONE_LEVEL | {"length_unit": "Å", "mass": "1 u"}
    table |= {"potential": {"file": "scan.csv", "column": "u"}}
    potential = load(table, tmp_path)._at({}).potential
    assert potential(np.array([1.0])) == pytest.approx((1 / 0.529177211 - 3) ** 2, rel=1e-7)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x,U\n0,1\n1,0\n2,0\n3,1", "U has no unit"),
        ("x,U [fs]\n0,1\n1,0\n2,0\n3,1", "cannot become eV"),
        ("x,U [eV]\n0,1\n1,0\n1,0\n2,0\n3,1", "duplicate.*x = 1"),
        ("x,U [eV],h [eV]\n0,1,1\n1,0,1\n2,0,1\n3,1,1", "column= chooses"),
        ("x,U [eV]\n0,1\n1,zero\n2,0\n3,1", "line 3"),
    ],
)
def test_bad_files(tmp_path, text, message):
    (tmp_path / "scan.csv").write_text(text)
    with pytest.raises(nx.InputError, match=f"scan.csv.*{message}"):
        load(ONE_LEVEL | {"potential": {"file": "scan.csv"}}, tmp_path)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({}, "needs one key 'kind'"),
        ({"kind": "donor-aceptor"}, "Did you mean 'donor-acceptor'"),
        ({"kind": "donor-acceptor", "gama": 0.1}, "'gama'. Did you mean 'gamma'"),
        ({"kind": "donor-acceptor", "phi": 0, "Φ": 1}, "gives phi twice"),
        ({"kind": "donor-acceptor", "phi": {"a": 1}}, "phi must be a number"),
        ({"kind": "general", "hamiltonian": 0}, "needs the key 'leads'"),
        (ONE_LEVEL | {"leads": {"a": {"gamma": 1, "kT": 1, "muu": 0}}}, r"leads.a\].*'mu'"),
        (ONE_LEVEL | {"leads": {"gamma": 0.1}}, "must be a table"),
        (ONE_LEVEL | {"potential": {"kind": "morse", "depth": 1}}, "needs the key 'steepness'"),
        (ONE_LEVEL | {"potential": {"file": "absent.csv"}}, "absent.csv"),
    ],
)
def test_bad_tables(table, message):
    with pytest.raises(nx.InputError, match=message):
        load(table)


@pytest.mark.parametrize(
    "formula",
    [
        "open('{}', 'w')",
        "__import__('pathlib').Path('{}').touch()",
        "x.real",
        "(lambda: 1)()",
        "[x][0]",
        "exp(x, x)",
        "'text'",
        "9**9**9**9",
        "-" * 1500 + "x",
        "(" * 900 + "x" + ")" * 900,
    ],
    ids=range(10),
)
def test_a_formula_is_never_run_as_code(tmp_path, formula):
    with pytest.raises(nx.InputError, match="hamiltonian"):
        load(ONE_LEVEL | {"hamiltonian": formula.format(tmp_path / "made")})
    assert not list(tmp_path.iterdir())


values = st.recursive(
    st.floats() | st.integers() | st.booleans() | st.text("x1e.+-*/^() j,eVK", max_size=8),
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.dictionaries(st.sampled_from(["kind", "x", "file", "gamma", "kT"]), inner, max_size=2)
    ),
    max_leaves=5,
)
KEYS = "hamiltonian potential mass interaction leads parameters modes limits boundary length_unit"


@settings(max_examples=400)
@given(st.sampled_from(KEYS.split()), values)
def test_any_value_gives_a_model_or_an_input_error(key, value):
    with contextlib.suppress(nx.InputError):
        model = load(ONE_LEVEL | {key: value})
        system = model._at(next(model._points()))
        assert np.isfinite(system.hamiltonian(model._probes(next(model._points())))).all()

"""A model takes what its functions capture at the moment that it is made."""

import functools
import importlib
import json
import sys
import threading
import types

import cloudpickle
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import CubicSpline

import nmefld_xr as nx
from nmefld_xr.models import Digests, Unknowable

GATE = 0.0


def model(hamiltonian):
    return nx.Model(
        hamiltonian=hamiltonian, leads=nx.Lead(gamma=0.2, kT=0.025), potential=nx.harmonic(0.03)
    )


def level(made):
    """The level at x = 1, as a worker would find it."""
    made = cloudpickle.loads(cloudpickle.dumps(made))
    return made._at({}).hamiltonian(np.ones((1, 1))).item()


def description(made):
    return json.loads(made._description())["hamiltonian"]


def helper(x):
    return GATE * x


class Level:
    def __init__(self):
        self.gate = 0.0

    def __call__(self, x):
        return self.gate * x + helper(x)

    def at(self, x):
        return self.gate * x


@pytest.fixture
def lab(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    (tmp_path / "laboratory.py").write_text("GATE = 0.0\ndef level(x):\n    return GATE * x\n")
    yield importlib.import_module("laboratory")
    del sys.modules["laboratory"]


@pytest.mark.parametrize("kind", range(12))
def test_functions_made_in_a_loop(kind, lab, monkeypatch):
    array, table, space, instance = np.zeros(1), {}, types.SimpleNamespace(), Level()
    imported, models, digests = lab.level, [], set()
    for gate in (0.1, 0.2):
        array[0] = table["gate"] = space.gate = lab.GATE = gate
        monkeypatch.setitem(globals(), "GATE", gate if kind != 7 else gate / 2)
        instance.gate = gate if kind != 7 else gate / 2
        spline = CubicSpline([0, 1, 2], [0, gate, 2 * gate])
        function = [
            lambda x: gate * x,  # noqa: B023
            lambda x: array[0] * x,
            lambda x: table["gate"] * x,
            lambda x: space.gate * x,
            lambda x: helper(x),
            lambda x: lab.GATE * x,
            lambda x: imported(x),
            instance,
            instance.at,
            functools.partial(lambda x, values: values[0] * x, values=array),
            lambda x: spline(x),  # noqa: B023
            lambda x: lab.level(x),
        ][kind]
        models.append(model(function))
        digests.add(Digests()(function))
    assert_allclose([level(each) for each in models], [0.1, 0.2])
    assert len(digests) == len(set(map(description, models))) == 2


def test_what_cannot_be_copied_is_refused_once_it_has_changed(tmp_path):
    class Settings:
        gate = 0.1

    (file := tmp_path / "gate.txt").write_text("0.1")
    functions = [lambda x: Settings.gate * x, lambda x: float(file.read_text()) * x]
    lazy = [nx.electronic_forces(model(each), x=[0.0, 1.0]) for each in functions]
    Settings.gate = 0.2
    file.write_text("0.2")
    for forces in lazy:
        with pytest.raises(nx.InputError, match="no longer gives the values"):
            forces.population.compute()
    with pytest.raises(Unknowable):
        Digests()(functions[1])


def test_a_log_and_a_lock_stay_shared():
    calls, lock = [], threading.Lock()

    def function(x):
        with lock:
            calls.append(x)
        return 0.1 * x

    made, before = model(function), len(calls)
    made._at({}).hamiltonian(np.ones((1, 1)))
    assert len(calls) > before > 0


def test_digests_tell_apart_what_only_looks_alike():
    a, b = [1], [2]
    things = [[a, b, a], [a, b, b], [[1, 2], [1]], np.zeros(1), np.zeros(1, int), 1, 1.0, "1"]
    things += [slice(1), slice(2), range(1), range(2), np.dtype("f4"), np.dtype("f8")]
    assert len({Digests()(each) for each in things}) == len(things)

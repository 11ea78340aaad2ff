"""Random sequences of steps on a store, against the same steps on a dataset in memory."""

import contextlib
import functools
import itertools
import os
import shutil
import signal
import tempfile
from pathlib import Path

import dask
import numpy as np
import pytest
import xarray as xr
from hypothesis import HealthCheck, seed, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, rule, run_state_machine_as_test
from stores import killed_after, walk

import nmefld_xr as nx

SWEEPS = st.sampled_from([(0.4,), (0.0, 0.4), (0.4, 0.0), (0.0, 0.2, 0.4)])
SIZES = st.tuples(SWEEPS, st.sampled_from([2, 3]), st.sampled_from([2, 3, 4]))
#: Whether a save is killed, after how many changes to the disk, and whether it is then repeated.
KILLS = st.tuples(st.booleans(), st.sampled_from(range(1, 70)), st.booleans())
STEPS = {
    "cut time": lambda d: d.isel(t=slice(None, max(1, d.sizes["t"] - 1))),
    "cut sweep": lambda d: d.isel(phi=[-1]),
    "reverse": lambda d: d.isel(phi=slice(None, None, -1)),
    "transpose": lambda d: d.assign(position=d.position.variable.transpose()),
    "edit a point": lambda d: edited(d, d.phi.variable == 0.4),
    "edit the end": lambda d: edited(d, d.t.variable == d.t.values[-1]),
    "edit the mass": lambda d: d.assign(mode_mass=2 * d.mode_mass.variable),
    "join": lambda d: xr.concat(
        [d, d.isel(phi=[0]).assign_coords(phi=[d.phi.values.max() + 1])],
        "phi",
        data_vars="all",
        coords="minimal",
        compat="override",
        join="override",
    ),
}


def edited(dataset, where):
    return dataset.assign(position=dataset.position.variable + where.astype(np.float32))


@functools.cache
def run(sweep, trajectories, samples):
    lazy = walk(sweep, trajectories, samples, chunks=(2, 2)).drop_vars(["kT", "status"])
    return lazy, lazy.compute()


def same(found, expected):
    """`identical`, in a fraction of its time."""
    found = found.compute()
    return found.variables.keys() == expected.variables.keys() and all(
        each.dims == expected.variables[name].dims
        and np.array_equal(each.values, expected.variables[name].values)
        for name, each in found.variables.items()
    )


def continues(new, old):
    """Whether `new` holds all the values of `old` under the same labels."""
    dims = old.position.dims
    if new.position.dims != dims or not all(np.isin(old[d], new[d]).all() for d in dims):
        return False
    part = new[["position", "mode_mass"]].sel({dim: old[dim].values for dim in dims})
    return all(np.array_equal(part[name].values, old[name].values) for name in part.data_vars)


class Steps(RuleBasedStateMachine):
    """`lazy` and `eager` are the user's dataset. `held` is what the store must hold."""

    forks, counts = False, None

    @initialize(size=SIZES, group=st.sampled_from([None, "a/b"]))
    def start(self, size, group):
        self.folder = Path(tempfile.mkdtemp())
        self.path, self.group = self.folder / "a.zarr", group
        self.held, self.begun, self.opened = None, False, []
        self.take(size)

    def teardown(self):
        if hasattr(self, "folder"):
            shutil.rmtree(self.folder)
            self.counts["sequences"] += 1

    def take(self, size):
        self.lazy, self.eager = run(*size)
        #: Whether the dataset reads from the store, and whether that has since been changed.
        self.reads = self.stale = False

    @rule(name=st.sampled_from(list(STEPS)), overwrite=st.booleans(), kill=KILLS)
    def change(self, name, overwrite, kill):
        self.lazy, self.eager = STEPS[name](self.lazy), STEPS[name](self.eager)
        self.attempt(overwrite, *kill)

    @rule(size=SIZES, overwrite=st.sampled_from([False, False, True]), kill=KILLS)
    def extend(self, size, overwrite, kill):
        self.take(size)
        self.attempt(overwrite, *kill)

    @rule(in_memory=st.sampled_from([False, False, True]))
    def load(self, in_memory):
        if self.held is not None:
            self.lazy, self.eager = self.opened[-1][0], self.held
            self.lazy = self.lazy.compute() if in_memory else self.lazy
            self.reads, self.stale = not in_memory, False

    def attempt(self, overwrite, killed, changes, resumed):
        if killed or self.forks:
            self.kill(overwrite, changes)
        if resumed or not killed:
            self.save(overwrite)

    def kill(self, overwrite, changes):
        killed = (self.fork if self.forks else self.interrupt)(overwrite, changes)
        self.counts["kills"] += killed
        self.begun = True
        try:
            found = nx.load(self.path, group=self.group)
        except nx.StoreError:
            assert self.held is None, "a finished dataset was lost"
            return
        if same(found, self.eager):
            self.note(found, overwrite)
        else:
            assert same(found, self.held)
            self.check_opened()

    def write(self, overwrite):
        nx.save(self.lazy, self.path, group=self.group, overwrite=overwrite)

    def interrupt(self, overwrite, changes):
        with killed_after(changes) as counter, contextlib.suppress(nx.StoreError):
            self.write(overwrite)
        return next(counter) > changes

    def fork(self, overwrite, changes):
        """Kill a real process, just before one of its calls that change the disk."""
        if not (child := os.fork()):
            try:
                counter = itertools.count()

                def guarded(call, *arguments):
                    if next(counter) >= changes:
                        os.kill(os.getpid(), signal.SIGKILL)
                    return call(*arguments)

                for name in ("replace", "unlink", "link"):
                    setattr(os, name, functools.partial(guarded, getattr(os, name)))
                self.write(overwrite)
            finally:
                os._exit(0)
        return os.WIFSIGNALED(os.waitpid(child, 0)[1])

    def save(self, overwrite):
        try:
            self.write(overwrite)
        except nx.StoreError as error:
            self.check_refusal(str(error), overwrite)
        else:
            found = nx.load(self.path, group=self.group)
            assert same(found, self.eager)
            self.note(found, overwrite)
            self.counts["saves"] += 1

    def check_refusal(self, message, overwrite):
        """Only what would lose stored values is refused, and the store is then as it was."""
        gone = self.stale and "since it was opened" in message
        assert gone or not overwrite, message
        if self.held is None:
            assert self.begun, message
        else:
            assert gone or not continues(self.eager, self.held), message
            assert same(nx.load(self.path, group=self.group), self.held)
        self.counts["refusals"] += 1

    def note(self, found, overwrite):
        assert overwrite or self.held is None or continues(self.eager, self.held)
        self.opened = [(*each[:2], each[2] or overwrite) for each in self.opened[-2:]]
        self.check_opened()
        self.held, self.stale = self.eager, self.reads
        self.opened.append((found, self.eager, False))

    def check_opened(self):
        """What was opened earlier shows its own values, or says that it has been overwritten."""
        for dataset, expected, overwritten in self.opened:
            with contextlib.suppress(nx.StoreError) if overwritten else contextlib.nullcontext():
                np.testing.assert_array_equal(dataset.position.values, expected.position.values)


def explore(sequences, forks=False, number=0):
    counts = dict.fromkeys(["sequences", "kills", "saves", "refusals"], 0)
    machine = type("Steps", (Steps,), {"forks": forks, "counts": counts})
    options = {"stateful_step_count": 5, "suppress_health_check": list(HealthCheck)}
    with dask.config.set(scheduler="synchronous"):
        run_state_machine_as_test(
            seed(number)(machine), settings=settings(max_examples=sequences, **options)
        )
    return counts


LONG = [pytest.param(1000, number, marks=pytest.mark.long) for number in range(1, 11)]


@pytest.mark.parametrize(("sequences", "number"), [(40, 0), *LONG])
def test_sequences(sequences, number):
    print(counts := explore(sequences, number=number))
    assert counts["sequences"] >= sequences
    assert all(counts.values())


@pytest.mark.skipif(not hasattr(os, "fork"), reason="this test forks")
@pytest.mark.filterwarnings("ignore:This process .* is multi-threaded")
@pytest.mark.parametrize("kills", [3, pytest.param(1000, marks=pytest.mark.long)])
def test_real_kills(kills):
    """The machine's own assertions are the test."""
    made = 0
    for number in range(kills):
        if (made := made + explore(kills // 10 + 3, forks=True, number=number)["kills"]) >= kills:
            break
    print(made, "kills")
    assert made >= kills

"""The lazy ensemble: its bits, its stores, its starts, and calculators as users have them."""

import os
import subprocess
import sys
import threading

import numpy as np
import pytest
import slabs
import xarray as xr
from ase import Atoms, units
from ase.calculators.lj import LennardJones
from ase.calculators.mixing import SumCalculator
from ase.constraints import FixAtoms
from ase.optimize import BFGS
from distributed import Client

import nmefld_xr as nx
from nmefld_xr import atomistic

RESULTS = ["position", "momentum", "sampled_potential", "dissipated_energy", "status"]
RESULTS += ["final_time", "final_position", "final_momentum", "conservation_error"]
LOCAL = {"host": "127.0.0.1", "protocol": "tcp"} | dict.fromkeys(
    ["dashboard_address", "worker_dashboard_address"], "127.0.0.1:0"
)
UNIFORM = atomistic.LDFA(lambda atoms: 0.1, [0])


def beam(trajectories=5, atoms=None, **settings):
    atoms = atoms or slabs.gold(size=(2, 2, 3))
    source = atomistic.Beam(energy=settings.pop("energy", 3.33), angle=45, equilibration="0.1 ps")
    settings = {"temperature": "300 K", "duration": "120 fs", "initial": source} | settings
    return atomistic.propagate(atoms, atoms.calc.friction, trajectories, **settings)


def cluster(trajectories=3, **settings):
    """A calculator with neighbour lists inside another, and a friction with memory."""
    atoms = Atoms("H8", 1.1 * np.array(list(np.ndindex(2, 2, 2))))
    atoms.calc = SumCalculator([LennardJones(rc=1.6, epsilon=0.1, smooth=True), slabs.Springs(0.1)])
    omega = np.linspace(0, 2, 41)
    friction = atomistic.MemoryFriction(50 / (1 + 25 * omega**2), [0, 5], omega=omega)
    settings = {"temperature": lambda t: 0.1 + 0.001 * t, "duration": "20 fs"} | settings
    return atomistic.propagate(atoms, friction, trajectories, dt="0.5 fs", **settings)


@pytest.mark.parametrize("run", [beam, cluster])
def test_bits_do_not_depend_on_chunks_threads_or_size(run):
    whole = run(3)[RESULTS].compute(scheduler="sync")
    pieces = run(4, chunks={"trajectory": 1, "t": 2})[RESULTS].compute(scheduler="threads")
    xr.testing.assert_identical(whole, pieces.isel(trajectory=slice(3)))
    assert whole.position.dims == ("trajectory", "t", "atom", "axis")
    assert len(np.unique(whole.final_position[:, 0, 0])) == 3
    assert not whole.position.equals(run(3, seed=1).position)


def test_a_sweep_point_is_the_same_alone():
    swept = beam(2, energy=[1.0, 3.33], temperature=["100 K", "300 K"])
    alone = beam(2).compute()
    xr.testing.assert_equal(swept.sel(beam_energy=3.33).isel(kT=1).compute(), alone)
    assert nx.outcomes(swept).sticking.dims == ("beam_energy", "kT")


def test_the_compiled_steps_are_those_through_ase():
    class Wrapped(atomistic.HydrogenOnMetal):
        pass

    atoms = slabs.gold(size=(2, 2, 3))
    settings = {"duration": "40 fs", "lattice_temperature": "900 K", "lattice_friction": "5/ps"}
    compiled = beam(1, atoms, **settings)[RESULTS].compute()
    atoms.calc = Wrapped("Au")
    xr.testing.assert_allclose(beam(1, atoms, **settings)[RESULTS].compute(), compiled, atol=1e-8)


def test_a_store_extends_in_time_trajectories_and_sweep(tmp_path):
    path, chunks = tmp_path / "run.zarr", {"trajectory": 2, "t": 25}
    atoms = slabs.gold(size=(2, 2, 3))
    nx.save(beam(2, atoms, duration="40 fs", energy=[3.33], chunks=chunks), path)
    atoms.get_forces()  # a calculator that has been used is still the same one
    longer = beam(3, atoms, energy=[2.0, 3.33], chunks=chunks)
    nx.save(longer, path)
    stored = nx.load(path)
    xr.testing.assert_equal(stored.compute(), longer.compute())
    xr.testing.assert_equal(nx.energy_loss(stored).compute(), nx.energy_loss(longer).compute())


def test_a_store_refuses_other_atoms_calculators_and_frictions(tmp_path):
    def run(stiffness=1.0, epsilon=1.0, x=1.2, mass=1.0, density=0.1, kelvin=300):
        atoms = Atoms("HH", [[0, 0, 0], [x, 0, 0]], masses=[1, mass])
        atoms.calc = SumCalculator([slabs.Springs(stiffness), LennardJones(epsilon=epsilon)])
        friction = atomistic.LDFA(lambda atoms: density, [0])
        settings = {"temperature": lambda t: kelvin * units.kB, "duration": "1 fs"}
        return atomistic.propagate(atoms, friction, 1, **settings)

    nx.save(run(), tmp_path / "run.zarr")
    nx.save(run(), tmp_path / "run.zarr")
    names = {"stiffness": "calculator", "epsilon": "calculator", "x": "atoms", "mass": "atoms"}
    for change, name in (names | {"density": "friction", "kelvin": "temperature"}).items():
        with pytest.raises(nx.StoreError, match=f"ensemble_{name}"):
            nx.save(run(**{change: 0.3 if change == "density" else 1.1}), tmp_path / "run.zarr")


def test_functions_keep_what_they_captured_and_classes_stay_the_users():
    calls = []

    class Counting(slabs.Springs):
        def terms(self, x):
            calls.append(x)
            return super().terms(x)

    atoms, density = Atoms("H", momenta=[[1, 0, 0]], calculator=Counting()), 0.0
    friction = atomistic.LDFA(lambda atoms: density, [0])
    run = atomistic.propagate(atoms, friction, 1, temperature=0, duration="1 fs")
    density = 0.1
    assert not calls
    assert run.dissipated_energy.values.max() == 0
    assert len(calls) == 11


def test_nothing_runs_at_the_call_and_later_edits_do_not_count():
    atoms = slabs.gas(1, 1.0, positions=[[1.0, 0, 0]], masses=[1.0])
    run = atomistic.propagate(atoms, None, 1, duration="10 fs")
    assert not atoms.calc.results
    atoms.positions, atoms.calc.stiffness = 5.0, 7.0
    assert run.final_position[0, 0, 0].values == pytest.approx(np.cos(10 * units.fs), abs=1e-4)


class Fragile(slabs.Springs):
    """It fails for x > 0.01 Å."""

    def __init__(self, how):
        super().__init__()
        self.how = how

    def terms(self, x):
        if x[0, 0] > 0.01 and self.how == "raises":
            raise RuntimeError("SCF did not converge")
        return 0.0, x * (np.nan if x[0, 0] > 0.01 else 0)


@pytest.mark.parametrize("how", ["raises", "gives NaN"])
def test_a_failing_calculator_ends_only_its_own_trajectory(how):
    settings = {"temperature": "3000 K", "duration": "10 fs", "dt": "0.5 fs", "interval": "0.5 fs"}
    sound = atomistic.propagate(slabs.gas(), UNIFORM, 12, **settings).compute()
    atoms = Atoms("H", calculator=Fragile(how))
    with pytest.warns(nx.ConvergenceWarning, match="SCF did not converge|not finite"):
        run = atomistic.propagate(atoms, UNIFORM, 12, chunks={"t": 8}, **settings).compute()
    failed = (sound.position[:, :, 0, 0] > 0.01).any("t").values
    assert 0 < failed.sum() < 12
    assert np.array_equal(run.status, 5 * failed)
    xr.testing.assert_equal(
        run.position, sound.position.where((run.t < run.final_time) | ~run.status.astype(bool))
    )
    with pytest.warns(nx.ConvergenceWarning, match="failed in their calculator|No trajectory"):
        result, rate = nx.outcomes(run).compute(), nx.escape_rate(run).compute()
    assert result.n_counted == 12 - failed.sum()
    assert not result.reliable
    assert "calculator failed" in result.doubt.item()
    assert "calculator failed" in rate.doubt.item()


def test_each_task_of_an_external_program_has_its_own_folder(tmp_path):
    class External(slabs.Springs):
        command = "program"

        def terms(self, x):
            os.makedirs(self.directory, exist_ok=True)
            return super().terms(x)

    atoms = Atoms("H", calculator=External())
    atoms.calc.directory = tmp_path
    atomistic.propagate(atoms, None, 3, duration="1 fs", chunks={"trajectory": 1}).compute()
    assert len(list(tmp_path.iterdir())) == 3
    assert atoms.calc.directory == str(tmp_path)


def locked():
    calculator = slabs.Springs(1.0)
    calculator.lock = threading.Lock()
    return calculator


def test_a_calculator_that_cannot_be_pickled_runs_in_threads_or_from_a_factory():
    def run(atoms, **settings):
        settings |= {"temperature": "300 K", "duration": "3 fs", "chunks": {"trajectory": 1}}
        return atomistic.propagate(atoms, UNIFORM, 6, **settings).position

    expected, atoms = run(slabs.gas(1, 1.0)).values, Atoms("H", calculator=locked())
    assert np.array_equal(run(atoms).compute(scheduler="threads"), expected)
    assert np.array_equal(run(Atoms("H"), calculator=locked), expected)
    with Client(processes=False, n_workers=1, threads_per_worker=2, **LOCAL):
        assert np.array_equal(run(atoms), expected)


@pytest.mark.long
def test_worker_processes_give_the_same_bits_and_name_what_cannot_reach_them():
    expected = [run()[RESULTS].compute() for run in (beam, cluster)]
    with Client(n_workers=2, threads_per_worker=1, **LOCAL) as client:
        client.run(sys.path.extend, sys.path)
        for run, values in zip((beam, cluster), expected, strict=True):
            xr.testing.assert_identical(run(chunks={"trajectory": 1})[RESULTS].compute(), values)
        with pytest.raises(nx.InputError, match="cannot be sent to another process"):
            atomistic.propagate(Atoms("H", calculator=locked()), duration="1 fs").compute()


def test_a_beam_meets_a_thermal_slab_everywhere_in_its_cell():
    atoms, count = slabs.gold(size=(2, 2, 3)), 150
    source = atomistic.Beam(energy="2 eV", angle=30, azimuth=90, height="5 Å")
    run = atomistic.propagate(
        atoms, None, count, temperature="100 K", initial=source, dt="0.4 fs", duration="0.4 fs"
    )
    start = run.isel(t=0).compute()
    p = start.momentum.values[:, 0] / np.sqrt(2 * 2.0 * 1.00794 * slabs.U)
    np.testing.assert_allclose(p, [[0, 0.5, -(0.75**0.5)]] * count, atol=1e-6)
    np.testing.assert_allclose(start.position[:, 0, 2], 5.0)
    spots = (start.position.values[:, 0] - atoms.positions[0]) @ np.linalg.pinv(atoms.cell[:2])
    assert np.abs(np.exp(2j * np.pi * spots).mean(axis=0)).max() < 4 / np.sqrt(count)

    atoms.positions[0, 2] = 20
    BFGS(atoms, logfile=None).run(1e-4)
    kinetic = (start.momentum**2 / (2 * start.atom_mass))[:, 1:].sum(["atom", "axis"])
    for energy in (kinetic, start.sampled_potential - atoms.get_potential_energy()):
        share = energy / (12 * 100 * units.kB)  # 24 free coordinates
        assert abs(share.mean() - 1) < 4 / np.sqrt(12 * count)


@pytest.mark.filterwarnings("ignore:.*count as stuck")
def test_adsorbates_start_in_equilibrium_and_any_of_them_may_leave():
    atoms = Atoms("PtHO", [[0, 0, 0], [0, 0, 0], [2, 0, 0]], constraint=FixAtoms([0]))
    atoms.calc = slabs.Springs(2.0)
    start = atomistic.Adsorbate(equilibration="1 ps")
    settings = {"temperature": "1 eV", "dt": "2 fs", "duration": "200 fs", "stop": (-1, 1)}
    run = atomistic.propagate(atoms, None, 40, initial=start, **settings).compute()
    assert run.molecule_index.values.tolist() == [-1, 0, 1]
    assert set(run.leaving_molecule.values) == {-1, 0, 1}
    assert abs(2 * (run.position[:, 0, 1:] ** 2).mean() - 1) < 4 * np.sqrt(2 / 240)
    left = run.isel(trajectory=run.status > 0)
    mover = left.isel(atom=left.leaving_molecule + 1)
    assert np.all(abs(mover.final_position.sel(axis="z")) > 1)
    lost = (
        (mover.momentum.isel(t=0) ** 2 - mover.final_momentum**2).sum("axis") / mover.atom_mass / 2
    )
    np.testing.assert_allclose(nx.energy_loss(left).energy_loss, lost)
    assert nx.outcomes(run).exit_probability.sum() == pytest.approx(left.sizes["trajectory"] / 40)


def test_a_run_too_short_or_too_coarse_is_doubted():
    with pytest.warns(nx.ConvergenceWarning, match="energy to leave"):
        short = nx.outcomes(beam(duration="10 fs")).compute()
    assert short.n_undecided == 5
    assert not short.reliable
    assert "smaller dt" in nx.energy_loss(beam(dt="2 fs")).doubt.compute().item()
    whole = beam(12, duration="0.5 ps").compute()
    assert nx.energy_loss(whole).reliable
    assert "longer duration" in nx.energy_loss(whole.sel(t=slice(120))).doubt.compute().item()


@pytest.mark.filterwarnings("ignore::nmefld_xr.ConvergenceWarning")
@pytest.mark.parametrize(
    "statistic", [nx.outcomes, nx.energy_loss, nx.escape_rate, atomistic.angular_distribution]
)
def test_overflows_and_joined_runs_of_one_seed_are_doubted(statistic):
    atoms = slabs.gas(momenta=[[0, 0, 1]])
    run = atomistic.propagate(atoms, UNIFORM, 3, temperature=0.01, duration="3 fs", stop=0.1)
    run = run.compute()
    twice = xr.concat([run, run], "trajectory", data_vars="minimal")
    assert "same noise" in statistic(twice).doubt.compute().item()
    run["status"][0] = 2
    assert "1 of 3 trajectories overflowed" in statistic(run).doubt.compute().item()


def test_a_beam_loses_energy_only_in_what_comes_back():
    run = beam(6, duration="0.2 ps").compute()
    assert {3, 4} <= set(run.status.values)
    assert np.array_equal(nx.energy_loss(run).energy_loss.notnull(), run.status == 4)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"temperature": 300}, "write '300 K'"),
        ({"temperature": lambda t: 300}, "write '300 K'"),
        ({"temperature": None}, "Give a temperature"),
        ({"duration": "1 eV"}, "duration"),
        ({"dt": "0.1 fs", "interval": "0.25 fs"}, "multiple of dt"),
        ({"stop": (6, 1)}, "low below high"),
        ({"initial": nx.Beam(position=6, energy=1)}, "must be an atomistic.Beam"),
        ({"initial": atomistic.Beam(energy=1, angle=90)}, "angle"),
        ({"initial": atomistic.Beam(energy=1, v=1)}, "Only a diatomic"),
        ({"molecules": [[0], [0, 1]]}, "twice"),
        ({"chunks": {"atom": 1}}, "chunks"),
        ({"duration": "1 s"}, "limit"),
    ],
)
def test_bad_arguments_are_refused_at_the_call(settings, words):
    with pytest.raises(nx.InputError, match=words):
        beam(**settings)


def test_without_ase_the_rest_works_and_the_extra_is_named():
    code = (
        "import sys; sys.modules['ase'] = None\n"
        "import nmefld_xr as nx; from nmefld_xr import atomistic\n"
        "nx.outcomes; atomistic.LDFA"
    )
    error = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stderr
    assert "nmefld-xr[ase]" in error.splitlines()[-1]

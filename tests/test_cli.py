import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from data import ROOT, reference
from stores import fingerprint, walk
from studies import STUDY, nmefld, run

import nmefld_xr as nx
from nmefld_xr.io.store.backend import Folder
from nmefld_xr.io.store.format import Store
from nmefld_xr.io.store.resume import _plan
from nmefld_xr.study import _choices, _run
from nmefld_xr.study._run import Run, load_study


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder := tmp_path_factory.mktemp("finished"))
        run(STUDY, "a.zarr")
    return folder / "a.zarr"


@pytest.fixture(autouse=True)
def _in_a_copy(finished, tmp_path, monkeypatch):
    shutil.copytree(finished, tmp_path / "a.zarr")
    monkeypatch.chdir(tmp_path)


def test_a_run_equals_the_python_calls_and_opens_in_plain_xarray():
    forces = nx.electronic_forces(nx.donor_acceptor(delta=0.1, phi=[0.0, 0.4]))
    ensemble = nx.propagate(nx.markovian(forces), 32, duration=2e4, seed=1)
    tree = xr.open_datatree("a.zarr", engine="zarr")
    assert tree.attrs["nmefld_study"] == STUDY
    stored = xr.open_zarr("a.zarr", group="markovian/ensemble")
    xr.testing.assert_equal(stored.position, ensemble.position)
    assert stored.attrs["ensemble_seed"] == 1
    with pytest.warns(nx.ConvergenceWarning, match="drifts"):
        expected = nx.steady_state(ensemble).excitation.values
    np.testing.assert_array_equal(tree["steady_state"].excitation[0], expected)
    assert {"/forces", "/markovian/embedding"} <= set(tree.groups)


def test_a_finished_run_is_reported_and_not_computed(monkeypatch):
    before = fingerprint("a.zarr")
    monkeypatch.setattr(_plan, "write_missing", None)
    output = run(STUDY.replace("0.4]", '"400 mV"]'), "a.zarr")
    assert "already holds" in output
    assert "N_vib" in output
    assert fingerprint("a.zarr") == before


def test_extension_in_every_direction_equals_one_run():
    chunk = Path("a.zarr/markovian/ensemble/position/c/1/1/2").stat()
    larger = STUDY.replace("32", "40").replace("2e4", "3e4").replace("0.0,", "0.0, 0.2,")
    larger = larger.replace('"markovian"', '"markovian", "non-markovian"')
    run(larger, "a.zarr")
    run(larger, "b.zarr")
    assert fingerprint("a.zarr") == fingerprint("b.zarr")
    moved = Path("a.zarr/markovian/ensemble/position/c/2/1/2").stat()
    assert moved.st_mtime_ns == chunk.st_mtime_ns
    assert "methods was" in run(STUDY, "a.zarr", status=1)


def test_what_a_run_chose_is_kept():
    free = STUDY.replace("duration = 2e4", "").replace("t = 64", "t = 2048")
    run(free.replace("[0.0, 0.4]", "0.0"), "b.zarr")
    first = nx.load("b.zarr", group="markovian/ensemble").compute()
    default = nx.propagate(nx.markovian(nx.electronic_forces(nx.donor_acceptor())), 32, seed=1)
    xr.testing.assert_equal(first.position, default.position)
    run(free, "b.zarr")
    second = nx.load("b.zarr", group="markovian/ensemble")
    xr.testing.assert_equal(second.position.sel(phi=0.0), first.position)


def test_a_metastable_result_is_flagged():
    study = STUDY.replace("0.1", "-0.1").replace("[0.0, 0.4]", "0.7")
    stationary = reference("steady_state").query("delta == -0.1 and phi == 0.7").markovian.item()
    for _ in range(2):
        output = run(study, "b.zarr")
        assert "only metastable" in output
    stated = float(output.partition("N_vib ≈ ")[2].split()[0])
    assert stated == pytest.approx(stationary, rel=0.03)


def test_the_grid_is_widened_to_hold_the_distribution(monkeypatch):
    def narrow(model, x=None, **options):
        return real(model, x=np.linspace(-8, 8, 17) if x is None else x, **options)

    real = nx.electronic_forces
    monkeypatch.setattr(nx, "electronic_forces", narrow)
    assert "asks for x" in run(STUDY, "b.zarr")
    assert not nx.load("b.zarr", group="markovian/balance").cut_off.any()
    assert not nx.load("b.zarr", group="markovian/ensemble").status.any()
    assert "already holds" in run(STUDY, "b.zarr")


def test_widening_ends_even_if_orbits_always_gain_energy():
    values = {"damping_ratio": 0.0, "frequency_shift": 0.0, "cut_off": True, "orbit_centre": 0.0}
    balance, x = xr.Dataset(values | {"largest_amplitude": np.inf}), np.linspace(-8, 8, 17)
    wider = _choices.wider_grid(balance, x, x)
    np.testing.assert_array_equal(wider, np.arange(-16, 17))
    assert _choices.wider_grid(balance, wider, x) is None


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("delta = 0.1", "delta = 0.1\nkT = 0.03", "kT was 0.02585 and is now 0.03"),
        ("seed = 1", "seed = 2", "seed was 1 and is now 2"),
        ("seed = 1", "seed = 1\ndt = 3", "dt was"),
        ("seed = 1", "seed = 1\ninitial = 'thermal'", "initial was 'wigner'"),
        ("2e4", "1.5e4", "t was 201 values"),
        ("[dynamics]", "[markovian]\nomega = 0.03\n[dynamics]", "omega was 0.0"),
        ("[dynamics]", "[forces]\nx = [-9, -3, 3, 9]\n[dynamics]", "x was"),
    ],
)
def test_changed_physics_is_named_and_changes_nothing(old, new, message):
    before = fingerprint("a.zarr")
    assert message in run(STUDY.replace(old, new), "a.zarr", status=1)
    assert fingerprint("a.zarr") == before


def test_overwrite_loses_nothing_to_a_bad_study():
    before = fingerprint("a.zarr")
    run(STUDY + "dt = 100", "a.zarr", "--overwrite", status=1)
    assert fingerprint("a.zarr") == before


def test_overwrite_keeps_the_old_results_until_the_new_are_whole(monkeypatch):
    def interrupt(*_):
        raise OSError("interrupted")

    other, before = STUDY.replace("seed = 1", "seed = 2"), fingerprint("a.zarr")
    Path("a.zarr/notes.txt").write_text("mine")
    with monkeypatch.context() as patch:
        patch.setattr(_run, "_by_method", interrupt)
        run(other, "a.zarr", "--overwrite", status=1)
    assert fingerprint("a.zarr").items() > before.items()
    assert "--overwrite has begun" in nmefld("info", "a.zarr")
    assert "seed was 1" in run(other, "a.zarr", status=1)
    (chunk,) = Path("a.zarr/.replacement").glob("*/markovian/ensemble/position/c/1/1/2")
    written = chunk.stat().st_mtime_ns
    with monkeypatch.context() as patch:  # and again while the new results move in
        patch.setattr(Folder, "copy", interrupt)
        run(other, "a.zarr", "--overwrite", status=1)
    run(other, "a.zarr", "--overwrite")
    assert Path("a.zarr/markovian/ensemble/position/c/1/1/2").stat().st_mtime_ns == written
    Path("a.zarr/notes.txt").unlink()
    run(other, "b.zarr")
    assert fingerprint("a.zarr") == fingerprint("b.zarr")
    assert not Path("a.zarr/.replacement").exists()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("delta = 0.1", "gamma = -0.1", "gamma"),
        ("delta = 0.1", "kT = '-3 K'", "kT"),
        ("delta = 0.1", "delta = nan", "delta"),
        ("delta", "detla", "Did you mean 'delta'"),
        ("[dynamics]", "[forces]\nx = [0, 2, 1]\n[dynamics]", "x must be sorted"),
        ("seed = 1", "dt = 100", "dt = 100 ħ/eV is too large"),
        ("seed = 1", "interval = 1e4", "at least 8 samples"),
        ("seed = 1", "initial = {energy = 1}", "needs a position"),
        ("32", "1e13", "GB free"),
    ],
)
def test_bad_input_leaves_no_traceback_and_no_store(old, new, message):
    assert message in run(STUDY.replace(old, new), "b.zarr", status=1)
    assert not Path("b.zarr").exists()


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("run absent.toml", "absent.toml"),
        ("run study.toml --out b.nc", "zarr folder"),
        ("run study.toml --out .", "not written by"),
        ("run study.toml --out saved.zarr", "not made from a study"),
        ("run study.toml --out b.zarr --workers 0", "--workers"),
        ("run study.toml --out b.zarr --workers 2 --scheduler tcp://127.0.0.1:1", "not both"),
        ("info absent.zarr", "no store at absent.zarr"),
        ("info saved.zarr --study", "no study file"),
        ("plot study.toml", "not written by"),
        ("export a.zarr --out b.xlsx", ".nc or .csv"),
        ("export a.zarr --out b.csv --group force", "Did you mean 'forces'"),
        ("export a.zarr --out b.csv --variable exitation", "Did you mean 'excitation'"),
    ],
)
def test_bad_commands(command, message):
    Path("study.toml").write_text(STUDY)
    nx.save(walk(), "saved.zarr")
    assert message in nmefld(*command.split(), status=1)


def test_an_interrupted_extension_has_no_statistics(monkeypatch):
    def interrupt(targets, *_):
        raise OSError("interrupted")

    with monkeypatch.context() as patch:
        patch.setattr(_plan, "write_missing", interrupt)
        run(STUDY.replace("32", "64"), "a.zarr", status=1)
    assert "steady_state" not in xr.open_datatree("a.zarr", engine="zarr")
    output = nmefld("info", "a.zarr")
    assert "UNFINISHED" in output
    assert "N_vib" not in output
    assert "unfinished" in nmefld("export", "a.zarr", "--out", "a.csv", status=1)


@pytest.mark.parametrize(
    "chunk", ["markovian/ensemble/position/c/1/0/2", "steady_state/excitation/c/0/1"]
)
def test_info_names_a_truncated_chunk_and_run_mends_it(chunk):
    before = fingerprint("a.zarr")
    output = nmefld("info", "a.zarr")
    assert all(word in output for word in ("format 1", "phi = 0, 0.4 eV", "seed = 1", "numba"))
    Path("a.zarr", chunk).write_bytes(b"cut")
    assert f"{chunk} is truncated" in nmefld("info", "a.zarr", status=1)
    run(STUDY, "a.zarr")
    assert fingerprint("a.zarr") == before


def test_export():
    steady = nx.load("a.zarr", group="steady_state")
    nmefld("export", "a.zarr", "--out", "a.csv")
    table = pd.read_csv("a.csv")
    np.testing.assert_allclose(table["excitation"], steady.excitation[0], rtol=1e-14)
    np.testing.assert_array_equal(table["phi [eV]"], [0.0, 0.4])
    assert "exists" in nmefld("export", "a.zarr", "--out", "a.csv", status=1)
    nmefld("export", "a.zarr", "--out", "a.nc")
    for group in ("forces", "markovian/ensemble", "steady_state"):
        xr.testing.assert_identical(nx.load("a.nc", group=group), nx.load("a.zarr", group=group))
    assert nmefld("info", "a.nc", "--study") == STUDY
    assert "N_vib" in nmefld("info", "a.nc")


def test_exported_forces_give_the_same_steady_state():
    Path("files").mkdir()
    nmefld("export", "a.zarr", "--group", "forces", "--out", "files/forces.csv")
    dt = nx.load("a.zarr", group="markovian/ensemble").attrs["ensemble_dt"]
    dynamics = STUDY[STUDY.index("[dynamics]") :] + f"dt = {dt}"
    Path("files/study.toml").write_text(f"[forces]\nfriction = 'forces.csv'\n{dynamics}")
    nmefld("run", "files/study.toml", "--no-figures")
    first, second = (nx.load(each, group="steady_state") for each in ("a.zarr", "study.zarr"))
    error = np.hypot(first.excitation_error.values, second.excitation_error.values)
    assert np.all(abs(first.excitation.values - second.excitation.values) < 4 * error)


def test_a_beam_gives_outcomes():
    study = """
        [model]
        kind = "erpenbeck-thoss"
        [forces]
        x = {start = 1.0, stop = "0.5 nm", points = 41}
        [dynamics]
        methods = "markovian"
        trajectories = 16
        duration = "200 fs"
        initial = {position = 4.5, energy = [1.0, 2.0]}
    """
    assert "sticking" in run(study, "b.zarr")
    result = nx.load("b.zarr", group="outcomes")
    np.testing.assert_allclose(result.sticking + result.desorption, np.ones((1, 2)))
    nx.save(result, "outcomes.zarr")
    assert "(sticking.png)" in nmefld("plot", "outcomes.zarr")


def test_plot_works_from_a_zip_alone():
    shutil.make_archive("sent", "zip", ".", "a.zarr")
    shutil.rmtree("a.zarr")
    nmefld("plot", "sent.zip", "--out", "figures")
    assert any(each.read_bytes().startswith(b"\x89PNG") for each in Path("figures").iterdir())


def test_examples_are_copied_and_their_studies_are_valid():
    nmefld("examples")
    assert (
        Path("examples/quickstart.toml").read_text()
        == (ROOT / "examples/quickstart.toml").read_text()
    )
    for path in Path("examples").glob("*.toml"):
        if "friction =" not in path.read_text():
            stages, text, folder = load_study(path, "b.zarr")
            assert Run(stages, text, Store(folder)).check()
    Path("examples/quickstart.toml").write_text("# mine")
    assert "--overwrite" in nmefld("examples", status=1)
    assert Path("examples/quickstart.toml").read_text() == "# mine"


def test_a_quantum_table_adds_the_benchmark_to_the_results():
    study = STUDY.replace("[0.0, 0.4]", "0.0") + "[quantum]\ntolerance = 0.05\n"
    for output in (run(study, "b.zarr"), nmefld("info", "b.zarr")):
        (row,) = (line for line in output.splitlines() if "quantum" in line and "±" in line)
        assert float(row.split()[1]) == pytest.approx(0.972, rel=0.03)
    assert "excitation.png" in nmefld("plot", "b.zarr")
    assert "[quantum]" in run(study.partition("[quantum]")[0], "b.zarr", status=1)

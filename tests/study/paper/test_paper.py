import pandas as pd
import pytest
from data import reference

import nmefld_xr as nx
from nmefld_xr.study.paper import _paper


def table(path):
    """A CSV file without the units in its header."""
    return pd.read_csv(path, encoding="utf-8-sig").rename(columns=lambda name: name.split(" [")[0])


def test_the_numbers_beside_a_figure_are_the_reference_values(tmp_path):
    written = _paper._write(_paper._spectra("spectra", 0.1, 0.4, 0.0), tmp_path)
    assert [path.name for path in written] == ["spectra.png", "spectra.csv"]
    keys = ["delta", "phi", "gamma", "kT", "x", "omega"]
    both = table(written[1]).round({"omega": 9}).merge(reference("forces"), on=keys)
    assert len(both) >= 8
    assert both.noise_spectrum_x.values == pytest.approx(both.noise_spectrum_y.values, abs=2e-7)


def test_bad_input_is_refused_before_any_work(tmp_path):
    (tmp_path / "fig08_excitation.png").write_text("mine")
    with pytest.raises(nx.StoreError, match=r"fig08_excitation\.png exists"):
        _paper.reproduce(tmp_path)
    with pytest.raises(nx.StoreError, match="cannot be made"):
        _paper.reproduce(tmp_path / "fig08_excitation.png")
    with pytest.raises(nx.InputError, match="trajectories"):
        _paper.reproduce(tmp_path / "new", trajectories=0)
    with pytest.raises(nx.InputError, match="Unknown quantum"):
        _paper.reproduce(tmp_path / "new", quantum="some")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::nmefld_xr.ConvergenceWarning")
def test_every_figure_is_drawn_and_path_memory_follows_the_quantum_result(tmp_path):
    written = _paper.reproduce(tmp_path, trajectories=128)
    numbers = sorted(path.name[3:5] for path in written if path.match("fig*.png"))
    assert numbers == [f"{n:02}" for n in range(2, 12)]
    rows = table(tmp_path / "steady_state.csv").set_index(["method", "delta", "phi"])
    path, quantum = rows.loc["path"], rows.loc["quantum"].excitation.dropna()
    assert len(quantum) == 18
    allowed = 0.1 * quantum + 3 * path.excitation_error[quantum.index]
    assert (abs(path.excitation[quantum.index] - quantum) < allowed).all()

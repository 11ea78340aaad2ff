import csv

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from stores import walk

from nmefld_xr.io.store.export import _csv


@pytest.mark.parametrize(
    "text", ["=1+1", "+A1", "-2", "@SUM(A1)", "\t=1", " =1", "007", "1e5", "1-2", "TRUE", "Mar-1"]
)
def test_text_stays_text(tmp_path, text):
    dataset = xr.Dataset({text: ("method", [-1.5, np.nan])}, {"method": [text, 'Φ, "path"']})
    _csv.write_csv(dataset, tmp_path / "a.csv")
    assert (tmp_path / "a.csv").read_bytes().startswith(b"\xef\xbb\xbf")
    with (tmp_path / "a.csv").open(encoding="utf-8-sig", newline="") as stream:
        rows = list(csv.reader(stream))
    assert rows == [["method", f"'{text}"], [f"'{text}", "-1.5"], ['Φ, "path"', ""]]


def test_samples_are_written_in_order_and_exactly(tmp_path, monkeypatch):
    monkeypatch.setattr(_csv, "_CELLS", 250)
    assert _csv.write_csv(walk(), tmp_path / "a.csv") == ["checkpoint"]
    table = pd.read_csv(tmp_path / "a.csv")
    expected = walk().position.compute()
    np.testing.assert_array_equal(table.position.astype(np.float32), expected.values.ravel())
    np.testing.assert_array_equal(table.t, np.tile(expected.t, 16))


def test_poles_become_columns(tmp_path):
    rates = (("x", "pole"), [[1 + 2j, 3 + 4j]], {"units": "eV/hbar"})
    _csv.write_csv(xr.Dataset({"friction_rate": rates}, {"x": [0.5]}), tmp_path / "a.csv")
    table = pd.read_csv(tmp_path / "a.csv")
    assert table.to_numpy().tolist() == [[0.5, 1, 2, 3, 4]]
    assert table.columns[-1] == "friction_rate_1_imag [eV/hbar]"


@pytest.mark.parametrize("separator", [";", "\t", ","])
@pytest.mark.parametrize("text", ["a;=1+1", "a\t+1", "a; @b", 'a;"=1', "a\n=1", "a;;-1;=2", "a,=1"])
def test_no_formula_begins_where_a_spreadsheet_splits(tmp_path, text, separator):
    dataset = xr.Dataset({"note": ("sample", [text])}, {"sample": [1], text: 1})
    _csv.write_csv(dataset, tmp_path / "a.csv")
    with (tmp_path / "a.csv").open(encoding="utf-8-sig", newline="") as stream:
        cells = [cell for row in csv.reader(stream, delimiter=separator) for cell in row]
    assert not [cell for cell in cells if cell.lstrip(' "').startswith(tuple("=+-@"))]

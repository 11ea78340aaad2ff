import xarray as xr

from nmefld_xr.schema import verdict
from nmefld_xr.study._terminal import results

SHORT = "The run is too short: it lasts 1.4 relaxation times. It drifts. Use a longer duration."


def test_the_table_cites_each_cause_of_doubt_once():
    doubts = ["", "No memory (an error of about 9%). Use path_memory."]
    doubts.append(verdict([SHORT, "No memory (an error of about 30%). Use path_memory."])["doubt"])
    values = dict.fromkeys(["excitation", "excitation_error", "excitation_method_error"], (1, 2, 3))
    values |= {"reliable": [True, False, False], "doubt": doubts}
    statistics = xr.Dataset({n: ("phi", list(v)) for n, v in values.items()}, {"phi": [0, 1, 2]})
    table, *notes = results(statistics)
    assert list(table.columns[-1].cells) == ["yes", "NO (1)", "NO (1, 2)"]
    assert notes == ["(1) No memory. Use path_memory.", f"(2) {SHORT}"]

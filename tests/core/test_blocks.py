import pickle

import numpy as np
import pytest
import xarray as xr

from nmefld_xr.core._blocks import Point, map_points


@pytest.mark.parametrize("modes", [("x",), ("r", "z")])
def test_a_selection_runs_the_kernel_once_for_each_block_it_needs(modes):
    calls = []

    def kernel(point):
        calls.append(point.where)
        mesh = np.stack(np.meshgrid(*point.grid, indexing="ij"), axis=-1)
        force = -point.parameters["phi"] * point["mode_mass"] * mesh
        return {"bare_force": force, "potential": mesh[..., 0]}

    dataset = xr.Dataset(coords={"phi": [1.0, 2.0], "kT": 0.5} | dict.fromkeys(modes, range(4)))
    if len(modes) > 1:
        dataset = dataset.assign_coords(mode=list(modes)).assign(mode_mass=("mode", [3.0, 3.0]))
    else:
        dataset["mode_mass"] = 3.0
    outputs = ["bare_force", "potential"]
    result = dataset.assign(
        map_points(kernel, dataset, ["mode_mass"], outputs, name="test", split={modes[0]: 2})
    )
    assert calls == []
    chosen = result.sel({"phi": 2.0} | dict.fromkeys(modes, 3)).compute()
    assert calls == [" at phi=2.0"]
    np.testing.assert_array_equal(chosen.bare_force, -18.0)
    assert chosen.bare_force.units == "eV"


def test_a_point_from_another_worker_has_arrays_that_compiled_code_takes():
    x, buffers = np.linspace(0, 1, 5), []
    sent = pickle.dumps(Point({}, (x,), {"potential": x**2}), 5, buffer_callback=buffers.append)
    shifted = [memoryview(b"0" + bytes(each))[1:] for each in buffers]
    point = pickle.loads(sent, buffers=shifted)
    for found, expected in ((point.grid[0], x), (point["potential"], x**2)):
        assert found.flags.aligned
        assert found.flags.writeable
        np.testing.assert_array_equal(found, expected)

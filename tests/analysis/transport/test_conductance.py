import dask.array as da
import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import nmefld_xr as nx

PHI = np.linspace(0.0, 0.2, 60)


def curve(phi, current, **others):
    """A result as `steady_state` gives it, with two leads."""
    leads = xr.DataArray([1.0, -1.0], {"lead": ["left", "right"]})
    result = xr.Dataset({"current": ("phi", current)} | others, {"phi": phi})
    for name in {"current", "batch_current"} & set(result):
        result[name] = result[name] * leads
    return result


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(0, 10_000), st.sampled_from([5, 7, 9]))
def test_a_cubic_is_differentiated_exactly_on_any_grid_in_any_order(seed, window):
    rng = np.random.default_rng(seed)
    phi = rng.permutation(np.cumsum(rng.uniform(0.01, 0.03, 14)))
    cubic = np.polynomial.Polynomial(rng.uniform(0.5, 2, 4))
    found = nx.conductance(curve(phi, cubic(phi)), window=window)
    first, second = cubic.deriv()(phi), cubic.deriv(2)(phi)
    np.testing.assert_allclose(found.conductance, first, rtol=1e-9)
    np.testing.assert_allclose(found.conductance_slope, second, rtol=1e-7)
    np.testing.assert_allclose(found.inelastic_spectrum, second / first, rtol=1e-7)
    assert found.reliable.all()
    assert found.conductance.dims == ("phi",)


@pytest.mark.parametrize("noise", ["independent", "shared", "shared and rough"])
def test_the_errors_are_the_scatter_between_runs(noise):
    rng, runs = np.random.default_rng(1), 150
    smooth = np.array([PHI**power for power in range(4)]) / 0.2 ** np.arange(4)[:, None]
    batches = rng.normal(size=(runs, 16, 60))
    if noise != "independent":
        batches = rng.normal(size=(runs, 16, 4)) @ smooth
    batches = 1e-5 * batches + PHI + PHI**2
    if noise == "shared and rough":  # an error of each bias that no batch shows
        batches += 1e-6 * rng.normal(size=(runs, 1, 60))
    each = xr.DataArray(batches, {"phi": PHI}, ("run", "batch", "phi"))
    result = xr.Dataset(
        {"current": each.mean("batch"), "current_error": each.std("batch", ddof=1) / 4}
    )
    if noise != "independent":
        result["batch_current"] = each
    found = nx.conductance(result)
    for name in ("conductance", "conductance_slope", "inelastic_spectrum"):
        claimed = np.sqrt((found[f"{name}_error"] ** 2).mean("run"))
        ratio = float((found[name].std("run") / claimed).mean())
        assert ratio == pytest.approx(1, abs=3 / np.sqrt(2 * runs))


def test_it_is_lazy_over_other_sweeps_and_takes_the_selected_lead():
    gates = xr.DataArray([1.0, 3.0], {"gate": [1.0, 3.0]})
    result = (curve(PHI, PHI**2) * gates).chunk(phi=1, gate=1)
    found = nx.conductance(result)
    assert isinstance(found.conductance.data, da.Array)
    np.testing.assert_allclose(found.conductance_slope, 2 * gates.broadcast_like(found.conductance))
    np.testing.assert_allclose(
        nx.conductance(result.sel(lead="right")).conductance, -found.conductance
    )


def test_a_doubt_or_a_gap_marks_the_windows_that_hold_it():
    current, doubt = PHI**2, np.full(60, "", "<U40")
    current[10], doubt[40] = np.nan, "The run is too short."
    found = nx.conductance(curve(PHI, current, doubt=("phi", doubt)), window=5)
    assert np.flatnonzero(found.conductance.isnull()).tolist() == [8, 9, 10, 11, 12]
    assert np.flatnonzero(~found.reliable).tolist() == [*range(8, 13), *range(38, 43)]
    assert "too short" in found.doubt.values[38]


def test_a_step_that_the_window_blurs_is_flagged():
    step = np.logaddexp(0, (PHI - 0.1) / 0.002)
    found = nx.conductance(curve(PHI, step, current_error=("phi", np.full(60, 1e-6))))
    assert "smaller window" in found.doubt.sel(phi=0.1, method="nearest").item()
    assert found.reliable[:15].all()


def test_the_quantum_of_conductance_and_amperes():
    """One open channel carries e²/h, which is G₀/2 and 38.74 μS."""
    model = nx.anderson_holstein(
        epsilon=0.0, gamma=2.0, coupling=0.0, kT=1e-3, phi=[-1e-3, 0, 1e-3]
    )
    current = nx.electronic_forces(model, x=[0.0]).current.isel(x=0, drop=True)
    found = nx.conductance(current.to_dataset()).sel(phi=0)
    assert float(nx.to_units(found, conductance="G0").conductance) == pytest.approx(0.5, rel=1e-4)
    assert float(nx.to_units(current, "nA")[2, 0]) == pytest.approx(38.7405, rel=1e-4)


def test_the_plot_shows_each_derivative():
    found = nx.conductance(curve(PHI, PHI**3 + PHI))
    for name in ("conductance", "conductance_slope", "inelastic_spectrum"):
        ax = nx.plot.conductance(found, name)
        np.testing.assert_array_equal(ax.lines[0].get_ydata(), found[name])
    plt.close("all")


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda r: r.current, {}, "not a DataArray"),
        (lambda r: r.rename(current="flow"), {}, "no variable 'current'"),
        (lambda r: r.isel(phi=[0, 1]), {}, "three or more"),
        (lambda r: r.isel(phi=0), {}, "three or more"),
        (lambda r: r.isel(phi=[0, 1, 1, 2]), {}, "twice"),
        (lambda r: r.assign(current=r.current.assign_attrs(units="nA")), {}, "Convert units after"),
        (lambda r: r.assign_attrs(stage="ensemble"), {}, "stage 'ensemble'"),
        (lambda r: r, {"window": 4}, "odd"),
        (lambda r: r, {"window": 61}, "at most"),
    ],
)
def test_bad_input_is_refused(change, options, message):
    with pytest.raises(nx.InputError, match=message):
        nx.conductance(change(curve(PHI, PHI)), **options)

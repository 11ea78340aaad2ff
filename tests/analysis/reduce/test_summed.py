"""Sums in place of samples give the statistics of the samples, and can be resumed and extended."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from synthetic import end, oscillators

import nmefld_xr as nx
from nmefld_xr.analysis.reduce import Stream, summed
from nmefld_xr.analysis.reduce._bins import bin_edges, span_of
from nmefld_xr.dynamics._segment import Segment

pytestmark = pytest.mark.filterwarnings("ignore::nmefld_xr.ConvergenceWarning")

X = np.linspace(-30, 30, 13)
WHITE = nx.markovian(nx.electronic_forces(nx.donor_acceptor(delta=0.1, phi=[0, 0.2]), x=X))


def run(trajectories=16, samples=300):
    times = {"duration": 100 * (samples - 1), "dt": 4, "interval": 100}
    return nx.propagate(WHITE, trajectories, seed=1, chunks={"trajectory": 16, "t": 128}, **times)


def assert_same_statistics(first, second):
    found, expected = (nx.steady_state(each).compute() for each in (first, second))
    assert found.keys() == expected.keys()
    for name in (name for name in expected if expected[name].dtype.kind in "fbi"):
        assert_allclose(found[name], expected[name], rtol=1e-9, atol=1e-15, err_msg=name)


@given(st.integers(8, 10**7), st.integers(0, 10**7))
def test_the_bins_of_any_longer_run_are_made_of_whole_spans(samples, more):
    edges = bin_edges(samples + more)
    assert np.all(np.diff(edges) > 0)
    assert (edges[0], edges[-1]) == (0, samples + more)
    assert not np.any(edges[:-1] % span_of(samples))


def test_each_sum_is_that_of_its_samples():
    ensemble = oscillators(5, 300).chunk(t=128)
    sums = summed(ensemble, span=16).sums
    for name, values in {
        "kinetic_energy": 0.03 / 2 * ensemble.momentum.astype(float) ** 2,
        "potential_energy": 0.03 / 2 * ensemble.position.astype(float) ** 2,
        "full_population": 0.5 + ensemble.position.astype(float) / 100,
    }.items():
        assert_allclose(sums.sel(summand=name), values.coarsen(t=16, boundary="pad").sum())


@pytest.mark.parametrize(("samples", "modes"), [(9, 1), (777, 2), (4500, 1)])
def test_the_steady_state_is_that_of_the_samples(samples, modes):
    ensemble = oscillators(12, samples, 1e3, modes=modes)
    for name in ("position", "momentum"):
        ensemble[f"final_{name}"] = ensemble[name].isel(t=-1, drop=True).copy()
    end(ensemble, 3, 5, 1)
    assert_same_statistics(summed(ensemble.chunk(trajectory=5, t=1000)), ensemble)


def test_a_store_holds_no_samples_and_is_extended_from_its_checkpoints(tmp_path, monkeypatch):
    nx.save(short := summed(run()), store := tmp_path / "sums.zarr")
    begun, advance = [], Segment.run
    monkeypatch.setattr(Segment, "run", lambda *a: begun.append(a[-1][0]) or advance(*a))
    longer = summed(run(32, 600), span=short.attrs["ensemble_span"])
    nx.save(longer, store)
    monkeypatch.undo()
    assert begun.count(128) == 2, "only the new trajectories pass through the stored time"
    stored = nx.load(store)
    assert "position" not in stored
    xr.testing.assert_equal(stored, longer)
    assert_same_statistics(stored, run(32, 600))


def test_what_needs_the_samples_is_refused():
    sums = summed(oscillators(4, 300))
    for stage in (nx.energies, nx.histogram, nx.autocorrelation, nx.electronic_observables):
        with pytest.raises(nx.InputError, match="only their sums"):
            stage(sums)
    with pytest.raises(nx.InputError, match="cannot be cut"):
        nx.steady_state(sums.isel(t=slice(150)))
    with pytest.raises(nx.InputError, match="power of two"):
        summed(oscillators(4, 300), span=3)


def test_the_full_current_has_the_terms_of_the_path_and_the_commutator():
    ensemble = oscillators(
        3,
        20,
        current_response=lambda x: x[..., None] * [[1], [2]],
        current_path=lambda x: x[..., None, None] * [[[3]], [[4]]],
        current_commutator=lambda x: x * [5, 6],
    )
    names = ["adiabatic_current", "current", "full_current"]
    blocks = Stream(ensemble, names).blocks(lambda block: block.observe(names))
    x, v = ensemble.position.values.astype(float), 0.03 * ensemble.momentum.values.astype(float)
    expected = [-(x**2), -(x**2) + 2 * x * v, -(x**2) + 2 * x * v + 4 * x * v**2 + 6 * x]
    assert_allclose(np.array(blocks.compute().item())[:, 1], expected, atol=1e-10)

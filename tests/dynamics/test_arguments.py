import linear
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import nmefld_xr as nx
from nmefld_xr.dynamics._timing import plan_timing

ONE = linear.embedding(linear.random_variables("poles", "ou"))
TWO = linear.embedding(linear.random_variables("markovian", "white", 2), stiffness=0.03 * np.eye(2))


@pytest.mark.parametrize(
    ("embedding", "arguments", "message"),
    [
        (ONE, {"dt": 50}, "dt = 50 .* too large"),
        (ONE, {"dt": -1}, "dt must be"),
        (ONE, {"dt": float("nan")}, "dt"),
        (ONE, {"dt": 3, "interval": 10}, "multiple of dt"),
        (ONE, {"duration": 0}, "duration must be"),
        (ONE, {"duration": 10, "interval": 20}, "longer than duration"),
        (ONE, {"duration": 1e15}, "longer interval"),
        (ONE, {"trajectories": 0}, "trajectories"),
        (ONE, {"seed": -1}, "seed"),
        (ONE, {"precision": "half"}, "precision"),
        (ONE, {"chunks": {"trajectories": 8}}, "Did you mean 'trajectory'"),
        (ONE, {"initial": "termal"}, "Did you mean 'thermal'"),
        (ONE, {"initial": {"position": 0}}, "lacks the momentum"),
        (ONE, {"initial": {"position": 99, "momentum": 0}}, "outside the grid"),
        (ONE, {"initial": {"position": [0, 1], "momentum": 0}}, "2 values along 'trajectory'"),
        (ONE, {"initial": nx.Beam(position=1, energy=-1)}, "energy must be positive"),
        (ONE, {"stop": (2, 1)}, "low < high"),
        (ONE, {"stop": (None, 99)}, "outside the grid"),
        (TWO, {"stop": (0, 1)}, "name its mode"),
        (TWO, {"stop": {"r": (0, 1)}}, "Unknown mode in stop 'r'"),
        (TWO, {"initial": {"position": {"r": 0, "q1": 0}, "momentum": 0}}, "names the modes"),
        (TWO, {"initial": nx.Beam(position=1, energy=1)}, "name its mode"),
        (ONE.drop_vars("noise_rate"), {}, "Expected an embedding"),
        (ONE.sel(x=slice(0, None)), {}, "boundary='mirror'"),
        (ONE.isel(x=0), {}, "lost its dimension"),
        (ONE.isel(x=[2, 1, 0]), {}, "must increase"),
        (nx.donor_acceptor(), {}, "Expected an embedding"),
    ],
)
def test_bad_input_is_refused_by_name_before_any_work(embedding, arguments, message):
    with pytest.raises(nx.InputError, match=message):
        nx.propagate(embedding, **arguments)


@pytest.mark.parametrize(
    ("embedding", "name", "factor", "message"),
    [
        (ONE, "friction_weight", np.nan, "friction_weight holds NaN"),
        (ONE, "friction_rate", -1, "positive real part"),
        (ONE, "noise_weight", -1, "not positive semidefinite"),
        (TWO, "markovian_noise", [[1, 1], [1, -1]], "not positive semidefinite"),
        (TWO, "markovian_friction", -100, "dt = 5 is too large"),
    ],
)
def test_an_unphysical_embedding_is_refused(embedding, name, factor, message):
    broken = embedding.assign({name: embedding[name].copy(data=embedding[name].values * factor)})
    with pytest.raises(nx.InputError, match=message):
        nx.propagate(broken, 1, duration=500, dt=5).compute()


def test_a_coarse_step_says_how_large_its_bias_is():
    with pytest.warns(nx.ConvergenceWarning, match="3% or more"):
        nx.propagate(ONE, dt=16)


def test_given_states_are_matched_by_their_labels():
    sweep = TWO.expand_dims(phi=[0.0, 0.4])
    position = {"q1": [1.0, 2.0, 3.0], "q0": xr.DataArray([5.0, 4.0], {"phi": [0.4, 0.0]})}
    momentum = xr.DataArray([7.0, 6.0], {"mode": ["q1", "q0"]})
    start = nx.propagate(sweep, 3, duration=1, initial={"position": position, "momentum": momentum})
    start = start.sel(phi=0.4, t=0)
    np.testing.assert_array_equal(start.position, [[5, 1], [5, 2], [5, 3]])
    np.testing.assert_array_equal(start.momentum, [[6, 7]] * 3)


@given(duration=st.floats(1, 1e7), dt=st.none() | st.floats(0.01, 10))
def test_the_samples_just_cover_the_duration_in_whole_steps(duration, dt):
    timing = plan_timing(ONE, duration, dt)
    assert timing.times[-2] < duration <= timing.times[-1] * (1 + 1e-8)
    assert timing.interval == pytest.approx(timing.dt * timing.stride)
    assert timing.dt == dt if dt else timing.dt * linear.OMEGA <= 0.125 + 1e-9


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"trajectories": 10**12}, "trajectories, and the limit is"),
        ({"dt": 1e-12}, "steps a trajectory, and the limit is"),
        ({"duration": 1e12, "interval": 4}, "samples a trajectory, and the limit is"),
        ({"trajectories": 10**7, "duration": 1e11, "interval": 1e10}, "steps in all"),
        ({"trajectories": 10**7, "chunks": {"trajectory": 1, "t": 1}}, "chunks, and the limit is"),
    ],
)
def test_absurd_sizes_are_refused_at_the_call(options, words):
    white = nx.markovian(nx.electronic_forces(nx.donor_acceptor(), x=np.linspace(-30, 30, 13)))
    with pytest.raises(nx.InputError, match=words):
        nx.propagate(white, **options)

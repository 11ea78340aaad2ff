import linear
import numpy as np
import pytest
from scipy import stats

import nmefld_xr as nx
from nmefld_xr.dynamics.kernel._streams import Streams, point_key

SIGMAS = 4.5


@pytest.fixture(scope="module")
def draws():
    """(trajectory, step): white noise with D = dt records the integrator's own Gaussians."""
    embedding = linear.embedding(
        {"markovian_friction": [[1.0]], "markovian_noise": [[1.0]]}, extent=500
    )
    ensemble = nx.propagate(embedding, 512, duration=16384, dt=1, interval=1, record_force=True)
    return ensemble.stochastic_force.values[:, 1:].astype(float)


@pytest.mark.parametrize("power", range(1, 9))
def test_moments(draws, power):
    mean, second = stats.norm.moment(power), stats.norm.moment(2 * power)
    error = np.sqrt((second - mean**2) / draws.size)
    assert (
        abs(np.mean(np.prod(np.broadcast_to(draws, (power, *draws.shape)), axis=0)) - mean)
        < SIGMAS * error
    )


@pytest.mark.parametrize("threshold", [2.0, 3.0, 4.0, 4.5])
def test_both_tails(draws, threshold):
    expected = draws.size * stats.norm.sf(threshold)
    for count in (np.sum(draws > threshold), np.sum(draws < -threshold)):
        assert abs(count - expected) < SIGMAS * np.sqrt(expected)


def test_the_whole_distribution(draws):
    counts = np.histogram(draws, stats.norm.ppf(np.linspace(0, 1, 201)))[0]
    assert stats.chisquare(counts).pvalue > 1e-5


@pytest.mark.parametrize("shift", [(0, 1), (0, 2), (0, 3), (1, 0), (1, 1), (16, 0), (256, 0)])
def test_no_correlation_within_or_between_streams(draws, shift):
    for values in (draws, (draws**2 - 1) / np.sqrt(2)):
        products = (values * np.roll(values, shift, axis=(0, 1)))[:256]
        assert abs(products.mean()) < SIGMAS / np.sqrt(products.size)


def test_all_pairs_of_streams_are_as_uncorrelated_as_chance_has_it(draws):
    pairs = np.corrcoef(draws)[np.triu_indices(len(draws), 1)] * np.sqrt(draws.shape[1])
    assert stats.kstest(pairs, "norm").pvalue > 1e-5


def test_the_stream_is_box_muller_of_xoshiro128_plus_plus(draws):
    state = Streams(point_key(0, {}), np.array([3])).generator_state()[0].tolist()

    def word():
        def rotate(value, bits):
            return (value << bits | value >> 32 - bits) % 2**32

        result = (rotate((state[0] + state[3]) % 2**32, 7) + state[0]) % 2**32
        shifted = (state[1] << 9) % 2**32
        for target, source in ((2, 0), (3, 1), (1, 2), (0, 3)):
            state[target] ^= state[source]
        state[2:] = state[2] ^ shifted, rotate(state[3], 11)
        return result

    first, second = np.array([word() for _ in range(400)]).reshape(-1, 2).T
    radius = np.sqrt(-2 * np.log(((first >> 1) + 0.5) / 2**31)) * np.where(second >> 31, -1, 1)
    angle = ((second + 2**30) % 2**31 - 2**30) * np.pi / 2**31
    exact = np.stack([radius * np.cos(angle), radius * np.sin(angle)], axis=1)
    np.testing.assert_allclose(draws[3, :400], exact.ravel(), atol=2e-6)

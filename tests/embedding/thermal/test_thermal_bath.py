import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import quad

from nmefld_xr.embedding.common import friction_spectrum
from nmefld_xr.embedding.thermal import Cascade, thermal_bath

OMEGA = 0.1


def bath_of(weights, rates):
    """For γ(x, t) = Re Σ weights[x, k] exp(−rates[k] t)."""
    weights = np.atleast_2d(weights).astype(complex)
    values = {
        "friction_weight": weights[..., None, None],
        "friction_rate": np.tile(np.array(rates, complex), (len(weights), 1)),
    }
    return thermal_bath(values, np.array([7.0]), 0.02, OMEGA, np.ones(len(weights))), values


def spectra(bath, chain, omega):
    return abs(bath.coupling[:, 0, 0] @ chain.transfer(1j * omega).T) ** 2 / 2


@settings(max_examples=20, derandomize=True, deadline=None)
@given(st.integers(0, 5), st.integers(1, 3), st.integers(0, 99))
def test_any_chain_obeys_the_classical_theorem_both_ways_in_time(sections, channels, seed):
    rng = np.random.default_rng(seed)
    rates, weights = rng.uniform(0.01, 2, (2, sections)), rng.normal(size=(2 * sections, channels))
    chain, s = Cascade(*rates, weights, rng.normal(size=channels)), 1j * rng.uniform(0, 2)
    (noise,), friction = chain.transfer([s]), chain.friction(s)
    np.testing.assert_allclose(friction + friction.conj().T, np.outer(noise, noise.conj()), 1e-9)
    np.testing.assert_allclose(chain.backwards().friction(s), friction.T, 1e-9)


def test_a_function_of_position_times_one_kernel_has_one_channel():
    strength = np.linspace(0.2, 3, 9)
    bath, _ = bath_of(np.outer(strength, [0.03, 0.01]), [0.2, 0.05 + 0.1j])
    (s,) = bath.coupling[:, 0, 0].T
    np.testing.assert_allclose(s**2 / s[0] ** 2, strength / strength[0], 1e-3)


def test_a_line_that_grows_along_the_path_is_followed_at_every_position():
    share = np.linspace(0, 1, 9)[:, None]
    bath, values = bath_of([0.03, 0] + share * [-0.02, 0.01], [0.2, 0.02 + 0.12j])
    omega = np.linspace(0, 3 * OMEGA, 200)
    wanted = friction_spectrum(values, omega)[..., 0, 0].real
    assert bath.coupling.shape[-1] > 1
    np.testing.assert_allclose(spectra(bath, bath.chains[0], omega), wanted, 0.01, 3e-4)


@pytest.mark.parametrize("frequency", [0.03, 0.1, 0.3])
def test_a_normal_mode_has_the_spring_and_the_kernel_of_a_bath_of_rings(frequency):
    bath, _ = bath_of([0.06], [0.2])

    def friction(omega):
        return 0.3 / (1 + (omega / 0.2) ** 2)

    spring = quad(lambda w: friction(w) * frequency**2 / (w**2 + frequency**2), 0, np.inf)[0]
    found = bath.coupling.item() ** 2 * bath.springs(frequency).item()
    assert found == pytest.approx(2 / np.pi * spring, rel=0.005)

    (chain,), error = bath.of_normal_mode(frequency)
    omega = OMEGA * np.linspace(0.7, 3, 20)
    nu = np.hypot(omega, frequency)
    assert error <= 1
    np.testing.assert_allclose(
        spectra(bath, chain, nu)[0], friction(omega) * omega / nu, 0.05, 0.01
    )
    assert spectra(bath, chain, frequency * np.linspace(0, 0.8, 20)).max() < 0.04 * friction(0)

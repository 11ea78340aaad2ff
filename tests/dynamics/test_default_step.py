"""The default step and precision, where the orbits are widest and the forces vary fastest."""

import numpy as np
import pytest

import nmefld_xr as nx

pytestmark = pytest.mark.long


def excitation(embedding, **settings):
    result = nx.steady_state(nx.propagate(embedding, 2048, duration=1.5e6, **settings)).compute()
    assert result.n_running == 2048
    return float(result.excitation), float(result.excitation_error)


@pytest.mark.parametrize(("delta", "phi"), [(0.1, 0.4), (0.1, 0.7), (-0.1, 0.7)])
def test_the_default_step_biases_the_excitation_by_under_one_percent(delta, phi):
    embedding = nx.path_memory(nx.donor_acceptor(delta=delta, phi=phi)).compute()
    (coarse, coarse_error), (fine, fine_error) = excitation(embedding), excitation(embedding, dt=1)
    bias, error = coarse / fine - 1, np.hypot(coarse_error, fine_error) / fine
    print(f"Δ = {delta}, Φ = {phi}: {bias:+.2%} ± {error:.2%}")
    assert abs(bias) < 0.01 + 3 * error
    assert error < 0.006


def test_single_and_double_precision_give_the_same_excitation():
    forces = nx.electronic_forces(nx.donor_acceptor(delta=0.1, phi=0.4))
    embedding = nx.decompose(forces).compute()
    single, double = (excitation(embedding, precision=each) for each in ("single", "double"))
    print(f"single {single}, double {double}")
    assert abs(single[0] - double[0]) < 3 * np.hypot(single[1], double[1])

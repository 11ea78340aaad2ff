"""The default step and precision, where the orbits are widest and the forces vary fastest."""

import numpy as np
import pytest

import nmefld_xr as nx

pytestmark = pytest.mark.long


def excitation(embedding, trajectories=2048, **settings):
    ensemble = nx.propagate(embedding, trajectories, duration=5e5, seed=1, **settings)
    result = nx.steady_state(ensemble).compute()
    assert result.n_running == trajectories
    return float(result.excitation), float(result.excitation_error)


@pytest.mark.parametrize(("delta", "phi"), [(0.1, 0.7), (-0.1, 0.7)])
def test_the_default_step_biases_the_excitation_by_under_half_a_percent(delta, phi):
    """A quarter of the step has a sixteenth of the bias."""
    embedding = nx.path_memory(nx.donor_acceptor(delta=delta, phi=phi)).compute()
    dt = nx.propagate(embedding).ensemble_dt
    (coarse, coarse_error), (fine, fine_error) = (
        excitation(embedding, 512 if delta > 0 else 2048, initial="stationary", dt=step)
        for step in (dt, dt / 4)
    )
    bias, error = (coarse / fine - 1) * 16 / 15, np.hypot(coarse_error, fine_error) / fine
    print(f"Δ = {delta}, Φ = {phi}, dt = {dt}: {bias:+.2%} ± {error:.2%}")
    assert abs(bias) < 0.005 + 2 * error
    assert error < 0.001


def test_single_and_double_precision_give_the_same_excitation():
    forces = nx.electronic_forces(nx.donor_acceptor(delta=0.1, phi=0.4))
    embedding = nx.decompose(forces).compute()
    single, double = (excitation(embedding, precision=each) for each in ("single", "double"))
    print(f"single {single}, double {double}")
    assert abs(single[0] - double[0]) < 3 * np.hypot(single[1], double[1])

"""Strong coupling with few quanta, where a default run of path memory corrects its noise."""

import numpy as np
import pytest

import nmefld_xr as nx

pytestmark = pytest.mark.filterwarnings("ignore::nmefld_xr.ConvergenceWarning")


def junction(levels, hopping, slope, frequency, gamma, bias):
    h = np.diag(levels) + hopping * (1 - np.eye(2))
    band = {"kT": 0.025, "bandwidth": 10.0}
    return nx.Model(
        hamiltonian=lambda x: h + np.array(slope) * x,
        potential=nx.harmonic(frequency),
        leads={
            "left": nx.Lead([gamma, 0], mu=bias / 2, **band),
            "right": nx.Lead([0, gamma], mu=-bias / 2, **band),
        },
    )


#: Each junction, and N_vib from `quantum_steady_state`, which is good to 0.2%.
QUANTUM = {
    "too hot": (([-0.11, 0.09], 0.14, [[0.069, 0], [0, 0]], 0.124, 0.06, 0.09), 0.603),
    "too cold": (([0.21, -0.11], 0.03, [[0.077, 0], [0, 0]], 0.126, 0.07, 0.47), 0.692),
}


def memory(model):
    forces = nx.electronic_forces(model, x=np.linspace(-12, 12, 97), transport=False)
    return nx.path_memory(model, forces=forces).compute()


@pytest.mark.parametrize("name", QUANTUM)
def test_a_default_run_is_corrected_and_a_timed_one_is_in_doubt(name):
    arguments, right = QUANTUM[name]
    embedding = memory(junction(*arguments))
    default, timed = (
        nx.steady_state(nx.propagate(embedding, 256, seed=1, **options)).compute()
        for options in ({}, {"duration": 25 * float(embedding.relaxation_time)})
    )
    assert default.reliable
    assert (default.noise_correction < 1) == (name == "too hot")
    assert abs(default.excitation - right) < 0.03 * right + 3 * default.excitation_error
    assert timed.noise_correction == 1
    assert "classical nuclei" in timed.doubt.item()
    miss = abs(timed.excitation - right)
    assert miss / 2 < timed.excitation_method_error < 2 * miss


def test_the_papers_junction_is_left_as_it_is():
    embedding = memory(nx.donor_acceptor(delta=-0.1, phi=0.4))
    assert embedding.quantum_noise_factor == 1
    assert np.hypot(embedding.quantum_heat, embedding.quantum_heat_error) < 0.02 * 2.0 * 0.03


def test_a_coupling_that_is_not_linear_is_not_corrected():
    model = nx.Model(
        hamiltonian="0.1 + 0.02 * x + 0.002 * x**2",
        potential=nx.harmonic(0.05),
        leads={"metal": nx.Lead(0.2, kT=0.025)},
    )
    embedding = memory(model)
    assert np.isnan(embedding.quantum_heat)
    assert nx.propagate(embedding, 16).noise_correction == 1


def test_an_added_friction_voids_the_correction():
    embedding = memory(junction(*QUANTUM["too hot"][0]))
    added = embedding.assign(markovian_friction=0.01 + 0 * embedding.x.drop_attrs())
    factors = [float(nx.propagate(each, 16).noise_correction) for each in (embedding, added)]
    assert factors[0] < factors[1] == 1

import linear
import numpy as np
import pytest
from scipy.integrate import simpson
from spectra import error, whole

import nmefld_xr as nx

WHITE = {"markovian_friction": [[0.2, 0.1], [-0.1, 0.3]], "markovian_noise": [[2, 1], [1, 3.0]]}
WEIGHT = np.array([[[1 + 1j, 0.3], [-0.5j, 2]], [[0.5, 1j], [1, -1j]]])
RATE = np.array([0.2 + 0.3j, 0.4])
POLES = {"friction_weight": WEIGHT, "friction_rate": RATE}
#: This drift has only one eigenvector.
STATES = {
    "memory_drift": [[-0.3, 1.0], [0.0, -0.3]],
    "memory_input": [[1.0, 2.0], [0.5, -1.0]],
    "memory_output": [[1.0, 0.0], [0.3, 1.0]],
}
LINES = {"noise_weight": WEIGHT @ WEIGHT.conj().swapaxes(1, 2), "noise_rate": RATE}
FILTER = {"filter_weight": WEIGHT, "filter_rate": RATE}
CENTRE = {"q0": [1.0], "q1": [2.0]}


def embedding(variables):
    return linear.embedding(variables, stiffness=0.03 * np.eye(2), points=2)


@pytest.mark.parametrize("variables", [POLES | LINES, STATES | FILTER, POLES | STATES | LINES])
def test_spectra_are_the_transforms_of_the_kernels(variables):
    t, omega = np.linspace(0, 90, 1801), np.array([0.0, 0.1, 0.35, -0.35])
    found = nx.reconstruct(embedding(variables), x=CENTRE, t=t, omega=omega).squeeze().compute()
    phase = np.exp(-1j * np.outer(omega, t))[..., None, None]
    friction, noise = (
        simpson(phase * found[n].values, x=t, axis=1) for n in ("friction", "correlation")
    )
    assert error(whole(found, "friction_spectrum"), friction) < 1e-6
    assert error(whole(found, "noise_spectrum"), noise + noise.conj().swapaxes(1, 2)) < 1e-6
    start = WEIGHT.sum(0).real
    if "memory_drift" in variables:
        start = np.array(STATES["memory_output"]) @ STATES["memory_input"]
    assert error(found.friction[0], start) < 1e-12


@pytest.mark.parametrize("noise", [LINES, FILTER])
def test_the_noise_is_that_of_its_equations_of_motion(noise):
    drift, drive, output = linear.noise_system(noise, 2)
    transfer = output @ np.linalg.solve(0.25j * np.eye(len(drift)) - drift, drive)
    found = nx.reconstruct(embedding(POLES | noise), x=CENTRE, omega=0.25).squeeze()
    assert error(whole(found, "noise_spectrum"), transfer @ transfer.conj().T) < 1e-6


def test_a_markovian_part_shows_only_in_the_spectra():
    white = nx.reconstruct(embedding(WHITE)).compute()
    assert error(white.friction_spectrum, WHITE["markovian_friction"]) == 0
    assert error(white.noise_spectrum, WHITE["markovian_noise"]) == 0
    assert not white.friction.any()
    both, poles = (nx.reconstruct(embedding(each | POLES)) for each in (WHITE, LINES))
    added = both.friction_spectrum - poles.friction_spectrum
    assert error(added, WHITE["markovian_friction"]) < 1e-12


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"x": [0.0]}, "must map the modes"),
        ({"x": {"q2": [0.0]}}, "unknown mode 'q2'"),
        ({"x": {"q0": [31.0]}}, "within the embedding's grid"),
        ({"t": [-1.0]}, "t must not be negative"),
        ({"omega": []}, "omega"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(nx.InputError, match=message):
        nx.reconstruct(embedding(WHITE), **options)


def test_anything_but_an_embedding_is_refused():
    for other in (embedding(POLES), "poles"):
        with pytest.raises(nx.InputError, match="Expected an embedding"):
            nx.reconstruct(other)

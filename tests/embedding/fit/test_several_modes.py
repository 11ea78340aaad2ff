import numpy as np
import pytest
import spectra
from hypothesis import given, settings
from hypothesis import strategies as st
from spectra import OMEGA, error, line, whole

import nmefld_xr as nx
from nmefld_xr.embedding.fit._factor import hilbert_matrices, matrix_factor, scalar_factor

pytestmark = pytest.mark.filterwarnings("error::nmefld_xr.errors.ConvergenceWarning")


def adjoint(matrices):
    return matrices.conj().swapaxes(-1, -2)


def tensors(seed, modes=2, rank=2):
    """A friction with an antisymmetric part, and a noise with complex cross-correlations."""
    rng = np.random.default_rng(seed)
    rates = rng.uniform(0.08, 0.2, 2) + 1j * rng.uniform(0.05, 0.3, 2)
    friction = sum(line(d)[:, None, None] * rng.normal(size=(modes, modes)) for d in rates)
    noise = 0
    for d in rates[:rank]:
        vector = rng.normal(size=(modes, 2)) @ [1, 1j if rank > 1 else 0]
        weight = np.outer(vector, vector.conj())
        for c, rate in ((weight, d), (weight.conj(), d.conj())):
            noise = noise + c * (1 / (rate + 1j * OMEGA)).real[:, None, None]
    return friction, noise + 0j


def forces_of(friction, noise, points=4):
    def strength(*x):
        return (1 + 0.05 * x[0] - 0.03 * x[1]) ** 2

    return spectra.forces(
        lambda *x: strength(*x) * friction,
        lambda *x: strength(*x) * noise,
        modes=friction.shape[-1],
        points=points,
    )


@pytest.mark.parametrize("scheme", ["ou", "filter"])
@given(st.integers(0, 10**6), st.sampled_from([(2, 1), (2, 2), (3, 2)]))
@settings(max_examples=8)
def test_tensors_are_fitted_with_their_antisymmetric_parts(scheme, seed, shape):
    forces = forces_of(*tensors(seed, *shape), points=4 if shape[0] == 2 else 3)
    poles = nx.decompose(forces, noise=scheme).compute()
    fitted = nx.reconstruct(poles, omega=OMEGA).drop_dims("t").compute()
    for name in ("friction_spectrum", "noise_spectrum"):
        assert error(whole(fitted, name), whole(forces, name)) < 0.025
    if scheme == "ou":
        weight = poles.noise_weight.values
        assert error(adjoint(weight), weight) < 1e-12
        assert np.linalg.eigvalsh(weight).min() > -1e-12 * abs(weight).max()


@pytest.mark.parametrize("scheme", ["ou", "filter"])
def test_weights_rotate_with_the_coordinates(scheme):
    turn = np.array([[np.cos(0.7), -np.sin(0.7)], [np.sin(0.7), np.cos(0.7)]])
    friction, noise = tensors(3)
    plain, turned = (
        nx.decompose(forces_of(r @ friction @ r.T, r @ noise @ r.T), noise=scheme).compute()
        for r in (np.eye(2), turn)
    )
    for name in ("friction_weight", "noise_weight" if scheme == "ou" else "filter_weight"):
        assert error(turned[name], turn @ plain[name].values @ turn.T) < 1e-4


@pytest.mark.parametrize("scheme", ["ou", "filter"])
def test_a_mode_that_is_not_coupled_gets_no_noise(scheme):
    only_first = np.diag([1.0, 0.0])
    shape = line(0.1 + 0.2j)[:, None, None] * only_first
    poles = nx.decompose(forces_of(shape, shape.real), noise=scheme)
    noise = nx.reconstruct(poles, omega=OMEGA).noise_spectrum.values
    assert noise[..., 1, 1].max() < 1e-6 * noise.max()


def test_unequal_masses_change_no_spectrum():
    forces = forces_of(*tensors(5))
    before = forces.mode_mass
    forces["mode_mass"] = forces.mode_mass.copy(data=[20.0, 45.0])
    forces["mode_frequency"] = forces.mode_frequency * np.sqrt(before / forces.mode_mass)
    fitted = nx.reconstruct(nx.decompose(forces), omega=OMEGA).drop_dims("t").compute()
    for name in ("friction_spectrum", "noise_spectrum"):
        assert error(whole(fitted, name), whole(forces, name)) < 0.03


def test_a_biased_junction_in_time_and_between_grid_points():
    model = nx.two_mode_junction(phi=0.3, hopping=0.1)
    forces = nx.electronic_forces(model, x=dict.fromkeys("xy", np.arange(-3.0, 4)))
    between = {"x": [0.5], "y": [-1.5, 2.3]}
    exact = nx.electronic_forces(model, x=between, omega=OMEGA, t=np.arange(60.0)).compute()
    fitted = nx.reconstruct(nx.decompose(forces), x=between, omega=OMEGA, t=exact.t).compute()
    for name in ("friction_spectrum", "noise_spectrum"):
        assert error(whole(fitted, name), whole(exact, name)) < 0.02
    for name in ("friction", "correlation"):
        ours, true = (each[name].values for each in (fitted, exact))
        assert error(ours, true) < 0.03
        assert error(ours - adjoint(ours), true - adjoint(true)) < 0.05


def test_the_factors_are_those_of_minimum_phase():
    s, (even, odd) = 1j * OMEGA, hilbert_matrices(OMEGA)
    exact = (s + 0.05) / ((s + 0.1) ** 2 + 0.04)
    low = OMEGA < 0.5
    assert error(scalar_factor(abs(exact[None]) ** 2, OMEGA, even)[0, low], exact[low]) < 0.003
    noise = tensors(1)[1]
    shape = noise / np.trace(noise, axis1=1, axis2=2)[:, None, None]
    factor = matrix_factor(shape[None], even, odd)[0]
    assert error(factor @ adjoint(factor), shape) < 1e-3


@pytest.mark.parametrize("stage", [nx.decompose, nx.markovian])
def test_bad_tensors_and_mode_names_are_refused(stage):
    friction, shape = tensors(0)[0], line(0.1).real[:, None, None]
    with pytest.raises(nx.InputError, match=r"not positive semidefinite at x=\(6, -6\), omega=0"):
        stage(forces_of(friction, shape * [[1, 2], [2, 1]]))
    with pytest.raises(nx.InputError, match="not Hermitian"):
        stage(forces_of(friction, shape * [[1, 0.5], [0, 1]]))
    forces = forces_of(*tensors(0))
    with pytest.raises(nx.InputError, match="mode names differ"):
        stage(forces.assign_coords(mode_other=["q1", "q0"]))
    with pytest.raises(nx.InputError, match="no grid for the mode 'q1'"):
        stage(forces.rename(q1="z"))


def test_a_weakly_coupled_mode_keeps_its_own_temperature():
    shape = np.zeros((len(OMEGA), 2, 2), dtype=complex)
    shape[:, 0, 0], shape[:, 1, 1] = line(0.15 + 0.1j), 1e-3 * line(0.05 + 0.2j)
    forces = forces_of(shape, shape.real * np.hypot(OMEGA, 0.05)[:, None, None])
    fitted = nx.reconstruct(nx.decompose(forces), omega=0.03).drop_dims("t")
    for name in ("friction_spectrum", "noise_spectrum"):
        ours, true = fitted[name].values[:, :, 0], forces[name].values[:, :, 6]
        np.testing.assert_allclose(ours[..., 1, 1], true[..., 1, 1], rtol=0.01)

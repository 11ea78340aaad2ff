import data
import numpy as np
import pytest
import spectra
from scipy.linalg import solve_continuous_lyapunov
from spectra import error, line

import nmefld_xr as nx
from nmefld_xr.embedding.fit._conditioning import smoothed

pytestmark = pytest.mark.filterwarnings("error::nmefld_xr.errors.ConvergenceWarning")

OMEGA = np.linspace(0, 1, 501)
KT = 0.025


def copper(noise):
    return nx.read_forces(
        data.public("h-on-cu111/16_kpts_friction.csv"),
        potential=data.public("h-on-cu111/16_kpts_energies.csv"),
        mass="1.008 u",
        temperature="300 K",
        boundary="mirror",
        noise=noise,
    )


def copper_errors(noise, **options):
    """The largest errors below 0.3 eV, each relative to its own position's peak there."""
    forces = copper(noise)
    raw = forces.sel(omega=slice(0.3))
    fitted = nx.reconstruct(nx.decompose(forces, **options).compute(), omega=raw.omega)
    return [
        float((abs(fitted[name] - raw[name]).max("omega") / raw[name].max("omega")).max())
        for name in ("friction_spectrum", "noise_spectrum")
    ]


@pytest.mark.parametrize("noise", ["classical", "quantum"])
def test_hydrogen_on_copper_within_its_band(noise):
    assert max(copper_errors(noise, band=0.3)) < 0.05


@pytest.mark.parametrize("noise", ["classical", "quantum"])
def test_without_a_band_the_fit_warns_and_is_best_near_the_vibration(noise):
    with pytest.warns(nx.ConvergenceWarning, match="band= or smoothing="):
        assert max(copper_errors(noise)) < 0.05


def test_smoothing_broadens_a_gaussian_in_quadrature():
    omega = np.linspace(0, 1, 700) ** 1.5

    def pair(width, sign):
        peaks = [np.exp(-0.5 * ((omega - centre) / width) ** 2) for centre in (0.05, -0.05)]
        return (peaks[0] + sign * peaks[1]) / width

    values = (pair(0.03, 1) + 1j * pair(0.03, -1))[None, :, None, None]
    result = smoothed(omega, values, 0.04)[0, :, 0, 0]
    assert error(result, pair(0.05, 1) + 1j * pair(0.05, -1)) < 1e-3


def test_smoothing_removes_roughness_and_keeps_the_quantum_theorem():
    clean = line(0.15 + 0.2j, OMEGA).real
    rough = clean * (1 + 0.3 * np.cos(OMEGA * 2 * np.pi / 0.013))
    quantum = np.r_[0.002, OMEGA[1:] / np.tanh(OMEGA[1:] / 0.002)]
    forces = spectra.forces(lambda x: rough, lambda x: quantum * rough, omega=OMEGA, points=3)
    forces["thermal_energy"] = forces.thermal_energy.copy(data=0.001)
    poles = nx.decompose(forces, smoothing="15 meV", band=0.5, noise="filter")
    assert poles.attrs["embedding_smoothing"] == pytest.approx(0.015)
    assert poles.attrs["embedding_band_high"] == 0.5
    fitted = nx.reconstruct(poles, omega=OMEGA[:250]).isel(x=0).compute()
    assert error(fitted.friction_spectrum, clean[:250]) < 0.03
    ratio = fitted.noise_spectrum / fitted.friction_spectrum
    assert float(ratio[15]) == pytest.approx(quantum[15], rel=0.005)


def test_a_window_rolls_off_data_that_are_cut_off():
    forces = spectra.forces(lambda x: 1 + OMEGA, lambda x: 2 * KT * (1 + OMEGA), omega=OMEGA)
    poles = nx.decompose(forces, window=0.25, noise="filter")
    assert poles.attrs["embedding_window"] == 0.25
    fitted = nx.reconstruct(poles, x=0.0, omega=[0.1, 0.5, 1.0]).friction_spectrum
    np.testing.assert_allclose(fitted[0], [1.1, 1.5 / 4, 2 / 100], atol=0.025)


@pytest.mark.parametrize("modes", [1, 2])
def test_classical_noise_obeys_the_theorem_exactly_between_sparse_points(modes):
    def friction(*x):
        tensor = np.array([[1, 0.05 * x[0]], [0.05 * x[0], 0.5]])[:modes, :modes]
        shape = np.exp(0.1 * x[-1]) * line(0.1 + 0.2j, OMEGA) + line(0.3, OMEGA)
        return shape.real[:, None, None] * tensor

    forces = spectra.forces(
        friction, lambda *x: 2 * KT * friction(*x), modes=modes, omega=OMEGA, points=5
    )
    poles = nx.decompose(forces.assign_attrs(forces_noise="classical")).compute()
    assert poles.attrs["embedding_noise"] == "classical"
    between = [0.7] if modes == 1 else {"q0": [0.7], "q1": [-4.1]}
    fitted = nx.reconstruct(poles, x=between, omega=OMEGA).compute()
    assert error(fitted.correlation, KT * fitted.friction) < 1e-9
    exact = friction(*[0.7, -4.1][:modes])
    assert error(fitted.friction_spectrum.squeeze(), exact.squeeze()) < 0.02

    # Detailed balance needs one covariance P with input = P outputᵀ at every position.
    states = poles.sizes["state"]
    drift = poles.memory_drift.values.reshape(-1, states, states)[0]
    into, out = (
        np.moveaxis(poles[name].values, poles[name].get_axis_num("state"), 0).reshape(states, -1)
        for name in ("memory_input", "memory_output")
    )
    drive = np.kron(np.outer(np.sqrt(poles.filter_rate.real), [1, 0]).reshape(-1, 1), np.eye(modes))
    covariance, live = solve_continuous_lyapunov(drift, -drive @ drive.T), out.any(axis=1)
    assert error(into[live], (covariance @ out)[live]) < 1e-9


def test_classical_noise_is_refused_under_bias():
    forces = nx.electronic_forces(nx.donor_acceptor(delta=0.1, phi=0.4), x=[0.0, 1.0])
    with pytest.raises(nx.InputError, match="equilibrium"):
        nx.decompose(forces, noise="classical").compute()

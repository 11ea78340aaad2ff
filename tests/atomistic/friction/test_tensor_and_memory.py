"""Tensors and memory: the mean motion against exact solutions, and Boltzmann's equilibrium."""

import numpy as np
import pytest
import slabs
import xarray as xr
from ase import units
from ase.constraints import FixedPlane
from scipy.linalg import expm

import nmefld_xr as nx
from nmefld_xr import atomistic

OMEGA = np.linspace(0, 3, 301)
SHAPE = 1 / (1 + (OMEGA / 0.1) ** 2)


def test_a_tensor_couples_atoms_of_different_masses():
    rng = np.random.default_rng(0)
    root, start = rng.normal(0, 0.1, (6, 4)), rng.normal(size=(3, 3))
    atoms = slabs.gas(3, masses=[1.0, 5.0, 16.0], momenta=start)
    friction = atomistic.TensorFriction(lambda atoms: root @ root.T, [2, 0])
    atomistic.ElectronicLangevin(atoms, 1.0, friction, temperature_K=0).run(30)
    expected = expm(-30 * root @ root.T / np.repeat([16.0, 1.0], 3)) @ start[[2, 0]].ravel()
    np.testing.assert_allclose(atoms.get_momenta()[[2, 0]].ravel(), expected, atol=1e-12)
    assert np.array_equal(atoms.get_momenta()[1], start[1])


def test_a_calculator_may_give_the_tensor_and_frictions_add():
    class Rubbing(slabs.Springs):
        implemented_properties = ("energy", "forces", "friction")

        def calculate(self, *arguments):
            super().calculate(*arguments)
            self.results["friction"] = np.diag([0.1, 0.2, 0.3, 9, 9, 9])

    atoms = slabs.gas(2, masses=[1, 1], momenta=np.ones((2, 3)))
    atoms.calc = Rubbing()
    frictions = [atomistic.TensorFriction(each, [0]) for each in (atoms.calc, 0.1 * np.eye(3))]
    atomistic.ElectronicLangevin(atoms, 0.5, frictions, temperature_K=0).run(2)
    np.testing.assert_allclose(np.log(atoms.get_momenta()), [[-0.2, -0.3, -0.4], [0, 0, 0]])


@pytest.mark.parametrize(
    ("tensor", "words"),
    [
        (np.diag([1.0, 1.0, -0.01]), "not positive"),
        (-np.eye(3), "not positive"),
        (np.triu(np.ones((3, 3))), "not symmetric"),
        (np.full((3, 3), np.nan), "not finite"),
        (np.eye(2), r"shape \(2, 2\)"),
        (None, "real numbers"),
    ],
)
def test_a_bad_tensor_is_refused_by_both_integrators(tensor, words):
    friction = atomistic.TensorFriction(lambda atoms: tensor, [0])
    with pytest.raises(nx.InputError, match=words):
        atomistic.ElectronicLangevin(slabs.gas(), 1.0, friction, temperature_K=300).run(1)
    with pytest.raises(nx.InputError, match=words):
        atomistic.propagate(slabs.gas(), friction, 2, temperature=0, duration="1 fs").compute()


@pytest.mark.parametrize("mixing", [np.eye(1), np.array([[2, 1, 0], [1, 1, 0], [0, 0, 0.5]])])
def test_an_atom_slows_as_an_exponential_memory_says(mixing):
    spectrum = 200 * SHAPE[:, None, None] * mixing
    friction = atomistic.MemoryFriction(spectrum, [0], omega=OMEGA, unit="1/ps")
    atoms = slabs.gas(masses=[2.0], velocities=[[1.0, 0, 1.0]])
    atomistic.ElectronicLangevin(atoms, 0.1 * units.fs, friction, temperature_K=0).run(100)
    rate, unit = 0.1 / slabs.HBAR, np.eye(3)
    kernel = 200 / slabs.PS * rate * (mixing if len(mixing) > 1 else unit)
    motion = expm(10 * units.fs * np.block([[0 * unit, -unit], [kernel, -rate * unit]]))
    np.testing.assert_allclose(atoms.get_velocities()[0], motion[:3, :3] @ [1, 0, 1], atol=0.005)


def test_a_memory_far_shorter_than_the_step_is_its_markovian_limit():
    local = atomistic.LDFA(lambda atoms: 0.103, [0])
    friction = atomistic.MemoryFriction(SHAPE, omega=100 * OMEGA, scale=local)
    atoms = slabs.gas(velocities=[[1.0, 0, 0]])
    atomistic.ElectronicLangevin(atoms, 2 * units.fs, friction, temperature_K=0).run(100)
    assert atoms.get_velocities()[0, 0] == pytest.approx(np.exp(-0.2 * 4.68), rel=0.01)


COUNT = 12
MIXING = np.random.default_rng(1).normal(size=(3 * COUNT, 3 * COUNT)) / np.sqrt(3 * COUNT)


def full_tensor(atoms):
    """Every element changes severalfold over a thermal amplitude."""
    x = atoms.positions.ravel() / 0.16
    root = (np.eye(len(x)) + 0.5 * MIXING * np.cos(x)) * (1 + 0.7 * np.tanh(2 * x))[:, None]
    return root @ root.T


def equilibrium(name):
    everyone, tensor = range(COUNT), atomistic.TensorFriction(full_tensor, range(COUNT))
    if name == "memory":

        def scale(atoms):
            return 1 + 0.9 * np.tanh(atoms.positions[:, 0] / 0.08)

        spectrum = 300 * SHAPE
        return atomistic.MemoryFriction(spectrum, everyone, omega=OMEGA, unit="u/ps", scale=scale)
    if name == "memory with a tensor":
        return atomistic.MemoryFriction(2 * SHAPE, omega=OMEGA, scale=tensor)
    return tensor


@pytest.mark.parametrize("steps", [5000, pytest.param(100_000, marks=pytest.mark.long)])
@pytest.mark.parametrize("name", ["tensor", "constrained", "memory", "memory with a tensor"])
def test_equilibrium_is_boltzmanns_with_friction_that_depends_on_position(name, steps):
    """In a harmonic well, Verlet's step softens the spring by exactly 1 − (ω dt/2)²."""
    masses, dt, kT = np.linspace(1, 2, COUNT), 0.8, 300 * units.kB
    atoms, free = slabs.gas(COUNT, 1.0, masses=masses), 3 * COUNT
    if name == "constrained":
        atoms.set_constraint(FixedPlane(range(COUNT), [1, 1, 0]))
        free = 2 * COUNT
    dynamics = atomistic.ElectronicLangevin(atoms, dt, equilibrium(name), 300, rng=1)
    dynamics.run(50)
    kinetic, potential, shift = np.empty((3, steps))
    for k in range(len(kinetic)):
        dynamics.step()
        kinetic[k] = 2 * atoms.get_kinetic_energy() / (free * kT)
        potential[k] = (1 - dt**2 / (4 * masses)) @ np.sum(atoms.positions**2, 1) / (free * kT)
        shift[k] = 1 + atoms.positions.mean() / np.sqrt(kT)
    for series in (kinetic, potential, shift):
        mean, error = slabs.blocked(series)
        assert abs(mean - 1) < 4 * error < 0.04


@pytest.mark.parametrize(
    ("spectrum", "settings", "words"),
    [
        (SHAPE - 0.1, {}, "not positive at omega"),
        (SHAPE[1:], {}, "shape"),
        (0 * SHAPE, {}, "not zero"),
        (SHAPE, {"omega": None}, "omega="),
        (SHAPE, {"omega": OMEGA[::-1]}, "increasing"),
        (xr.DataArray(SHAPE, {"omega": OMEGA}), {}, "own frequencies"),
        (SHAPE, {"unit": "angstrom"}, "unit must be"),
        (SHAPE, {"scale": 2.0}, "scale must be"),
    ],
)
def test_a_bad_spectrum_is_refused(spectrum, settings, words):
    with pytest.raises(nx.InputError, match=words):
        atomistic.MemoryFriction(spectrum, [0], **{"omega": OMEGA} | settings)

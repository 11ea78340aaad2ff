"""From atoms to the stages on a grid."""

import numpy as np
import pytest
import slabs
from ase import Atoms

import nmefld_xr as nx
from nmefld_xr import atomistic


def test_a_mode_has_its_mass_potential_and_projected_friction():
    atoms, mode = slabs.gas(2, 3.0, masses=[1.0, 16.0]), np.array([[0, 0, 4.0], [3.0, 0, 0]])
    root, x = np.random.default_rng(0).normal(size=(6, 6)), np.linspace(-0.5, 0.5, 11)
    friction = atomistic.TensorFriction(lambda a: root @ root.T * (1 + a.positions[0, 2]), [0, 1])
    forces = atomistic.forces_along(atoms, friction, mode=mode, x=x, temperature="300 K")
    assert forces.mode_mass == pytest.approx((0.64 + 0.36 * 16) * slabs.U, rel=1e-6)
    np.testing.assert_allclose(forces.potential, 1.5 * x**2, atol=1e-12)
    np.testing.assert_allclose(forces.bare_force, -3 * x, atol=1e-12)
    expected = np.sum((mode.ravel() / 5 @ root) ** 2) * (1 + 0.8 * x) / slabs.HBAR
    np.testing.assert_allclose(nx.markovian(forces).markovian_friction, expected, rtol=1e-6)
    assert not atoms.positions.any()


def test_a_curved_path_of_wrapped_uneven_images_is_measured_by_its_length():
    angles = np.pi * np.linspace(0, 1, 15) ** 1.3
    cell = {"cell": [5, 5, 5], "pbc": True}
    images = [Atoms("H", [[np.cos(a), 1 + np.sin(a), 0]], **cell) for a in angles]
    for image in images:
        image.wrap()
    friction = atomistic.TensorFriction(np.diag([1.0, 0, 0]), [0])
    atoms = slabs.gas(1, 2.0, masses=[2.0], **cell)
    forces = atomistic.forces_along(atoms, friction, path=images, x=21, temperature="300 K")
    s = forces.x.values
    assert s[-1] == pytest.approx(np.pi, rel=1e-3)
    assert forces.mode_mass == pytest.approx(2 * slabs.U, rel=1e-6)
    np.testing.assert_allclose(forces.potential, 2 * np.sin(s), atol=2e-3)
    friction = nx.markovian(forces).markovian_friction * slabs.HBAR
    np.testing.assert_allclose(friction, np.sin(s) ** 2, atol=5e-3)


def test_a_mode_decays_as_on_the_fast_path_with_the_same_memory():
    """At Ω the spectrum is half of that at zero, so the lifetime is twice the Markovian one."""
    omega, quantum, count = np.linspace(0, 3, 301), 0.1, 1000
    stiffness, settings = (quantum / slabs.HBAR) ** 2, {"temperature": "300 K"}

    def memory(indices):
        def scale(atoms):
            return 1 + np.tanh(atoms.positions[:, 2])

        spectrum = 10 / (1 + (omega / quantum) ** 2)
        return atomistic.MemoryFriction(spectrum, indices, omega=omega, unit="1/ps", scale=scale)

    one = slabs.gas(1, stiffness, masses=[1.0])
    x = np.linspace(-2, 2, 41)
    forces = atomistic.forces_along(one, memory([0]), mode=[0, 0, 1], x=x, **settings)
    timing = {"duration": "300 fs", "dt": "0.5 fs", "interval": "100 fs"}
    start = {"position": 0.9, "momentum": 0.0}
    fast = nx.propagate(nx.decompose(forces, tolerance=0.005), count, initial=start, **timing)

    many = slabs.gas(count, stiffness, masses=np.ones(count), positions=[[0, 0, 0.9]] * count)
    whole = atomistic.propagate(many, memory(range(count)), 1, molecules=[0], **settings, **timing)
    whole = whole.isel(trajectory=0, axis=2)

    def lifetime(run, dim):
        run = run[["position", "momentum"]].isel(t=-1).compute()
        excess = run.momentum**2 / (2 * slabs.U) + stiffness * run.position**2 / 2 - 0.02585
        value = 300 / np.log((stiffness * 0.9**2 / 2 - 0.02585) / excess.mean(dim))
        return value, value**2 / 300 * excess.std(dim) / excess.mean(dim) / np.sqrt(count)

    (ours, error), (theirs, other) = lifetime(whole, "atom"), lifetime(fast, "trajectory")
    assert abs(ours - theirs) < 4 * np.hypot(error, other) < 0.06 * theirs
    assert ours == pytest.approx(200, rel=0.1)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({}, "either a mode or a path"),
        ({"mode": [0, 0, 1]}, "x="),
        ({"mode": [0, 1], "x": range(5)}, "shape"),
        ({"path": [Atoms("H"), Atoms("H")]}, "repeats"),
        ({"path": [Atoms("H"), Atoms("O")]}, "elements"),
    ],
)
def test_a_bad_coordinate_is_refused(settings, words):
    friction = atomistic.TensorFriction(np.eye(3), [0])
    with pytest.raises(nx.InputError, match=words):
        atomistic.forces_along(slabs.gas(), friction, temperature="300 K", **settings)

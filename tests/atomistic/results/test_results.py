"""Angles, final levels and frames, where the answer is known."""

import numpy as np
import pytest
import slabs
from ase import Atoms, units
from ase.constraints import FixBondLength
from ase.io import read, write

import nmefld_xr as nx
from nmefld_xr import atomistic


def molecule(wall=0.0):
    positions = [[0, 0, 3], [0.75, 0, 3]]
    return Atoms("HH", positions, masses=[1.008, 2.014], calculator=slabs.MorseOnWall(wall))


def morse_level(v):
    quantum = slabs.HBAR * 1.9 * np.sqrt(2 * 4.7 * (1 / 1.008 + 1 / 2.014))
    return quantum * (v + 0.5) - (quantum * (v + 0.5)) ** 2 / (4 * 4.7)


def test_a_diatomic_starts_with_the_energy_and_the_spin_of_its_level():
    beam = atomistic.Beam(energy=0.5, v=[0, 5], j=[0, 7])
    run = atomistic.propagate(molecule(), None, 6, temperature=0, duration="0.1 fs", initial=beam)
    start = run.isel(t=0).compute()
    kinetic = (start.momentum**2 / (2 * start.atom_mass)).sum(["atom", "axis"])
    internal = (kinetic + start.sampled_potential - 0.5).sel(beam_j=0)
    np.testing.assert_allclose(
        internal, np.outer(morse_level(np.array([0, 5])), [1] * 6), atol=1e-4
    )
    x, v = (np.diff(each, axis=-2) for each in (start.position, start.momentum / start.atom_mass))
    spin = np.linalg.norm(np.cross(x, v), axis=-1) / np.sum(1 / start.atom_mass.values)
    np.testing.assert_allclose(spin[:, 1], np.sqrt(7 * 8))
    np.testing.assert_allclose(spin[:, 0], 0, atol=1e-9)


def test_an_adsorbed_diatomic_starts_in_its_level():
    start = atomistic.Adsorbate(v=2)
    run = atomistic.propagate(molecule(), None, 3, temperature=0, duration="0.1 fs", initial=start)
    kinetic = (run.momentum**2 / (2 * run.atom_mass)).sum(["atom", "axis"])
    np.testing.assert_allclose(kinetic + run.sampled_potential, morse_level(2), atol=2e-3)


def test_a_level_survives_a_gentle_reflection():
    class Mirror(slabs.MorseOnWall):
        """A wall for the centre of mass, which leaves the bond alone."""

        def terms(self, x):
            (energy, forces), shares = (
                super().terms(x),
                np.array([1, 2.014 / 1.008]) * 1.008 / 3.022,
            )
            repulsion = 1e4 * np.exp(-8 * shares @ x[:, 2])
            forces[:, 2] += 8 * repulsion * shares
            return energy + repulsion, forces

    atoms = molecule()
    atoms.calc = Mirror()
    beam = atomistic.Beam(energy=2.0, angle=22.5, azimuth=70, height=2.5, v=3, j=10)
    run = atomistic.propagate(
        atoms, None, 4, temperature=0, duration="60 fs", initial=beam
    ).compute()
    states = atomistic.final_states(run).compute()
    np.testing.assert_allclose(states.final_level, 3, atol=0.02)
    np.testing.assert_allclose(states.final_rotational_level, 10, atol=1e-6)
    assert states.state_probability.sel(vibrational_level=3, rotational_level=10) == 1
    assert states.reliable
    assert not atomistic.final_states(run, levels=2).reliable
    angles = atomistic.angular_distribution(run, in_plane=3, bins=36).compute()
    assert angles.scattering_angle[angles.angular_density.argmax("bin")] == 22.5
    np.testing.assert_allclose(angles.final_azimuth, 0, atol=1e-6)
    assert abs(nx.energy_loss(run).mean_energy_loss) < 1e-3

    run["final_momentum"] = run.final_momentum * [[3], [-3]]
    assert atomistic.final_states(run).n_unbound.compute() == 4


def test_a_rigid_rotor_keeps_its_bond():
    atoms = molecule()
    atoms.set_constraint(FixBondLength(0, 1))
    beam = atomistic.Beam(energy=0.5, j=4)
    run = atomistic.propagate(atoms, None, 2, temperature=0, duration="2 fs", initial=beam)
    np.testing.assert_allclose(np.linalg.norm(run.position.diff("atom"), axis=-1), 0.75)


def test_directions_uniform_on_the_hemisphere_have_a_flat_density():
    count = 4000
    atoms = slabs.gas(momenta=[[1, 1, 1]])
    one = atomistic.propagate(atoms, None, 1, duration="0.1 fs", stop=0).compute()
    run = one.isel(trajectory=np.zeros(count, int)).assign_coords(trajectory=np.arange(count))
    momenta = np.random.default_rng(0).normal(size=(count, 1, 3))
    momenta[..., 2] = np.abs(momenta[..., 2])
    run["final_momentum"] = run.final_momentum.copy(data=momenta)
    for settings in ({"bins": 6}, {"bins": [-80, -30, 0, 50], "in_plane": 10}):
        result = atomistic.angular_distribution(run, **settings).compute()
        assert np.all(abs(result.angular_density - 0.5 / np.pi) < 4 * result.angular_density_error)
        assert abs(result.mean_polar_angle - np.degrees(1)) < 4 * result.mean_polar_angle_error


def test_frames_go_through_extended_xyz(tmp_path):
    atoms = slabs.gold((0.993986, 0.674823), (2, 2, 3))
    run = atomistic.propagate(atoms, None, 2, duration="200 fs", interval="10 fs", stop=6).compute()
    write(tmp_path / "h.xyz", atomistic.to_atoms(run, 1))
    frames = read(tmp_path / "h.xyz", ":")
    assert [frame.info["time_fs"] for frame in frames[:3]] == [0, 10, 20]
    assert frames[-1].info["time_fs"] == pytest.approx(run.final_time[1].item() * slabs.FS)
    assert frames[-1].positions[0, 2] > 6
    assert frames[0].get_potential_energy() == pytest.approx(atoms.get_potential_energy())
    np.testing.assert_allclose(
        frames[0].get_velocities()[0] * units.fs, [0.17854, 0, -0.17854], 1e-5
    )
    assert np.array_equal(frames[0].pbc, atoms.pbc)
    assert atomistic.to_atoms(run.isel(trajectory=1)) == atomistic.to_atoms(run, 1)
    with pytest.raises(nx.InputError, match="trajectory must be one of"):
        atomistic.to_atoms(run)
    with pytest.raises(nx.InputError, match="one diatomic"):
        atomistic.final_states(run)

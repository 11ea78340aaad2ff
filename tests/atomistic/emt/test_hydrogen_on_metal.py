"""The compiled effective-medium theory, against md_tian2 and against its equations in NumPy."""

import numpy as np
import pytest
import slabs
from ase import Atoms, units
from ase.build import bulk
from ase.calculators.fd import calculate_numerical_forces
from ase.neighborlist import neighbor_list
from hypothesis import given, settings
from hypothesis import strategies as st

import nmefld_xr as nx
from nmefld_xr import atomistic
from nmefld_xr.atomistic.emt._medium import PARAMETERS


def plain_energy(atoms, metal):
    """The model as it is published, with ASE's neighbours and no cut."""
    table = np.array(PARAMETERS[metal])
    eta, n0, e0, lam, v0, kappa, s0 = table[(atoms.numbers == 1).astype(int)].T
    beta = (16 * np.pi / 3) ** (1 / 3) / np.sqrt(2)
    d, cut = beta * s0, np.sqrt(3) * beta * table[0, -1]

    def theta(r):
        return 1 / (1 + np.exp(np.log(1e4) * (r / cut - 1) / (4 / (2 + np.sqrt(3)) - 1)))

    i, j, r = neighbor_list("ijd", atoms, 6.5)
    chi = n0[j] / n0[i] * np.exp((s0[i] - s0[j]) / (2 * units.Bohr))

    def summed(rate):
        shells = zip(np.sqrt([1, 2, 3]), (1, 0.5, 2), strict=True)
        norm = sum(w * theta(k * d) * np.exp(-rate * (k - 1) * d) for k, w in shells)
        return np.bincount(i, chi * theta(r) * np.exp(-rate[j] * (r - d[j])), len(atoms)) / norm

    s = -np.log(np.maximum(summed(eta), 1e-9) / 12) / (beta * eta)
    cohesive = e0 * ((1 + lam * s) * np.exp(-lam * s) - 1)
    return np.sum(cohesive + 6 * v0 * np.exp(-kappa * s) - v0 / 2 * summed(kappa / beta))


def test_the_bare_slab_has_the_energy_of_md_tian2():
    atoms = slabs.gold()
    atoms.positions[0, 2] = 1e6
    assert atoms.get_potential_energy() == pytest.approx(18.99480, abs=1e-5)


@settings(max_examples=20, deadline=None, derandomize=True)
@given(
    st.sampled_from(["Au", "Pt"]),
    st.tuples(*[st.integers(1, 3)] * 3),
    st.tuples(*[st.booleans()] * 3),
    st.integers(0, 3),
    st.integers(0, 99),
)
def test_any_cell_gives_the_published_energy_and_its_gradient(metal, size, pbc, hydrogens, seed):
    rng, atoms = np.random.default_rng(seed), bulk(metal, a=4.1) * size
    sites = atoms.positions[0] + np.array([[2.05, 0, 0], [1.0, 1.0, 1.0], [-1.0, -1.0, -1.0]])
    atoms += Atoms(f"H{hydrogens}", sites[:hydrogens])
    atoms.rattle(0.1, rng=rng)
    atoms.pbc = pbc
    if pbc[0] and pbc[1]:
        atoms.cell[1] += 2 * atoms.cell[0]  # the same lattice, strongly skewed
    atoms.positions += (rng.integers(-3, 4, (len(atoms), 3)) * pbc) @ atoms.cell
    atoms.calc = atomistic.HydrogenOnMetal(metal)
    assert atoms.get_potential_energy() == pytest.approx(plain_energy(atoms, metal), abs=2e-5)
    some = [0, len(atoms) - 1]
    numerical = calculate_numerical_forces(atoms, 1e-4, iatoms=some)
    np.testing.assert_allclose(atoms.get_forces()[some], numerical, atol=2e-4)


def test_the_bits_do_not_depend_on_when_the_neighbours_were_listed():
    atoms, rng = slabs.gold(size=(3, 4, 3)), np.random.default_rng(0)
    atoms.positions[0, 2] = 1.0
    for _ in range(40):
        atoms.positions += rng.normal(0, 0.02, atoms.positions.shape)
        fresh = atomistic.HydrogenOnMetal("Au")
        assert fresh.get_potential_energy(atoms) == atoms.get_potential_energy()
        assert np.array_equal(fresh.get_forces(atoms), atoms.get_forces(apply_constraint=False))


@pytest.mark.parametrize(("start", "rubs", "time", "energy"), slabs.SCATTERED)
def test_the_trajectories_of_md_tian2(start, rubs, time, energy):
    atoms = slabs.gold(start)
    friction = atoms.calc.friction if rubs else None
    ensemble = atomistic.propagate(atoms, friction, 1, temperature=0, duration="0.1 ps", stop=6)
    ensemble = ensemble.compute()
    dynamics = atomistic.ElectronicLangevin(atoms, 0.1 * units.fs, friction, temperature_K=0)
    while atoms.positions[0, 2] < 6:
        dynamics.step()
    assert np.sum(atoms.get_momenta()[0] ** 2) / (2 * 1.00794) == pytest.approx(energy, abs=0.005)
    loss = nx.energy_loss(ensemble).mean_energy_loss.values
    assert 3.33 - loss == pytest.approx(energy, abs=0.005)
    assert ensemble.final_time.item() * slabs.FS == pytest.approx(time, rel=0.01)
    np.testing.assert_allclose(ensemble.final_position[0], atoms.positions, atol=1e-7)


def test_energy_drifts_by_less_than_a_millielectronvolt_in_a_picosecond():
    atoms = slabs.gold()
    atoms.positions[0] = [slabs.SPACING / 2, slabs.SPACING / 12**0.5, 1.0]
    atoms.set_momenta(atoms.get_momenta() / 2)
    run = atomistic.propagate(atoms, None, 1, duration="1 ps").isel(trajectory=0).compute()
    total = run.sampled_potential + (run.momentum**2 / (2 * run.atom_mass)).sum(["atom", "axis"])
    assert np.ptp(run.sampled_potential.values) > 0.2
    assert np.ptp(total.values) < 1e-3
    assert run.conservation_error == pytest.approx(float(total[-1] - total[0]), abs=1e-9)


def test_deuterium_feels_the_same_force_as_hydrogen():
    lost = []
    for mass in (1.00794, 2.014):
        atoms = slabs.gold(size=(3, 3, 3))
        atoms.positions[0, 2] = 1.5
        atoms.set_masses([mass, *atoms.get_masses()[1:]])
        atoms.set_velocities(np.eye(len(atoms), 3) * [1, 0, 0])
        step = {"dt": "0.001 fs", "duration": "0.001 fs"}
        run = atomistic.propagate(atoms, atoms.calc.friction, 1, temperature=0, **step)
        lost.append(run.dissipated_energy.values[0, -1])
    assert lost[0] > 0
    assert lost[1] == pytest.approx(lost[0], rel=1e-3)


def test_other_elements_and_metals_are_refused():
    with pytest.raises(nx.InputError, match="Unknown metal 'Cu'"):
        atomistic.HydrogenOnMetal("Cu")
    atoms = slabs.gold(size=(2, 2, 2))
    atoms.symbols[0] = "O"
    for use in (atoms.get_forces, lambda: atomistic.propagate(atoms)):
        with pytest.raises(nx.InputError, match="no data for O, which is atom 0"):
            use()

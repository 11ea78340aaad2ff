import numpy as np
import pytest
import xarray as xr
from barriers import Coupled

import nmefld_xr as nx

MASS, OMEGA = 10.0, 0.1


def harmonic(friction, kT, **options):
    x, omega = np.linspace(-7, 7, 15), np.r_[0, np.geomspace(1e-3, 10, 80)]
    return nx.read_forces(
        friction(omega),
        omega=omega,
        x=x,
        potential=nx.harmonic(OMEGA),
        mass=MASS,
        temperature=kT,
        **options,
    )


def mean_and_error(samples):
    each = samples.mean("t").values
    return each.mean(), each.std() / np.sqrt(each.size)


@pytest.mark.parametrize(("beads", "memory"), [(7, 0.0), (16, 10.0)])
def test_a_strongly_damped_oscillator_has_its_exact_quantum_energies(beads, memory):
    kT = OMEGA / 5
    forces = harmonic(lambda omega: 0.7 / (1 + (omega * memory) ** 2), kT)
    embedding = nx.decompose(forces) if memory else nx.markovian(forces)
    run = nx.propagate(embedding, 256, beads=beads, duration=5000).compute().isel(t=slice(20, None))
    free = 2 * beads * kT * np.sin(np.pi * np.arange(beads) / beads)
    bath = free * 0.7 / MASS / (1 + free * memory)
    shares = kT / 2 / (OMEGA**2 + free**2 + bath)
    for samples, exact in (
        (run.sampled_potential_energy, OMEGA**2 * shares.sum()),
        (run.sampled_kinetic_energy, (OMEGA**2 + bath) @ shares),
        (MASS * OMEGA**2 * run.position**2, kT),
    ):
        mean, error = mean_and_error(samples)
        assert error < 0.01 * exact
        assert abs(mean - exact) < 4 * error + 0.002 * exact


def morse_energy(trajectories, duration):
    """The energy at k_BT = Ω/8 with its error, over that of the exact levels."""
    depth, kT, x = 1.0, OMEGA / 8, np.linspace(-4.5, 9, 136)
    potential = nx.morse(depth, OMEGA * np.sqrt(MASS / (2 * depth)))
    forces = nx.read_forces(0.002, x=x, potential=potential, mass=MASS, temperature=kT)
    run = nx.propagate(nx.markovian(forces), trajectories, beads="auto", duration=duration, dt=1)
    result, quanta = nx.steady_state(run).compute(), OMEGA * (np.arange(15) + 0.5)
    levels = quanta - quanta**2 / (4 * depth)
    exact = np.average(levels, weights=np.exp(-levels / kT))
    return float(result.vibrational_energy / exact), float(result.vibrational_energy_error / exact)


@pytest.mark.filterwarnings("ignore::nmefld_xr.ConvergenceWarning")
@pytest.mark.parametrize("trajectories", [2048, pytest.param(32768, marks=pytest.mark.long)])
def test_a_cold_morse_oscillator_has_the_energy_of_its_levels(trajectories):
    ratio, error = morse_energy(trajectories, 200)
    print(f"{ratio:.4f} ± {error:.4f}")
    assert abs(ratio - 1) < 0.004 + 3 * error


def test_friction_that_depends_on_position_keeps_the_rings_in_their_equilibrium():
    model = Coupled()
    rings, free, modes = model.rings(4, 400_000, rng := np.random.default_rng(2))
    x = rings + rng.uniform(0.5, 5.5, (len(rings), 1))
    x = np.concatenate([x, -x])
    weights = model.weights(x, free, modes)
    embedding = model.embedding().compute()
    for side in (-1, 1):
        chosen = weights * (side * x.mean(axis=1) > 0)
        initial = {"position": 3.0 * side, "momentum": 0.0}
        run = nx.propagate(embedding, 256, beads=4, initial=initial, duration=2e4, interval=100)
        mean, error = mean_and_error(run.sampled_potential_energy.isel(t=slice(60, None)))
        assert abs(mean - np.average(model.potential(x).mean(axis=1), weights=chosen)) < 4 * error


@pytest.mark.parametrize("beads", [3, 4])
def test_bits_do_not_depend_on_chunks_size_or_resuming(beads, tmp_path):
    embedding = Coupled().embedding().compute()

    def run(trajectories=40, duration=600, **chunks):
        times = {"duration": duration, "dt": 1, "interval": 25}
        start = {"initial": {"position": 2.5, "momentum": 0.0}, "stop": (2.0, None)}
        return nx.propagate(embedding, trajectories, beads=beads, chunks=chunks, **times, **start)

    whole = run().drop_dims("segment").compute()
    assert 0 < (whole.status == 3).sum() < 40
    np.testing.assert_allclose(whole.final_position[whole.status == 3], 2.0)
    assert whole.sampled_kinetic_energy.isnull().equals(whole.position.isnull())
    xr.testing.assert_equal(run(trajectory=7, t=6).drop_dims("segment").compute(), whole)
    nx.save(run(20, 300, trajectory=10, t=5), tmp_path / "a.zarr")
    nx.save(run(trajectory=10, t=5), tmp_path / "a.zarr")
    xr.testing.assert_equal(nx.load(tmp_path / "a.zarr").drop_dims("segment").compute(), whole)


def test_populations_are_means_over_the_beads():
    lead = nx.Lead(gamma=0.1, kT=0.02585)
    model = nx.Model(hamiltonian="0.1 + 0.02 * x", leads=lead, potential=nx.harmonic(0.1))
    forces = nx.electronic_forces(model).compute()
    run = nx.propagate(nx.markovian(forces), 256, beads=16, duration=2000, interval=20).compute()
    at_centroid = forces.population.interp(x=run.position, method="cubic")
    # The beads spread around the centroid as in the bare well.
    spread = 0.5 / np.tanh(0.05 / 0.02585) - 0.02585 / 0.1
    curvature = forces.population.differentiate("x").differentiate("x").interp(x=run.position)
    excess = (run.sampled_population - at_centroid).mean()
    assert float(excess) == pytest.approx(float(curvature.mean()) * spread / 2, rel=0.1)
    assert "population" not in run


def test_a_ring_that_loses_a_bead_far_beyond_a_closed_grid_has_failed():
    forces = harmonic(lambda omega: 0.1 + 0 * omega, 0.005).sel(x=slice(-2, 2))
    run = nx.propagate(nx.markovian(forces), 32, beads=16, duration=2000).compute()
    assert (run.status == 1).mean() > 0.5
    assert abs(run.final_position).max() < 1.5  # no centroid is near the end


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"beads": 0}, "whole number"),
        ({"beads": 2.5}, "whole number"),
        ({"beads": "many"}, "'auto'"),
        ({"beads": 10**6}, "at most"),
        ({"beads": 4, "record_force": True}, "one bead"),
        ({"beads": 4, "phi": 0.2}, "equilibrium"),
    ],
)
def test_what_beads_cannot_do_is_refused_at_the_call(options, words):
    model = nx.donor_acceptor(delta=0.1, phi=options.pop("phi", 0.0))
    with pytest.raises(nx.InputError, match=words):
        nx.propagate(nx.markovian(nx.electronic_forces(model)), **options)

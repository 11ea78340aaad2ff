import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from barriers import PS, Coupled, copper, grote_hynes, parabolic, wolynes
from data import public

import nmefld_xr as nx

long = pytest.mark.long
X = np.linspace(-9, 9, 37)


def double_well(friction=1.0, barrier=0.3, x=X, **options):
    options = {"mass": 30.0, "temperature": 0.025} | options
    potential = barrier * ((x / 5) ** 2 - 1) ** 2
    return nx.markovian(nx.read_forces(friction, x=x, potential=potential, **options))


def agrees(result, name, expected, error=0.0, allowance=0.0):
    """Within 3.5 combined standard errors, and a relative `allowance`."""
    value, own = float(result[name]), float(result[f"{name}_error"])
    print(f"{name}: {value / expected:.4f} ± {np.hypot(own, error) / expected:.4f} of expected")
    return abs(value - expected) < 3.5 * np.hypot(own, error) + allowance * expected


@pytest.mark.parametrize(
    ("friction", "memory", "trajectories"),
    [
        (1, 0, 10_000),
        (3, 2, 10_000),
        *(
            pytest.param(*case, marks=long)
            for case in [
                (0.3, 1, 50_000),
                (1, 1, 50_000),
                (3, 0.3, 100_000),
                (5, 2, 100_000),
                (10, 0, 200_000),
                (10, 1, 200_000),
                (30, 3, 400_000),
                (30, 10, 400_000),
            ]
        ),
    ],
)
def test_a_high_parabolic_barrier_has_grote_and_hynes_rate(friction, memory, trajectories):
    result = nx.reactive_flux(parabolic(friction, memory), 0.0, trajectories=trajectories).compute()
    assert result.reliable
    assert agrees(result, "rate", grote_hynes(friction, memory), allowance=0.005)
    assert result.transmission[0] == 1
    np.testing.assert_allclose(result.rate, result.tst_rate * result.transmission[-1], 0.05)


@pytest.mark.parametrize(
    ("friction", "memory", "kT", "trajectories"),
    [
        (1, 1, 0.025, 3000),
        pytest.param(1, 1, 0.025, 30_000, marks=long),
        pytest.param(1, 0, 0.0125, 30_000, marks=long),
        pytest.param(5, 2, 0.0125, 60_000, marks=long),
    ],
)
def test_beads_raise_it_by_wolynes_factor(friction, memory, kT, trajectories):
    embedding = parabolic(friction, memory, kT)
    result = nx.reactive_flux(embedding, 0.0, beads="auto", trajectories=trajectories).compute()
    expected = grote_hynes(friction, memory, kT) * wolynes(friction, memory, kT)
    assert result.reliable
    assert agrees(result, "rate", expected, allowance=0.01)


def test_beads_couple_to_the_bath_each_at_its_own_position():
    model = Coupled()
    result = nx.reactive_flux(model.embedding(), 0.0, beads=6, trajectories=4000).compute()
    assert agrees(result, "tst_rate", *model.tst_rate(6))


@long
def test_their_transmission_is_that_with_every_oscillator_of_the_bath():
    model = Coupled()
    kappa, error = model.transmission(6, 8000, 400)
    result = nx.reactive_flux(model.embedding(), 0.0, beads=6, trajectories=50_000, duration=400)
    with pytest.warns(nx.ConvergenceWarning, match="no plateau"):
        result = result.compute()
    for t in (20, 50, 100, 200, 300, 400):
        at = result[["transmission", "transmission_error"]].interp(t=t)
        assert agrees(at, "transmission", kappa[t - 1], error[t - 1])


def test_deep_tunnelling_has_the_free_energy_of_the_transfer_matrix():
    """At 0.6 of the crossover temperature, where the ring spans the barrier."""
    beads, mass, kT, x = 16, 5.0, 0.004, np.linspace(-12, 12, 49)
    result = nx.reactive_flux(
        double_well(1e-6, 0.05, x, mass=mass, temperature=kT),
        0.0,
        beads=beads,
        duration=20,
        trajectories=100,
    )
    with pytest.warns(nx.ConvergenceWarning):
        result = result.compute()
    springs = np.exp(-mass * beads * kT * (x[:, None] - x) ** 2 / 2)
    weights = np.exp(-0.05 * ((x / 5) ** 2 - 1) ** 2 / (beads * kT))
    k = np.arange(100) * np.pi / 10
    traces = [
        np.trace(np.linalg.matrix_power(springs * weights * np.exp(1j * each * x / beads), beads))
        for each in k
    ]
    # The centroid's density at 0 is a Fourier integral, and each well holds half of it.
    density = (2 * np.sum(traces) - traces[0]).real / 20 / (traces[0].real / 2)
    assert agrees(result, "tst_rate", np.sqrt(kT / (2 * np.pi * mass)) * density)


@pytest.mark.parametrize("beads", [1, pytest.param(4, marks=long)])
def test_waiting_gives_the_same_rate_on_a_mirrored_path(beads):
    """The friction is strong enough for a hop to end in the next well."""
    x, omega = np.linspace(0, 3, 13), np.linspace(0, 1, 101)
    lines = 1 / (1 + ((omega - 0.03 * x[:, None]) / 0.15) ** 2) ** 2
    forces = nx.read_forces(
        (2 + x[:, None] / 2) * (lines + 1 / (1 + ((omega + 0.03 * x[:, None]) / 0.15) ** 2) ** 2),
        x=x,
        omega=omega,
        potential=0.13 * np.sin(np.pi * x / 6) ** 2,
        mass=30.0,
        temperature=0.025,
        noise="classical",
        boundary="mirror",
    )
    embedding = nx.decompose(forces).compute()
    result = nx.reactive_flux(embedding, 3.0, beads=beads, trajectories=20_000).compute()
    run = nx.propagate(embedding, 2000, beads=beads, initial="thermal", stop=(-6, 6), duration=4e4)
    waiting = nx.escape_rate(run, start=2000).compute()
    assert result.reliable
    assert agrees(result, "rate", waiting.escape_rate / 2, waiting.escape_rate_error / 2)


def test_a_low_barrier_with_weak_friction_gives_the_relaxation_of_its_wells():
    """κ(t) decays by a third as the wells mix, and most trajectories recross many times."""
    x = np.linspace(-11, 11, 45)
    potential = 0.12 * ((x / 5) ** 2 - 1) ** 2 + 0.002 * x
    forces = nx.read_forces(0.02, x=x, potential=potential, mass=30.0, temperature=0.025)
    result = nx.reactive_flux(nx.markovian(forces), 0.0, trajectories=20_000).compute()
    start = {"position": -5.0, "momentum": 0.0}
    run = nx.propagate(nx.markovian(forces), 1000, initial=start, duration=4e5, interval=1e4)
    right = run.position.values[:, 10:] > 0
    weights = np.exp(-np.interp(fine := np.linspace(-11, 11, 4400), x, potential) / 0.025)
    share = weights[fine > 0].sum() / weights.sum()
    changed = [(right[:, lag:] != right[:, :-lag]).mean(axis=1) for lag in (1, 3)]
    kept = 1 - np.array(changed) / (2 * share * (1 - share))
    kept_mean = kept.mean(axis=1)
    rate = share * np.log(kept_mean[0] / kept_mean[1]) / 2e4
    error = share * np.std(kept[0] / kept_mean[0] - kept[1] / kept_mean[1]) / 2e4 / np.sqrt(1000)
    assert result.reliable
    assert agrees(result, "rate", rate, error)


def two_modes(potential, friction):
    a, b = np.meshgrid(X, y := np.linspace(-8, 8, 17), indexing="ij")
    tensor = np.moveaxis(np.array(friction(a, b)), (0, 1), (2, 3))
    data = xr.Dataset(
        {
            "friction_spectrum": (("a", "b", "mode", "mode_other"), tensor, {"units": "hbar"}),
            "potential": (("a", "b"), potential(a, b), {"units": "eV"}),
        },
        {"a": ("a", X, {"units": "1"}), "b": ("b", y, {"units": "1"})}
        | {"mode": ["a", "b"], "mode_other": ["a", "b"]},
    )
    return nx.markovian(nx.read_forces(data, mass={"a": 30.0, "b": 15.0}, temperature=0.025))


def test_two_modes_have_langers_rate_across_either_of_them():
    stiffness, tilt, friction = 0.054, 0.8, np.array([[1.5, 0.3], [0.3, 0.6]])
    embedding = two_modes(
        lambda a, b: 0.75 * ((a / 5) ** 2 - 1) ** 2 + stiffness * (b - tilt * a) ** 2 / 2,
        lambda a, b: friction[..., None, None] + 0 * a,
    )
    hessian = np.diag([-0.12, 0]) + stiffness * np.outer([-tilt, 1], [-tilt, 1])
    motion = np.block([[0 * hessian, np.diag([1 / 30, 1 / 15])], [-hessian, -friction / [30, 15]]])
    langer = np.linalg.eigvals(motion).real.max() / (2 * np.pi) * np.sqrt(2) * np.exp(-30)
    result = nx.reactive_flux(embedding, {"a": 0.0}).compute()
    assert result.reliable
    assert agrees(result, "rate", langer, allowance=0.02)
    with pytest.raises(nx.InputError, match="must name one mode"):
        nx.reactive_flux(embedding, 0.0)
    embedding["markovian_friction"] = embedding.markovian_friction + np.array([[0, 1], [-1, 0]])
    with pytest.raises(nx.InputError, match="symmetric friction"):
        nx.reactive_flux(embedding, {"a": 0.0}).compute()


@long
def test_waiting_gives_the_same_rate_for_rings_under_any_tensor():
    embedding = two_modes(
        lambda a, b: (
            0.13 * ((a / 5) ** 2 - 1) ** 2
            + 0.027 * (1 + 0.6 * np.exp(-(a**2) / 4)) * (b - a / 4) ** 2
        ),
        lambda a, b: [
            [0.8 + 0.6 * np.exp(-(a**2) / 2), 0.1 * np.cos(a / 2 + b / 3)],
            [0.1 * np.cos(a / 2 + b / 3), 0.3 * (1 + 0.8 * np.tanh(a / 2)) * (1 + 0.3 * np.sin(b))],
        ],
    ).compute()
    result = nx.reactive_flux(embedding, {"a": 0.0}, beads=6).compute()
    start = {"position": {"a": -5.0, "b": -1.25}, "momentum": 0.0}
    run = nx.propagate(embedding, 4000, beads=6, initial=start, stop={"a": (None, 5)}, duration=4e4)
    waiting = nx.escape_rate(run, start=1000).compute()
    assert agrees(result, "rate", waiting.escape_rate, waiting.escape_rate_error)


def test_every_embedding_of_a_model_gives_one_rate():
    model = nx.Model(
        hamiltonian="0.4 * tanh(x / 2)",
        leads=nx.Lead(gamma=0.5, kT=0.025),
        potential="0.3 * ((x / 4)**2 - 1)**2 - 0.2 * tanh(x / 2)",
        mass=40.0,
    )
    forces = nx.electronic_forces(model).compute()
    embeddings = [nx.decompose(forces, noise=noise) for noise in ("ou", "classical")]
    first, *others = (
        nx.reactive_flux(each, 0.0, trajectories=3000).compute()
        for each in (nx.path_memory(model, forces=forces), *embeddings)
    )
    assert first.rate_error < 0.1 * first.rate
    for other in others:
        np.testing.assert_allclose(other.tst_rate, first.tst_rate, 1e-4)
        assert agrees(other, "rate", first.rate, first.rate_error)


def test_a_point_has_the_same_bits_in_any_sweep_and_from_a_store(tmp_path):
    friction = xr.DataArray([0.5, 2.0], {"strength": [1, 4]})
    sweep = xr.concat([double_well(each) for each in friction.values], friction.strength)
    nx.save(sweep, tmp_path / "embedding.zarr")
    options = {"beads": 2, "trajectories": 1500, "seed": 3}
    lazy = nx.reactive_flux(nx.load(tmp_path / "embedding.zarr"), [0.0, 0.3], **options)
    assert lazy.rate.chunks
    nx.save(lazy, tmp_path / "rates.zarr")
    whole = nx.load(tmp_path / "rates.zarr").compute()
    with dask.config.set(scheduler="synchronous"):
        alone = nx.reactive_flux(sweep.isel(strength=1), 0.3, **options).compute()
    xr.testing.assert_equal(*xr.align(whole.isel(strength=1, dividing_surface=1), alone))
    on_top = whole.isel(strength=1, dividing_surface=0)
    assert alone.tst_rate > 1.05 * on_top.tst_rate
    assert agrees(alone, "rate", on_top.rate, on_top.rate_error)


def test_the_errors_are_the_scatter_between_seeds():
    embedding = double_well(0.05, 0.2).compute()
    runs = [nx.reactive_flux(embedding, 0.0, trajectories=500, seed=seed) for seed in range(30)]
    rates = xr.concat(dask.compute(*runs), "seed")
    assert abs(rates.rate.std(ddof=1) / rates.rate_error.mean() - 1) < 3.5 / np.sqrt(2 * 29)


@pytest.mark.parametrize(
    ("embedding", "options", "words"),
    [
        ({"friction": 0.0}, {}, "no plateau"),
        ({"friction": 0.01}, {"duration": 500}, "no plateau"),
        ({"barrier": 0.01, "x": 2 * X}, {}, "no plateau"),
        ({"x": X[X > -4]}, {}, "no well"),
        ({"x": X[X > -6]}, {}, "cut off"),
        ({"x": X[X < 4]}, {}, "left the grid"),
        ({"friction": 10.0}, {"trajectories": 20}, "got through"),
    ],
)
def test_a_rate_that_cannot_be_trusted_says_why(embedding, options, words):
    lazy = nx.reactive_flux(double_well(**embedding), 0.0, **{"trajectories": 500} | options)
    with pytest.warns(nx.ConvergenceWarning, match=words):
        result = lazy.compute()
    assert not result.reliable
    assert words in result.doubt.item()


def test_an_open_end_absorbs():
    closed = nx.reactive_flux(double_well(), 0.0).compute()
    cut = nx.reactive_flux(double_well(x=X[X < 4], boundary="open"), 0.0).compute()
    assert cut.reliable
    assert agrees(cut, "rate", closed.rate, closed.rate_error)


def test_bias_is_refused_however_it_is_named():
    junction = nx.electronic_forces(nx.donor_acceptor(delta=0.1, phi=[0.0, 0.2]))
    with pytest.raises(nx.InputError, match="escape_rate"):
        nx.reactive_flux(nx.markovian(junction), 1.0)
    leads = {"a": nx.Lead(gamma=0.1, mu=0.005, kT=0.025), "b": nx.Lead(gamma=0.1, kT=0.025)}
    model = nx.Model(hamiltonian="0.01 * x", leads=leads, potential=nx.harmonic(0.03))
    heated = double_well()
    heated["markovian_noise"] = 1.5 * heated.markovian_noise
    for embedding in (nx.markovian(nx.electronic_forces(model)), heated):
        with pytest.raises(nx.InputError, match="escape_rate"):
            nx.reactive_flux(embedding, 1.0).compute()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"dividing_surface": 9.0}, "inside the grid"),
        ({"dividing_surface": "1 eV"}, "dividing_surface"),
        ({"dividing_surface": {"y": 0.0}}, "Unknown mode"),
        ({"dividing_surface": [0.0, 0.0]}, "different"),
        ({"trajectories": 1}, "at least 2"),
        ({"duration": -1}, "positive"),
        ({"duration": 1e20}, "steps"),
    ],
)
def test_bad_arguments_are_refused_at_the_call(options, words):
    with pytest.raises(nx.InputError, match=words):
        nx.reactive_flux(double_well(), **{"dividing_surface": 0.0} | options)


@pytest.mark.parametrize(
    "rows",
    [
        "friction == 'ohmic' and scale == 10 and temperature_K == 160 and beads < 20",
        *(
            pytest.param(f"friction == '{kind}' and scale == {scale}", marks=long)
            for kind in ("ohmic", "ab_initio")
            for scale in (1, 10)
        ),
    ],
)
def test_the_published_rates_of_hydrogen_on_copper(rows):
    """Their rate counts three exits. Their fit of the ab initio friction raised it by up to 7%."""
    missed = []
    for row in pd.read_csv(public("h-on-cu111-rates") / "rates.csv").query(rows).itertuples():
        embedding = copper(row.friction, row.scale, row.temperature_K)
        count = 10_000 if row.scale == 1 or "beads" in rows else 40_000
        result = nx.reactive_flux(embedding, -0.753238, beads=row.beads, trajectories=count)
        result = result.compute()
        rate, error = 3 * PS * result.rate.item(), 3 * PS * result.rate_error.item()
        allowance = 0.0 if row.friction == "ohmic" else 0.07 if row.scale == 10 else 0.1
        combined = np.hypot(error, row.rate_error)
        print(*row[2:6], f"{rate:.4g} {error:.2g} {row.rate:.4g} {row.rate_error:.2g}", end=" ")
        print(f"{rate / row.rate:.3f} {(rate - row.rate) / combined:+.1f}", result.doubt.item())
        if not result.reliable or abs(rate - row.rate) > 3 * combined + allowance * row.rate:
            missed.append(row)
    assert not missed

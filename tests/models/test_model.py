import json
import math
import subprocess
import sys

import cloudpickle
import numpy as np
import pint
import pytest
import xarray as xr
from dask.base import tokenize
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import CubicSpline

import nmefld_xr as nx

METAL = nx.Lead(0.1, kT=0.025)
PAIR = nx.Lead([0.1, 0.1], kT=0.025)
X = np.linspace(-1, 2, 7)[:, None]


def build(**changes):
    return nx.Model(
        **{"hamiltonian": 0.1, "leads": METAL, "potential": nx.harmonic(0.03)} | changes
    )


def system(**changes):
    model = build(**changes)
    return model._at(next(model._points()))


def branching(x, g):
    return [[0.1, g * math.sin(x)], [g * math.sin(x), -0.1 if x < 100 else 0]]


GRID = np.linspace(-2, 3, 201)
FLIP, SPLIT = np.array([[0, 1], [1, 0]]), np.diag([0.1, -0.1])


@pytest.mark.parametrize(
    "hamiltonian",
    [
        [[0.1, "g * sin(x)"], ["g*sin(x)", "-100 meV"]],
        lambda x, g: [[0.1, g * np.sin(x)], [g * np.sin(x), -0.1]],
        lambda g, x: SPLIT + g * np.sin(x) * FLIP,
        lambda x, g: SPLIT + g * np.sum([np.sin(x)]) * FLIP,
        branching,
        [[0.1, lambda x, scale=0.3: scale * np.sin(x)], [lambda x: 0.3 * math.sin(x), -0.1]],
        nx.tabulated(GRID, SPLIT + 0.3 * np.sin(GRID)[:, None, None] * FLIP),
    ],
    ids=["formulas", "lists", "matrices", "reduction", "scalars", "entries", "table"],
)
@pytest.mark.parametrize("count", [1, 2, 7])
def test_every_way_to_write_a_matrix_gives_its_values_and_slopes(hamiltonian, count):
    field = system(hamiltonian=hamiltonian, leads=PAIR, parameters={"g": 0.3}).hamiltonian
    x = X[:count]
    np.testing.assert_allclose(field(x), SPLIT + 0.3 * np.sin(x)[..., None] * FLIP, atol=1e-8)
    np.testing.assert_allclose(
        field.gradient(x)[:, 0], 0.3 * np.cos(x)[..., None] * FLIP, atol=1e-6
    )


def test_a_function_without_argument_names_gets_the_position():
    np.testing.assert_allclose(system(hamiltonian=np.cos).hamiltonian(X)[:, 0], np.cos(X))
    spline = CubicSpline(GRID, GRID**2)
    np.testing.assert_allclose(system(hamiltonian=spline).hamiltonian(X)[:, 0], X**2, atol=1e-12)


def test_potentials():
    x = X[:, 0]
    expected = {
        0: 0.5 * 40 * 0.03**2 * (x - 1) ** 2,
        1: 2 * (1 - np.exp(-1.5 * (x - 0.5))) ** 2,
        2: 0.2 * (x**2 - 1) ** 2,
    }
    shapes = [nx.harmonic("30 meV", centre=1), nx.morse(2, 1.5, centre=0.5), nx.double_well(0.2, 2)]
    for index, shape in enumerate(shapes):
        np.testing.assert_allclose(system(potential=shape, mass=40).potential(X), expected[index])
    total = system(potential=shapes, mass=40).potential(X)
    np.testing.assert_allclose(total, sum(expected.values()))


def test_a_table_over_two_modes():
    r, z = np.linspace(0, 2, 9), np.linspace(-1, 1, 7)
    table = nx.tabulated({"z": z, "r": r}, z[:, None] ** 2 + (r - 1) ** 2 + 0.1 * z[:, None] * r**3)
    found = system(modes=("r", "z"), potential=table, mass=10).potential(np.array([0.33, 0.71]))
    assert found == pytest.approx(0.71**2 + 0.67**2 + 0.071 * 0.33**3)


def test_parameters_become_coordinates_in_internal_units():
    model = build(
        hamiltonian="gate",
        leads=nx.Lead(0.1, kT="temperature"),
        parameters={"gate": ["100 meV", 0.2], "temperature": "300 K", "shift": "806.55 cm^-1"},
    )
    coordinates = model._coordinates()
    assert coordinates["gate"].dims == ("gate",)
    assert coordinates["gate"].values.tolist() == [0.1, 0.2]
    assert coordinates["temperature"].values == pytest.approx(0.025852, rel=1e-5)
    assert coordinates["shift"].values == pytest.approx(0.1, rel=1e-4)


def test_widths_give_separate_channels_and_couplings_share_one():
    h = [[0, 0.1], [0.1, 0.2]]
    apart = system(hamiltonian=h, leads=nx.Lead([0.04, 0.09], kT=0.02)).leads[0].coupling(X[0])
    single = system(hamiltonian=h, leads=nx.Lead([0, 0.09], kT=0.02)).leads[0].coupling(X[0])
    shared = system(hamiltonian=h, leads=nx.Lead(coupling=[0.2, 0.3j], kT=0.02)).leads[0]
    np.testing.assert_allclose(apart, [[0.2, 0], [0, 0.3]])
    np.testing.assert_allclose(single, [[0, 0.3]])
    np.testing.assert_allclose(shared.coupling(X[0]), [[0.2, 0.3j]])


def test_the_interaction_is_counted_once_and_vanishes_at_zero():
    model = nx.donor_acceptor(interaction=[0, 0.1])
    free, interacting = map(model._at, model._points())
    assert model._interacting
    assert free.interaction is None
    np.testing.assert_array_equal(interacting.interaction(X[0]), 0.1 * FLIP)


def test_the_published_potentials():
    def well(y, depth, a):
        return depth * (np.exp(-2 * a * y) - 2 * np.exp(-a * y))

    model = nx.no_au111()
    no, x = model._at(next(model._points())), np.array([1.3, 2.0])
    wall = 27.211386 * np.exp(-1.95353294 * (2.0 + 0.26876385)) + 6.57133696
    assert no.potential(x) == pytest.approx(well(1.3 - 1.151, 6.61, 2.7968) + wall)
    assert no.mass / 239.2253 == pytest.approx([7.4684, 30.006], rel=1e-4)


def test_callables_pickle_and_tokenise():
    def make(slope):
        return build(hamiltonian=lambda x: slope * x)

    copy = cloudpickle.loads(cloudpickle.dumps(make(0.1)))
    np.testing.assert_allclose(copy._at({}).hamiltonian(X)[:, 0], 0.1 * X)
    assert tokenize(make(0.1)) == tokenize(make(0.1)) != tokenize(make(0.2))
    assert copy._description() == make(0.1)._description() != make(0.2)._description()


def test_the_description_sees_the_data_inside_a_callable_object():
    first, same, other = (
        build(hamiltonian=CubicSpline(GRID, slope * GRID))._description() for slope in (1, 1, 2)
    )
    assert first == same != other


def test_the_description_ignores_sweeps_and_line_numbers_but_not_physics():
    script = (
        "{}import nmefld_xr as nx, numpy as np\nSLOPE = {}\n"
        "def level(x): return SLOPE * np.sin(x)\n"
        "print(nx.Model(hamiltonian=lambda x, g: g + level(x), leads=nx.Lead(0.1, kT=0.02),"
        " potential=nx.harmonic(0.03), parameters=dict(g={}))._description())\n"
    )
    scripts = [script.format("", 0.1, [0]), script.format("\n\n", 0.1, [0, 1])]
    scripts[1] += script.format("", 0.2, [0])
    first, same, changed = (
        line
        for each in scripts
        for line in subprocess.check_output([sys.executable, "-c", each], text=True).splitlines()
    )
    assert first == same != changed
    assert json.loads(first)["leads"]["metal"]["kT"] == 0.02


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"hamiltonian": [[0, 1], [2, 0]], "leads": PAIR}, "hamiltonian is not Hermitian"),
        ({"hamiltonian": [[0, 1j], [1j, 0]], "leads": PAIR}, "not Hermitian"),
        ({"hamiltonian": [[0, "x"], ["-x", 0]], "leads": PAIR}, "not Hermitian at x = "),
        ({"hamiltonian": [0.1, 0.2]}, "square matrix"),
        ({"hamiltonian": [[0, 1], [1]]}, "rows of different lengths"),
        ({"hamiltonian": np.eye(2)}, "one entry for each of 2 sites"),
        ({"hamiltonian": np.nan}, "hamiltonian.*NaN"),
        ({"hamiltonian": lambda x: np.log(x - 5)}, "NaN or infinite at x = 0"),
        ({"hamiltonian": lambda x: math.log(x - 5)}, "hamiltonian failed at x = 0"),
        ({"hamiltonian": lambda x: None}, "hamiltonian"),
        ({"hamiltonian": lambda x, gait: x, "parameters": {"gate": 1}}, "Did you mean 'gate'"),
        ({"hamiltonian": "2 * x +"}, "Cannot read the formula"),
        ({"hamiltonian": "3 fs"}, "not a unit of energy"),
        ({"hamiltonian": np.eye(2), "leads": nx.Lead([0.1, 0], kT=0.02)}, "reach site 1"),
        (
            {"hamiltonian": np.eye(2), "leads": nx.Lead(coupling=[0.3, 0.3], kT=0.02)},
            r"reach a state on the sites \[0, 1\]",
        ),
        ({"interaction": 0.1}, "needs two sites"),
        ({"hamiltonian": FLIP, "leads": PAIR, "interaction": np.eye(2)}, "zeros on its diagonal"),
        ({"hamiltonian": FLIP, "leads": PAIR, "interaction": [[0, 1], [0, 0]]}, "symmetric"),
        ({"hamiltonian": FLIP, "leads": PAIR, "interaction": np.zeros((3, 3))}, "has 2 sites"),
        ({"leads": {}}, "at least one Lead"),
        ({"leads": nx.Lead(kT=0.02)}, "either gamma or coupling"),
        ({"leads": nx.Lead(-0.1, kT=0.02)}, "gamma of the lead 'metal' must not be negative"),
        ({"leads": nx.Lead(0.1, kT=0)}, "kT of the lead 'metal' must be a positive"),
        ({"leads": nx.Lead(0.1, kT=300)}, "write '300 K'"),
        ({"leads": nx.Lead(0.1, kT=[0.01, 0.02])}, "To sweep it, name it in parameters"),
        ({"leads": nx.Lead(0.1, kT=0.02, mu="x")}, "mu of the lead 'metal' cannot depend"),
        ({"leads": nx.Lead(0.1, kT="T"), "parameters": {"T": [0.02, -1]}}, "kT.* at T = -1"),
        ({"potential": "x**2"}, "mass is needed"),
        ({"potential": nx.harmonic(-0.03)}, "frequency must be a positive"),
        ({"potential": nx.morse(-1, 1), "mass": 1}, "depth must be positive"),
        ({"potential": nx.tabulated([0, 2, 1, 3], [0] * 4), "mass": 1}, "must be sorted"),
        ({"potential": nx.tabulated([0, 1, 2, 3], [0] * 5), "mass": 1}, "has the shape"),
        ({"potential": nx.tabulated(range(4), [0, np.nan, 0, 0]), "mass": 1}, "NaN.* x = 1"),
        ({"mass": "1 u"}, "dimensionless"),
        ({"modes": ("r", "z")}, "harmonic needs mode="),
        ({"modes": ("r", "z"), "potential": nx.harmonic(0.1, mode="q")}, "names the mode 'q'"),
        ({"modes": ("z",)}, "modes must be"),
        ({"parameters": {"omega": 1}}, "'omega' cannot name a parameter"),
        ({"parameters": {"g": [1, 1]}}, "g lists a value twice"),
        ({"parameters": {"g": []}}, "at least one value"),
        ({"limits": (1, 0)}, "limits of x"),
        ({"boundary": "periodic"}, "needs limits"),
        ({"length_unit": "nm"}, "length_unit"),
    ],
)
def test_bad_models(changes, message):
    with pytest.raises(nx.InputError, match=message):
        build(**changes)


def test_a_table_is_not_extrapolated():
    model = build(hamiltonian=nx.tabulated([-2, -1, 0, 1, 2], np.zeros(5)))
    with pytest.raises(nx.InputError, match="tabulated for x from -2 to 2, but is needed at x = 3"):
        nx.electronic_forces(model, x=[0, 3])


@pytest.mark.parametrize(
    ("factory", "options", "message"),
    [
        (nx.donor_acceptor, {"gamma": [0.1, -0.1]}, "gamma must be positive"),
        (nx.donor_acceptor, {"kT": "-3 K"}, "kT must be positive"),
        (nx.donor_acceptor, {"delta": np.nan}, "delta.*NaN"),
        (nx.donor_acceptor, {"phi": np.inf}, "phi must be finite"),
        (nx.anderson_holstein, {"interaction": 0.1}, "needs spin=True"),
        (nx.erpenbeck_thoss, {"mass": "1 eV"}, "not a unit of mass"),
        (nx.two_mode_junction, {"angle": "3 eV"}, "radians"),
    ],
)
def test_bad_parameters_of_ready_made_models(factory, options, message):
    with pytest.raises(nx.InputError, match=message):
        factory(**options)


@given(st.floats(-1, 1), st.floats(0.1, 3), st.floats(-2, 2))
def test_derivatives(amplitude, rate, x):
    field = system(hamiltonian=lambda x: amplitude * np.exp(rate * x)).hamiltonian
    expected = amplitude * rate * np.exp(rate * x)
    assert field.gradient(np.array([x])).item() == pytest.approx(expected, rel=1e-9, abs=1e-11)


@pytest.mark.parametrize(
    ("options", "shift"),
    [
        ({"mass": "10.54 u"}, 0.1473363),
        ({"mass": "1 u", "zero_point": "mass"}, 0.1473363),
        ({"mass": "10.54 u", "zero_point": "mass"}, 0.0457),
        ({"zero_point": "45.7 meV"}, 0.0457),
    ],
)
def test_the_zero_point_shift_lowers_the_well_and_raises_the_level(options, shift):
    def at_the_minimum(**options):
        model = nx.erpenbeck_thoss(**options)
        system, x = model._at(next(model._points())), np.array([[1.78]])
        return system.potential(x).item(), system.hamiltonian(x).item().real

    potential, level = at_the_minimum(**options)
    assert potential == pytest.approx(-shift, abs=5e-5)
    assert potential + level == pytest.approx(4.52 - 0.79 - 1.5)
    assert ("zero_point" in repr(nx.erpenbeck_thoss(**options))) == ("mass" not in options)


def test_a_sweep_beyond_the_limit_is_refused():
    with pytest.raises(nx.InputError, match="1,000,000 points"):
        nx.donor_acceptor(delta=np.linspace(0, 1, 1000), phi=np.linspace(0, 1, 1000))


def test_a_parameter_in_a_is_a_length_and_one_in_wavenumbers_an_energy():
    parameters = {"d": "1.5 A", "level": "8065.544 cm^-1"}
    options = {"mass": "1 u", "length_unit": "angstrom", "parameters": parameters}
    level = system(hamiltonian="level * (x - d)", **options).hamiltonian(X)
    np.testing.assert_allclose(level.ravel(), X.ravel() - 1.5, atol=1e-6)


@pytest.mark.parametrize(
    "level",
    [
        nx.tabulated(GRID, xr.DataArray(100 * GRID, attrs={"units": "meV"})),
        nx.tabulated(GRID, pint.Quantity(100 * GRID, "meV")),
        lambda x: pint.Quantity(100 * x, "meV"),
    ],
)
def test_values_that_state_their_unit_are_converted(level):
    np.testing.assert_allclose(
        system(hamiltonian=level).hamiltonian(X).ravel(), X.ravel() / 10, 0, 1e-12
    )


def test_a_labelled_table_may_have_its_modes_in_any_order():
    grid = np.linspace(-2, 2, 5)
    table = xr.DataArray(np.add.outer(grid, 2 * grid) / 10, dims=("z", "r"))
    wells = [nx.harmonic(0.03, mode=mode) for mode in "rz"]
    level = nx.tabulated({"r": grid, "z": grid}, table)
    found = system(modes=("r", "z"), hamiltonian=level, potential=wells).hamiltonian([1.0, 0.0])
    assert found.item() == pytest.approx(0.2)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: nx.donor_acceptor(kT=[0.02, 4.2]), "write '4.2 K'"),
        (lambda: nx.erpenbeck_thoss(mass=10.54), "10.54 is 0.04406 u"),
        (lambda: build(mass=1.008, length_unit="angstrom"), "1.008 is 0.004214 u"),
    ],
)
def test_a_number_that_seems_to_lack_its_unit(make, message):
    with pytest.warns(UserWarning, match=message):
        make()

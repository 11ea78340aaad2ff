import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nmefld_xr.core._interpolate import (
    Spline,
    corners,
    line_spline,
    parity_of,
    resample,
    rough_cells,
)
from nmefld_xr.schema import BOUNDARIES


@given(st.integers(0, 10**6))
def test_cubics_are_exact_on_uneven_grids(seed):
    rng = np.random.default_rng(seed)
    grid = [np.cumsum(rng.uniform(0.2, 1, size)) for size in (5, 7)]

    def cubic(a, b):
        return (a**3 - 2j * a) * (b**2 + 1)

    values = cubic(*np.meshgrid(*grid, indexing="ij"))
    new = [rng.uniform(x[0], x[-1], 6) for x in grid]
    expected = cubic(*np.meshgrid(*new, indexing="ij"))
    np.testing.assert_allclose(resample(values, grid, new), expected, rtol=1e-9)
    slope = Spline(values, grid)(np.stack(new, axis=-1), derivative=1)
    np.testing.assert_allclose(slope, (new[0] ** 3 - 2j * new[0]) * 2 * new[1], rtol=1e-9)


@pytest.mark.parametrize(("boundary", "end"), [("mirror", np.pi), ("periodic", 2 * np.pi)])
def test_functions_continue_beyond_a_repeating_grid(boundary, end):
    x, far = np.linspace(0, end, 61), np.linspace(-20, 20, 101)
    potential = Spline(np.cos(x), [x], [boundary], parity_of("potential", 1))
    force = Spline(np.sin(x)[:, None], [x], [boundary], parity_of("bare_force", 1))
    np.testing.assert_allclose(potential.on([far]), np.cos(far), atol=1e-5)
    np.testing.assert_allclose(potential(far[:, None], 0), -np.sin(far), atol=1e-4)
    np.testing.assert_allclose(force(far[:, None])[:, 0], np.sin(far), atol=1e-5)
    np.testing.assert_allclose(force.on([far], 0)[:, 0], np.cos(far), atol=1e-4)


def test_off_diagonal_elements_are_odd_in_a_mirror():
    def tensor(a, b):
        return np.moveaxis([[np.cos(a), b * np.sin(a)], [b * np.sin(a), b]], (0, 1), (-2, -1))

    grid = [np.linspace(0, np.pi, 41), np.linspace(0, 1, 3)]
    values = tensor(*np.meshgrid(*grid, indexing="ij"))
    spline = Spline(values, grid, ["mirror", "closed"], parity_of("markovian_friction", 2))
    a, b = np.linspace(-7, 7, 9), np.linspace(0, 1, 9)
    np.testing.assert_allclose(spline(np.stack([a, b], axis=-1)), tensor(a, b), atol=1e-5)


def test_points_off_a_closed_grid_are_not_clamped():
    x = np.arange(5.0)
    np.testing.assert_allclose(resample(x, [x], [[-1, 2.5, np.nan]]), [np.nan, 2.5, np.nan])
    np.testing.assert_allclose(resample(np.array([3.0]), [[1.0]], [[1, 2]]), [3, np.nan])


def lennard_jones(x):
    return 1.6 * ((2.6 / x) ** 12 - (2.6 / x) ** 6)


@pytest.mark.parametrize(
    ("potential", "grid", "well", "error"),
    [
        (lennard_jones, (1, 6, 26), (2.7, 5), 5e-3),
        (lennard_jones, (0.5, 6, 41), (2.7, 5), 1e-3),
        (lambda x: np.minimum(lennard_jones(x), 10), (1, 6, 26), (2.7, 5), 5e-3),
        (lambda x: lennard_jones(7 - x), (1, 6, 26), (2, 4.3), 5e-3),
        (lambda x: np.where(abs(x) > 0.75, 1e30, x**2), (-1, 1, 21), (-0.7, 0.7), 1e-12),
    ],
)
@pytest.mark.parametrize("boundary", ["closed", "mirror"])
def test_a_wall_does_not_ring_into_its_well(potential, grid, well, error, boundary):
    x, fine = np.linspace(*grid), np.linspace(*well, 200)
    plain, calm = (Spline(potential(x), [x], [boundary], calm=calm) for calm in (False, True))
    assert abs(plain.on([fine]) - potential(fine)).max() > 10 * error
    np.testing.assert_allclose(calm.on([fine]), potential(fine), atol=error)
    np.testing.assert_allclose(calm.on([x]), potential(x), rtol=1e-9, atol=1e-12)
    line = line_spline(x, potential(x), boundary)
    np.testing.assert_allclose(line(fine, 1), calm.on([fine], 0), atol=1e-9)


def test_a_wall_in_one_of_two_modes():
    grid = [np.linspace(-1, 1, 9), np.linspace(1, 6, 26)]
    fine = [np.linspace(-1, 1, 30), np.linspace(2.7, 5, 30)]

    def potential(a, b):
        return a[:, None] ** 2 + (1 + 0.2 * a[:, None]) * lennard_jones(b)

    calm = Spline(potential(*grid), grid, calm=True)
    np.testing.assert_allclose(calm.on(fine), potential(*fine), atol=5e-3)
    smooth = Spline(np.outer(np.sin(grid[0]), np.cos(grid[1])), grid)
    doubled = smooth.on_knots_of([calm])
    assert doubled.tck[1].shape == calm.tck[1].shape
    np.testing.assert_allclose(doubled.on(fine), smooth.on(fine), atol=1e-12)


@pytest.mark.parametrize("shape", [np.tanh, lambda x: np.exp(-(x**2) / 2), lambda x: x**4])
@pytest.mark.parametrize("points", [21, 41, 161])
def test_smooth_data_keep_their_spline(shape, points):
    x = np.linspace(-7, 7.3, points)
    np.testing.assert_array_equal(
        Spline(shape(x), [x], calm=True).tck[1], Spline(shape(x), [x]).tck[1]
    )
    assert not rough_cells(1.1 + shape(x)[:, None, None], [x], ["closed"]).any()


@given(st.lists(st.floats(-4, 4), min_size=4, max_size=12), st.sampled_from(BOUNDARIES))
def test_positive_friction_stays_positive(exponents, boundary):
    friction = 10.0 ** np.array([*exponents, exponents[0]])[:, None, None]
    x = np.arange(len(friction)) ** 1.3
    straight = rough_cells(friction, [x], [boundary])
    spline, fine = Spline(friction, [x], [boundary], straight=straight), np.linspace(0, x[-1], 500)
    around = corners(friction, 1).max(axis=0)[spline.cells(0, fine)]
    assert (spline.on([fine]) > -0.01 * around).all()
    np.testing.assert_allclose(spline(fine[:, None]), spline.on([fine]), atol=1e-9)

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nmefld_xr.core._interpolate import Spline, parity_of, resample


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

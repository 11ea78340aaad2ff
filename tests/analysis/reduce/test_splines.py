import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from nmefld_xr.analysis.reduce._splines import Lookup
from nmefld_xr.core._interpolate import Spline

AXES = st.tuples(st.integers(2, 9), st.sampled_from(["closed", "periodic", "mirror"]))


@given(st.lists(AXES, min_size=1, max_size=3), st.integers(0, 1000))
def test_the_lookup_equals_scipy_on_uneven_grids(axes, seed):
    rng = np.random.default_rng(seed)
    grid = [np.cumsum(rng.uniform(0.01, 1, size)) for size, _ in axes]
    shape, boundaries = tuple(map(len, grid)), [boundary for _, boundary in axes]
    splines = [
        Spline(rng.normal(size=(*shape, 2)), grid, boundaries, parity) for parity in (1.0, -1.0)
    ]
    x = np.array([[*axis[[0, 1, -1]], *rng.uniform(axis[0], axis[-1], 50)] for axis in grid])
    expected = np.concatenate([spline(x.T) for spline in splines], axis=-1).T
    np.testing.assert_allclose(Lookup(splines)(x), expected, atol=1e-10 * abs(expected).max())
    assert np.isnan(Lookup(splines)(x * np.nan)).all()

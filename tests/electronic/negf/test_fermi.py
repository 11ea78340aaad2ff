import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit

from nmefld_xr.electronic.negf._fermi import fermi, fermi_poles


@given(st.floats(0, 8), st.floats(2, 11))
def test_the_tolerance_holds_over_the_whole_reach(decades, digits):
    reach, tolerance = 10**decades, 10**-digits
    poles, weights = fermi_poles(reach, tolerance)
    x = reach * np.geomspace(1e-10, 1, 5000)
    assert (abs(fermi(x, poles, weights) - expit(-x)) < 1.1 * tolerance + 1e-14 * (x + 10)).all()
    assert (weights > 0).all()
    assert (fermi(1e3 * x, poles, weights) > -1e-11 * x - 1e-13).all()


def test_the_first_poles_are_matsubara_frequencies():
    poles, weights = fermi_poles(1e4, 1e-10)
    assert poles[:2] == pytest.approx([np.pi, 3 * np.pi], rel=1e-4)
    assert weights[:2] == pytest.approx(1, rel=1e-3)
    assert len(poles) < 26

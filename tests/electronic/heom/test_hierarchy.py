import numpy as np
import pytest
from scipy.integrate import quad
from scipy.special import expit

from nmefld_xr.electronic.heom._bath import Window, exponents
from nmefld_xr.electronic.heom._fock import Fock
from nmefld_xr.electronic.heom._hierarchy import build, tier_sizes
from nmefld_xr.models._system import Reservoir

SPECIES = [
    Fock((0,), (0,), (0,)),
    Fock((0, 0), (0, 0), (0, 1)),
    Fock((0, 1), (0, 1, 0, 1), (0, 0, 1, 1)),
    Fock((0, 1, 0), (0, 1), (0, 0)),
]


@pytest.mark.parametrize("fock", SPECIES)
def test_the_size_is_known_in_advance_and_conjugation_is_an_involution(fock):
    hierarchy = build(fock, 1, 4)
    assert np.diff(hierarchy.bounds).tolist() == tier_sizes(fock, 1, 4)
    mirror = hierarchy.mirror
    np.testing.assert_array_equal(mirror[mirror], np.arange(len(mirror)))
    np.testing.assert_array_equal(hierarchy.sign[mirror], hierarchy.sign)
    np.testing.assert_array_equal(hierarchy.ket[mirror], hierarchy.bra)


@pytest.mark.parametrize("fock", SPECIES)
def test_the_sites_are_fermions(fock):
    d = fock.annihilators
    for m, n in np.ndindex(len(d), len(d)):
        np.testing.assert_array_equal(d[m] @ d[n].T + d[n].T @ d[m], (m == n) * np.eye(d.shape[1]))
        np.testing.assert_array_equal(d[m] @ d[n], -d[n] @ d[m])


@pytest.mark.parametrize(("kT", "band"), [(0.025, 10.0), (0.002, 2.0), (0.1, 0.3)])
@pytest.mark.parametrize("poles", [12, pytest.param(24, marks=pytest.mark.long)])
def test_exponentials_give_the_leads_correlation_function(kT, band, poles):
    weight, rate = exponents(Reservoir("metal", 0.0, kT, band, None), poles, Window(1.0, 0.3))
    assert np.abs(weight).max() < 20 * band
    for t in (0.3, 3.0, 30.0):
        odd = quad(
            lambda e: (expit(-e / kT) - 0.5) / (1 + (e / band) ** 2),
            0,
            np.inf,
            weight="sin",
            wvar=t,
        )[0]
        expected = band / 4 * np.exp(-band * t) + 1j * odd / np.pi
        assert weight @ np.exp(-rate * t) == pytest.approx(expected, abs=1e-5 * band)

"""The two-temperature model in its analytic limits, in SI units."""

import numpy as np
import pytest
import slabs
from ase import units
from scipy.integrate import quad
from scipy.special import erfcx

import nmefld_xr as nx
from nmefld_xr import atomistic

METAL = {
    "fluence": "6 mJ/cm^2",
    "pulse_width": "100 fs",
    "penetration_depth": "15 nm",
    "electron_heat_capacity": "400 J/m^3/K^2",
    "lattice_heat_capacity": "3e6 J/m^3/K",
    "coupling": "1e18 W/m^3/K",
    "conductivity": "100 W/m/K",
}


def model(**changes):
    return atomistic.TwoTemperatureModel(**METAL | changes)


def test_isolated_electrons_keep_what_they_absorb():
    pulse = model(coupling=0, conductivity=0, delay="1 ps")
    expected = np.sqrt(300**2 + 2 * 60 / 15e-9 / 400 * np.array([0, 0.5, 1]))
    np.testing.assert_allclose(pulse.electrons([0, "1 ps", "2 ps"]) / units.kB, expected, 1e-3)
    assert pulse.lattice("2 ps") / units.kB == pytest.approx(300)


def test_a_film_ends_at_the_temperature_that_holds_the_fluence():
    pulse = model(thickness="40 nm", temperature="50 K", debye_temperature="600 K")
    end = pulse.lattice("10 ns") / units.kB

    def lattice_energy(kelvin):
        return 3e6 * 3 * kelvin**4 / 600**3 * quad(lambda x: x**3 / np.expm1(x), 0, 600 / kelvin)[0]

    energy = 200 * (end**2 - 50**2) + lattice_energy(end) - lattice_energy(50)
    assert energy * 40e-9 == pytest.approx(60, rel=1e-3)
    assert pulse.electrons("10 ns") / units.kB == pytest.approx(end, rel=1e-5)


def test_a_weak_pulse_with_strong_coupling_diffuses_away():
    pulse = model(fluence="0.1 J/m^2", coupling="1e22 W/m^3/K")
    capacity, t = 3e6 + 400 * 300, np.array([5e-12, 50e-12])
    expected = 0.1 / (15e-9 * capacity) * erfcx(np.sqrt(100 / capacity * t) / 15e-9)
    rise = pulse.lattice(["5.3 ps", "50.3 ps"]) / units.kB - 300
    np.testing.assert_allclose(rise, expected, rtol=3e-3)


def test_both_integrators_take_both_temperatures_from_the_model():
    pulse, count = model(), 3000
    atoms = slabs.gas(2 * count, masses=np.full(2 * count, 1e-3))
    atoms.positions[:, 0] = 3 * np.arange(2 * count)
    friction = atomistic.LDFA(lambda atoms: 0.1, range(count))  # relaxes in 0.1 fs
    timing = {"dt": "10 fs", "duration": "400 fs", "interval": "400 fs"}
    run = atomistic.propagate(
        atoms, friction, 1, temperature=pulse, lattice_friction="1/fs", **timing
    )
    rate = 1 / units.fs
    atomistic.ElectronicLangevin(
        atoms, 10 * units.fs, friction, pulse, lattice_friction=rate, rng=0
    ).run(40)
    for momenta in (atoms.get_momenta(), run.final_momentum.values * slabs.HBAR):
        kT = np.mean(momenta.reshape(2, -1) ** 2, axis=1) / 1e-3
        expected = pulse.electrons("395 fs"), pulse.lattice("395 fs")
        np.testing.assert_allclose(kT, expected, rtol=4 * np.sqrt(2 / (3 * count)))


@pytest.mark.parametrize(
    "change", [{"fluence": 60}, {"coupling": "1 W/m"}, {"pulse_width": "-1 fs"}]
)
def test_a_constant_needs_its_unit(change):
    with pytest.raises(nx.InputError, match=f"{next(iter(change))} must be positive, with a unit"):
        model(**change)

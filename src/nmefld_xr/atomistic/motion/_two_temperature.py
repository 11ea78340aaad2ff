"""The temperatures of a metal's electrons and lattice after a laser pulse."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.integrate import cumulative_trapezoid, solve_ivp
from scipy.interpolate import CubicSpline, PchipInterpolator
from scipy.sparse import csc_array, diags_array, kron

from nmefld_xr.core import single_threaded
from nmefld_xr.errors import InputError
from nmefld_xr.schema import Array, FloatArray
from nmefld_xr.units import factor, split_quantity, to_internal

#: The layers thicken with depth by this factor, from this share of the penetration depth.
_GROWTH, _FINEST = 1.05, 0.02
#: The model is solved for 1 µs, in ħ/eV, whatever a run's duration, so that it can be extended.
_END = 1.5e9


def _constant(name: str, value: Any, example: str, internal: str, zero: bool = False) -> float:
    """A quantity in the package's units. Nobody knows these in eV and Å, so a unit is required."""
    number, unit = split_quantity(value, name) if isinstance(value, str) else (value, "")
    if zero and np.ndim(number) == 0 and number == 0:
        return 0.0
    scale = factor(unit, internal) if unit else None
    if scale is None or not 0 < number < np.inf:
        raise InputError(f"{name} must be positive, with a unit as in {example!r}, not {value!r}.")
    return number * scale


def _debye(temperature: float) -> Callable[[FloatArray], FloatArray]:
    """The lattice's heat capacity over its classical value, against kT."""
    if not temperature:
        return np.ones_like
    x = np.geomspace(1e-4, 1e3, 4000)
    integral = x[0] ** 3 / 3 + cumulative_trapezoid(
        x**4 * np.exp(-x) / np.expm1(-x) ** 2, x, initial=0
    )
    spline = CubicSpline(np.log(x), np.log(3 * integral / x**3))
    return lambda kT: np.exp(spline(np.log(temperature / kT)))


class TwoTemperatureModel:
    """The heating of a metal's surface by a Gaussian laser pulse.

    ::

        γ T_e ∂T_e/∂t = ∂/∂z (κ (T_e/T_l) ∂T_e/∂z) − g (T_e − T_l) + S(z, t)
        C_l ∂T_l/∂t = g (T_e − T_l)

    S is the absorbed power, which decays with the depth z, and no heat leaves either face. Give the
    model as the temperature of `ElectronicLangevin` or `propagate`, which use its values at the
    surface. Every argument is a string with a unit.

    Parameters
    ----------
    fluence
        The energy per area that is absorbed, such as ``"60 J/m^2"``.
    pulse_width
        The full width at half maximum of the intensity.
    penetration_depth
        That of the light, with the electrons' ballistic range if it matters.
    electron_heat_capacity
        γ, such as ``"400 J/m^3/K^2"``.
    lattice_heat_capacity
        C_l at high temperature, such as ``"3e6 J/m^3/K"``.
    coupling
        g, such as ``"1e18 W/m^3/K"``.
    conductivity
        κ, such as ``"100 W/m/K"``. It may be 0.
    temperature
        That before the pulse.
    delay
        The time of the pulse's peak, by default three widths.
    thickness
        That of the metal.
    debye_temperature
        With it, C_l falls at low temperature as in Debye's model.

    Examples
    --------
    >>> pulse = TwoTemperatureModel(
    ...     fluence="60 J/m^2", pulse_width="100 fs", penetration_depth="15 nm",
    ...     electron_heat_capacity="400 J/m^3/K^2", lattice_heat_capacity="3e6 J/m^3/K",
    ...     coupling="1e18 W/m^3/K", conductivity="100 W/m/K",
    ... )
    >>> pulse.electrons("0.4 ps") > 4 * pulse.lattice("0.4 ps")
    True
    """

    def __init__(
        self,
        *,
        fluence: str,
        pulse_width: str,
        penetration_depth: str,
        electron_heat_capacity: str,
        lattice_heat_capacity: str,
        coupling: str,
        conductivity: str,
        temperature: str = "300 K",
        delay: str | None = None,
        thickness: str = "1000 nm",
        debye_temperature: str | None = None,
    ) -> None:
        width = _constant("pulse_width", pulse_width, "100 fs", "hbar/eV")
        self._constants = (
            _constant("fluence", fluence, "60 J/m^2", "eV/angstrom^2", True),
            width,
            3 * width if delay is None else _constant("delay", delay, "1 ps", "hbar/eV", True),
            _constant("penetration_depth", penetration_depth, "15 nm", "angstrom"),
            _constant("thickness", thickness, "1000 nm", "angstrom"),
            _constant(
                "electron_heat_capacity", electron_heat_capacity, "400 J/m^3/K^2", "1/eV/angstrom^3"
            ),
            _constant(
                "lattice_heat_capacity", lattice_heat_capacity, "3e6 J/m^3/K", "1/angstrom^3"
            ),
            _constant("coupling", coupling, "1e18 W/m^3/K", "eV/hbar/angstrom^3", True),
            _constant("conductivity", conductivity, "100 W/m/K", "eV/hbar/angstrom", True),
            _constant("temperature", temperature, "300 K", "eV"),
            _constant("debye_temperature", debye_temperature or 0, "400 K", "eV", True),
        )
        with single_threaded():
            self._electrons, self._lattice = _solve(*self._constants)

    def _essence(self) -> Any:
        return self._constants

    def electrons(self, t: Any) -> Any:
        """k_BT of the electrons at the surface, in eV, at times in ħ/eV or with a unit."""
        return _at(self._electrons, t)

    def lattice(self, t: Any) -> Any:
        """The same for the lattice."""
        return _at(self._lattice, t)


def _at(curve: PchipInterpolator, t: Any) -> Any:
    values = curve(np.clip(to_internal(t, "time", name="t"), *curve.x[[0, -1]]))
    return values if values.ndim else float(values)


def _solve(
    fluence: float,
    width: float,
    delay: float,
    depth: float,
    thickness: float,
    gamma: float,
    capacity: float,
    coupling: float,
    conductivity: float,
    kT: float,
    debye: float,
) -> tuple[PchipInterpolator, PchipInterpolator]:
    """Finite volumes in depth. The unknowns are logarithms, which keeps temperatures positive."""
    count = max(4, int(np.log1p((_GROWTH - 1) * thickness / (_FINEST * depth)) / np.log(_GROWTH)))
    faces = _GROWTH ** np.arange(count + 1.0) - 1
    faces *= thickness / faces[-1]
    layers, centres = np.diff(faces), (faces[1:] + faces[:-1]) / 2
    absorbed = fluence * np.diff(np.exp(-faces / depth)) / np.expm1(-thickness / depth) / layers
    sigma, share = width / np.sqrt(8 * np.log(2)), _debye(debye)

    def change(t: float, logarithms: Array) -> Array:
        bounded = np.where(np.abs(logarithms.real) < 15, logarithms, 15 * np.sign(logarithms.real))
        electrons, lattice = kT * np.exp(bounded.reshape(2, -1))
        flux = (
            conductivity * np.diff(electrons**2) / (lattice[1:] + lattice[:-1]) / np.diff(centres)
        )
        pulse = np.exp(-0.5 * ((t - delay) / sigma) ** 2) / (np.sqrt(2 * np.pi) * sigma)
        exchange = coupling * (electrons - lattice)
        gain = pulse * absorbed - exchange + np.diff(flux, prepend=0, append=0) / layers
        lattice_capacity = capacity * share(lattice.real)
        return np.r_[gain / (gamma * electrons**2), exchange / (lattice_capacity * lattice)]

    band = diags_array([1.0, 1.0, 1.0], offsets=[-1, 0, 1], shape=(count, count))
    rows, columns = kron(np.ones((2, 2)), band).nonzero()
    groups = np.r_[np.arange(count) % 3, 3 + np.arange(count) % 3]

    def jacobian(t: float, logarithms: FloatArray) -> csc_array:
        """By complex steps. Differences would lose the slow cooling beside the fast exchange."""
        slopes = [change(t, logarithms + 1e-20j * (groups == k)).imag for k in range(6)]
        return csc_array((1e20 * np.array(slopes)[groups[columns], rows], (rows, columns)))

    start = delay - 4 * width
    times = (
        start + width * np.r_[np.arange(0, 8, 0.02), np.geomspace(8, max(_END / width, 9), 2000)]
    )
    solution = solve_ivp(
        change,
        (start, times[-1]),
        np.zeros(2 * count),
        "BDF",
        times,
        # A first step this short is followed by ones that cannot jump over the pulse.
        first_step=width / 100,
        jac=jacobian,
        rtol=1e-6,
        atol=1e-8,
    )
    if not solution.success:
        raise InputError(f"The two-temperature model cannot be solved: {solution.message}")
    # Without conduction the surface is hotter than the middle of the first layer.
    first, second = np.moveaxis(kT * np.exp(solution.y.reshape(2, count, -1)[:, :2]), 1, 0)
    surface = first + (first - second) * centres[0] / (centres[1] - centres[0])
    return PchipInterpolator(times, surface[0]), PchipInterpolator(times, surface[1])

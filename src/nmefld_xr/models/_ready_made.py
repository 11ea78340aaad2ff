"""Ready-made models. Every parameter takes a number, a string with a unit, or a list to sweep."""

import math
from typing import Any

import numpy as np

from nmefld_xr import units
from nmefld_xr.errors import InputError
from nmefld_xr.models._model import Lead, Model
from nmefld_xr.models.entries import harmonic, morse

#: Each parameter's label, and whether it must be positive.
_PARAMETERS = {
    "delta": ("half splitting Δ", False),
    "epsilon": ("level ε", False),
    "phi": ("bias Φ", False),
    "frequency": ("frequency Ω", True),
    "second_frequency": ("frequency Ω₂", True),
    "kT": ("temperature k_BT", True),
    "gamma": ("level width Γ", True),
    "coupling": ("coupling λ", False),
    "second_coupling": ("coupling λ₂", False),
    "hopping": ("hopping t at rest", False),
    "mixing": ("coupling between the modes", False),
    "angle": ("rotation of the coordinates", False),
    "bandwidth": ("band half width W", True),
    "cutoff": ("cutoff of the wide band", True),
    "interaction": ("interaction U", False),
    "mass": ("mass", True),
    "zero_point": ("zero-point energy taken off U₀", False),
}


def _build(kind: str, parameters: dict[str, Any], length_unit: str = "1", **entries: Any) -> Model:
    """Check and label the parameters of a ready-made model, and build it."""
    values, attrs = {}, {}
    for name, given in parameters.items():
        label, positive = _PARAMETERS[name]
        quantity = "mass" if name == "mass" else "energy"
        if name == "angle" and np.asarray(given).dtype.kind not in "iuf":
            raise InputError(f"angle must be a number of radians, not {given!r}.")
        value = np.asarray(units.to_internal(given, quantity, name=name, length_unit=length_unit))
        if name == "mass":
            units.check_bare_mass(given)
        if positive and (value <= 0).any():
            raise InputError(f"{name} must be positive, not {value.min():g}.")
        if name != "bandwidth" and np.isinf(value).any():
            raise InputError(f"{name} must be finite.")
        unit = "radian" if name == "angle" else units.internal_unit(quantity, length_unit)
        values[name], attrs[name] = value, {"units": unit, "long_name": label}
    model = Model(parameters=values, length_unit=length_unit, **entries)
    model._kind = kind
    for name, variable in model._parameters.items():
        variable.attrs = attrs[name]
    return model


def _junction(left: Any, right: Any) -> dict[str, Lead]:
    """Two leads with the bias applied symmetrically."""
    return {
        "left": Lead(left, mu="phi / 2", kT="kT", bandwidth="bandwidth"),
        "right": Lead(right, mu="-phi / 2", kT="kT", bandwidth="bandwidth"),
    }


def donor_acceptor(
    *,
    delta: Any = 0.1,
    phi: Any = 0.0,
    frequency: Any = 0.03,
    kT: Any = 0.02585,
    gamma: Any = 0.1,
    coupling: Any = 0.01,
    bandwidth: Any = 10.0,
    interaction: Any = 0.0,
) -> Model:
    """The junction of Rudge, Preston, Kosov and Thoss: two sites whose hopping a vibration drives.

    h = [[Δ, √2 λ x], [√2 λ x, −Δ]], plus U n₁ n₂, in the potential Ω x²/2 with mass 1/Ω. The first
    site couples to the lead ``left`` at μ = Φ/2, and the second to ``right`` at −Φ/2.

    Parameters
    ----------
    delta, phi, frequency, kT, gamma, coupling, bandwidth, interaction
        Δ, Φ, Ω, k_BT, Γ (for each lead), λ, the Lorentzian half width W (inf for a wide band) and
        U. Each is a number in eV, a string with a unit, or a list of those to sweep.

    Examples
    --------
    >>> import nmefld_xr as nx
    >>> model = nx.donor_acceptor(delta=[-0.1, 0.1], phi="0.4 V", kT="300 K")
    >>> model.modes
    ('x',)
    """
    parameters = dict(locals())
    hopping = "sqrt(2) * coupling * x"
    return _build(
        "donor-acceptor",
        parameters,
        hamiltonian=[["delta", hopping], [hopping, "-delta"]],
        interaction="interaction",
        potential=harmonic("frequency"),
        leads=_junction(["gamma", 0], [0, "gamma"]),
    )


def anderson_holstein(
    *,
    epsilon: Any = 0.1,
    phi: Any = 0.0,
    frequency: Any = 0.03,
    kT: Any = 0.02585,
    gamma: Any = 0.1,
    coupling: Any = 0.01,
    bandwidth: Any = 10.0,
    interaction: Any = 0.0,
    spin: bool = False,
) -> Model:
    """One level ε + √2 λ x between two leads at μ = ±Φ/2, in the potential Ω x²/2 with mass 1/Ω.

    Parameters
    ----------
    epsilon, phi, frequency, kT, gamma, coupling, bandwidth, interaction
        ε, Φ, Ω, k_BT, Γ (for each lead), λ, the Lorentzian half width W (inf for a wide band) and
        U. Each is a number in eV, a string with a unit, or a list of those to sweep.
    spin
        Whether the level holds two spins. They are the two sites, and interact through U n↑ n↓.

    Examples
    --------
    >>> import nmefld_xr as nx
    >>> model = nx.anderson_holstein(epsilon=-0.1, interaction=0.2, spin=True)
    """
    parameters = {name: value for name, value in locals().items() if name != "spin"}
    if not isinstance(spin, bool):
        raise InputError(f"spin must be True or False, not {spin!r}.")
    if not spin and np.any(units.to_internal(interaction, "energy", name="interaction")):
        raise InputError("interaction acts between the two spins, so it needs spin=True.")
    level, widths = "epsilon + sqrt(2) * coupling * x", ["gamma"] * (1 + spin)
    return _build(
        "anderson-holstein",
        parameters,
        hamiltonian=[[level, 0], [0, level]] if spin else level,
        interaction="interaction",
        potential=harmonic("frequency"),
        leads=_junction(widths, widths),
    )


def erpenbeck_thoss(
    *,
    gamma: Any = 0.2,
    kT: Any = 0.025852,
    phi: Any = 0.0,
    mass: Any = "1 u",
    bandwidth: Any = math.inf,
    cutoff: Any = 50.0,
    zero_point: Any = None,
) -> Model:
    """A bond, in Å, that one electron makes repulsive: J. Chem. Phys. 158, 064101 (2023).

    The potential is U₀, and the level is U₁ − U₀. The grid is open and runs from 1.25 to 5 Å::

        U₀ = 3.52 (exp(−1.7361 (x − 1.78)) − 1)² − zero_point
        U₁ = 4.52 exp(−2 · 1.379 (x − 1.78)) − 0.79 exp(−1.379 (x − 1.78)) − 1.5
        Γ(x) = gamma · (0.475 (1 − tanh((x − 3.5) / 0.5)) + 0.05)²

    Two leads at μ = ±Φ/2 share Γ equally. Without a bias they act as one metal surface.

    Parameters
    ----------
    gamma, kT, phi, mass, bandwidth, cutoff
        The total width, k_BT, the bias, the mass, and the band as in `Lead`. Each is a number in
        eV (ħ²/eV Å² for the mass), a string with a unit, or a list of those to sweep.
    zero_point
        The energy by which U₀ is lowered, so that its vibrational ground state lies at 0. It
        raises the level by as much. Left out, it is 0.1473363 eV, that of 1 u, whatever the mass.
        The paper takes that of the mass in use, which is 0.0457 eV at 10.54 u. ``"mass"`` does so
        for every mass of a sweep.

    Examples
    --------
    >>> import nmefld_xr as nx
    >>> model = nx.erpenbeck_thoss(gamma=[0.2, 0.8], kT="300 K", mass="10.54 u")
    >>> as_published = nx.erpenbeck_thoss(gamma=0.02, mass="10.54 u", zero_point="mass")
    """
    parameters, shift = dict(locals()), "zero_point"
    if zero_point is None or (isinstance(zero_point, str) and zero_point == "mass"):
        del parameters["zero_point"]
        morse_level = "(1.7361 * sqrt(1.76 / mass) - 1.7361**2 / (8 * mass))"  # Ω/2 − Ω²/16D
        shift = "0.1473363" if zero_point is None else morse_level
    neutral = f"(3.52 * expm1(-1.7361 * (x - 1.78))**2 - {shift})"
    charged = "4.52 * exp(-2 * 1.379 * (x - 1.78)) - 0.79 * exp(-1.379 * (x - 1.78)) - 1.5"
    width = "gamma / 2 * (0.475 * (1 - tanh((x - 3.5) / 0.5)) + 0.05)**2"
    band = {"kT": "kT", "bandwidth": "bandwidth", "cutoff": "cutoff"}
    return _build(
        "erpenbeck-thoss",
        parameters,
        "angstrom",
        hamiltonian=f"{charged} - {neutral}",
        potential=neutral,
        mass="mass",
        leads={
            "left": Lead(width, mu="phi / 2", **band),
            "right": Lead(width, mu="-phi / 2", **band),
        },
        limits=(1.25, 5.0),
        boundary="open",
    )


def no_au111(*, gamma: Any = 1.5, kT: Any = 0.025852, cutoff: Any = 50.0) -> Model:
    """NO on Au(111), with bond length r and height z in Å: J. Phys. Chem. C 127, 15257 (2023).

    The potential is U₀, and the level U₁ − U₀ couples to one wide band. The masses are the reduced
    and the total mass of NO. With M(y; D, a) = D (exp(−2ay) − 2 exp(−ay))::

        U₀ = M(r − 1.151; 6.61, 2.7968) + 27.211386 exp(−1.95353294 (z + 0.26876385)) + 6.57133696
        U₁ = M(r − 1.29500982; 4.15279229, 2.51943139)
             + M(z − 1.23503124; 2.41709673, 1.00150308) + 8.95874976
        Γ(z) = gamma · (1 − tanh(z / 10))²

    The grid covers r from 0.875 to 2 Å, and z, which is open, from 0.5 to 6 Å.

    Parameters
    ----------
    gamma, kT, cutoff
        The width at z = 0, k_BT, and the cutoff as in `Lead`. Each is a number in eV, a string
        with a unit, or a list of those to sweep.

    Examples
    --------
    >>> import nmefld_xr as nx
    >>> nx.no_au111().modes
    ('r', 'z')
    """
    parameters = dict(locals())

    def well(y: str, depth: float, steepness: float) -> str:
        return f"{depth} * (expm1(-{steepness} * ({y}))**2 - 1)"

    wall = "27.211386 * exp(-1.95353294 * (z + 0.26876385)) + 6.57133696"
    neutral = f"{well('r - 1.151', 6.61, 2.7968)} + {wall}"
    charged = (
        f"{well('r - 1.29500982', 4.15279229, 2.51943139)} + "
        f"{well('z - 1.23503124', 2.41709673, 1.00150308)} + 8.95874976"
    )
    nitrogen, oxygen = 14.007, 15.999
    return _build(
        "no-au111",
        parameters,
        "angstrom",
        modes=("r", "z"),
        hamiltonian=f"{charged} - ({neutral})",
        potential=[morse(6.61, 2.7968, centre=1.151, mode="r"), f"{wall} - 6.61"],
        mass={"r": f"{nitrogen * oxygen / (nitrogen + oxygen)} u", "z": f"{nitrogen + oxygen} u"},
        leads=Lead("gamma * (1 - tanh(z / 10))**2", kT="kT", cutoff="cutoff"),
        limits={"r": (0.875, 2.0), "z": (0.5, 6.0)},
        boundary={"r": "closed", "z": "open"},
    )


def two_mode_junction(
    *,
    delta: Any = 0.1,
    phi: Any = 0.0,
    frequency: Any = 0.03,
    second_frequency: Any = 0.04,
    kT: Any = 0.02585,
    gamma: Any = 0.1,
    coupling: Any = 0.01,
    second_coupling: Any = 0.01,
    hopping: Any = 0.0,
    mixing: Any = 0.0,
    angle: Any = 0.0,
    bandwidth: Any = 10.0,
    interaction: Any = 0.0,
) -> Model:
    """The `donor_acceptor` junction with a second vibration, which moves the two levels apart.

    The modes are ``x`` and ``y``, both with mass 1/Ω. With q₁ = x cos θ + y sin θ and
    q₂ = y cos θ − x sin θ::

        h = [[Δ + √2 λ₂ q₂, t + √2 λ q₁], [t + √2 λ q₁, −Δ − √2 λ₂ q₂]]
        potential = (Ω² q₁² + Ω₂² q₂²) / 2Ω + mixing · q₁ q₂

    With λ₂ = t = 0, q₁ is the mode of `donor_acceptor` and q₂ is free of the electrons. With t ≠ 0
    a bias gives the adiabatic force a curl at the minimum, and modes of nearly equal frequency can
    run away.

    Parameters
    ----------
    delta, phi, frequency, kT, gamma, coupling, bandwidth, interaction
        As in `donor_acceptor`.
    second_frequency, second_coupling, hopping, mixing
        Ω₂, λ₂, t and the bilinear coupling between the modes.
    angle
        θ in radians. It rotates the coordinates, and changes no physics.

    Examples
    --------
    >>> import nmefld_xr as nx
    >>> nx.two_mode_junction(phi=0.2, second_frequency="35 meV").modes
    ('x', 'y')
    """
    parameters = dict(locals())
    first, second = "(x * cos(angle) + y * sin(angle))", "(y * cos(angle) - x * sin(angle))"
    across = f"hopping + sqrt(2) * coupling * {first}"
    level = f"(delta + sqrt(2) * second_coupling * {second})"
    return _build(
        "two-mode-junction",
        parameters,
        modes=("x", "y"),
        hamiltonian=[[level, across], [across, f"-{level}"]],
        interaction="interaction",
        potential=[
            f"((frequency * {first})**2 + (second_frequency * {second})**2) / (2 * frequency)",
            f"mixing * {first} * {second}",
        ],
        mass="1 / frequency",
        leads=_junction(["gamma", 0], [0, "gamma"]),
    )

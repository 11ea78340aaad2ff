"""`decompose`: friction and noise as sums of exponentials, with labels and laziness."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from nmefld_xr.core import Point, map_points, repeatable
from nmefld_xr.embedding.common import (
    REACH_INPUTS,
    check_poles,
    check_tolerance,
    reconciled,
    spectral_inputs,
)
from nmefld_xr.embedding.fit import _point
from nmefld_xr.embedding.fit._least_squares import SCHEMES
from nmefld_xr.embedding.fit._settings import Settings
from nmefld_xr.errors import InputError, check_choice, check_memory
from nmefld_xr.schema import Array, Layout, carried, require
from nmefld_xr.units import to_internal

Energy = float | str

_SCALES = ["mode_mass", "mode_frequency", "equilibrium_position", "thermal_energy"]
_MEMORY = ["memory_drift", "memory_input", "memory_output", "memory_parity"]
_FEWEST_FREQUENCIES = 6


def _width(name: str, value: Energy | None) -> float | None:
    if value is None:
        return None
    width = np.asarray(to_internal(value, "energy", name=name))
    if width.ndim or not 0 < width < np.inf:
        raise InputError(f"{name} must be one positive energy, not {value!r}.")
    return float(width)


def _band(value: Energy | Sequence[Energy] | None, omega: Array) -> tuple[float, float] | None:
    if len(omega) < _FEWEST_FREQUENCIES or omega[0] < 0:
        raise InputError(
            f"A decomposition needs at least {_FEWEST_FREQUENCIES} frequencies omega, none of them "
            f"negative, and the forces have {len(omega)} from {omega[0]:g} up. "
            "For friction without memory, use markovian."
        )
    if value is None:
        return None
    ends = np.asarray(to_internal(value, "energy", name="band"))
    ends = np.append(0.0, ends) if ends.ndim == 0 else ends
    if ends.shape != (2,) or not 0 <= ends[0] < ends[1]:
        raise InputError(f"band must be a positive energy, or (low, high), not {value!r}.")
    if np.sum((omega >= ends[0]) & (omega <= ends[1])) < _FEWEST_FREQUENCIES:
        raise InputError(
            f"band={value!r} holds fewer than {_FEWEST_FREQUENCIES} of the forces' frequencies, "
            f"which run from {omega[0]:g} to {omega[-1]:g} eV."
        )
    return float(ends[0]), float(ends[1])


def _settings(forces: xr.Dataset, kind: str, tolerance: float | None, band: Any = None) -> Settings:
    require(forces, _SCALES, "forces from electronic_forces or read_forces")
    boundaries = Layout.of(forces).boundaries(forces)
    band = _band(band, forces["omega"].values)
    return Settings(kind, check_tolerance(tolerance), None, boundaries, band=band)


def _default_noise(forces: xr.Dataset, separate: bool) -> str:
    layout, source = Layout.of(forces), forces.attrs.get("forces_noise")
    if source == "classical" and not separate:
        return "classical"
    # The tails of positive lines overheat slow motion, which only an oscillator does not have.
    oscillator = len(layout.modes) == 1 and layout.length_unit == "1"
    return "ou" if oscillator and source not in ("classical", "quantum") else "filter"


def _stage(
    kernel: Callable[[Settings, Point], dict[str, Array]],
    settings: Settings,
    forces: xr.Dataset,
    inputs: list[str],
    fitted: Sequence[str],
    also: Sequence[str] = (),
) -> dict[str, xr.Variable]:
    """The lazy variables of one fit, with the errors of what it `fitted`."""
    scheme, modes = SCHEMES[settings.kind], len(settings.boundaries)
    # A fit holds about a dozen complex copies of one sweep point's spectra.
    nodes = math.prod(forces.sizes[mode] for mode in Layout.of(forces).modes)
    needed = 200.0 * nodes * modes**2 * max(forces.sizes["omega"], 200 * (settings.kind == "ou"))
    if needed > 2**30:
        advice = "Use fewer positions or frequencies, or on_the_fly, which needs no grid."
        check_memory(needed, f"The decomposition on {nodes} positions", advice)
    errors = [f"{what}_{name}" for what in fitted for name in ("error", "vibration_error")]
    sizes = dict.fromkeys(("pole", "noise_pole"), settings.size)
    sizes |= dict.fromkeys(("state", "state_other"), 2 * modes * settings.size)
    return map_points(
        partial(kernel, settings),
        forces,
        [*inputs, *_SCALES, *(name for name in REACH_INPUTS if name in forces)],
        [*also, scheme.weight, scheme.rate, *errors],
        name=f"decompose-{settings.kind}",
        sizes=sizes,
        dtypes={"noise_weight": "float64"} if modes == 1 else None,
    )


def noise_embedding(
    forces: xr.Dataset,
    *,
    noise: str = "filter",
    tolerance: float | None = None,
    noise_poles: int | None = None,
) -> xr.Dataset:
    """The noise of `decompose` alone, to which another scheme adds its friction."""
    kind = check_choice("noise", noise, ("ou", "filter"))
    inputs = spectral_inputs(forces, ["noise_spectrum"])
    settings = _settings(forces, kind, tolerance)
    settings = replace(settings, poles=check_poles("noise_poles", noise_poles), for_motion=True)
    attrs = {"embedding_noise": kind, "embedding_noise_tolerance": settings.tolerance}
    if settings.poles:
        attrs["embedding_noise_poles"] = settings.poles
    variables = _stage(_point.noise_poles, settings, forces, inputs, ["noise"])
    return carried(forces, ["truncation_error"]).assign(variables).assign_attrs(attrs)


@repeatable()
def decompose(
    forces: xr.Dataset,
    *,
    tolerance: float | None = None,
    friction_poles: int | None = None,
    noise_poles: int | None = None,
    noise: str | None = None,
    friction_rates: str | None = None,
    band: Energy | Sequence[Energy] | None = None,
    smoothing: Energy | None = None,
    window: Energy | None = None,
) -> xr.Dataset:
    """Decompose the friction and the noise into exponentials at every position.

    ::

        γ(x, t) = Re Σ_k a_k(x) exp(−b_k(x) t)        D(x, t) = Re Σ_k c_k(x) exp(−d_k t)

    All rates have positive real parts, and the noise is semidefinite by construction. The fits are
    made in frequency, with most weight near the vibrations Ω, and are checked on and between the
    grid points. One that misses its tolerance where trajectories are expected issues a
    `ConvergenceWarning` when it is computed.

    Parameters
    ----------
    forces
        From `electronic_forces` or `read_forces`.
    tolerance
        The error of each spectrum relative to its peak over x and ω, by default 0.02. Half of it
        is the relative error allowed at Ω. It chooses the numbers of poles that are left out.
    friction_poles, noise_poles
        Fixed numbers of complex terms.
    noise
        ``"ou"``: the Ornstein-Uhlenbeck processes above, with c ≥ 0. It is the default for one
        dimensionless mode. ``"filter"``: one white noise a mode through a causal filter, which
        needs far fewer poles and also fits low temperatures and frequencies. It is the default
        otherwise, and for noise that `read_forces` made from a temperature. ``"classical"``: a
        filter and a friction made from it, which sample exp(−E/k_BT) exactly. It is the default
        for forces that were read with classical noise.
    friction_rates
        ``"local"`` rates b(x) vary smoothly with x, and are the default for one mode. ``"shared"``
        rates are the same everywhere, and are the default for several.
    band
        The frequencies to fit, as an upper end or as (low, high). Errors count only within it.
    smoothing
        The standard deviation of a Gaussian with which the spectra are convolved first.
    window
        A frequency above which the spectra are rolled off, for data that end before they decay.

    Returns
    -------
    xarray.Dataset
        A lazy embedding for `propagate`, with the weights, the rates and the errors of the fits.
        Poles that the tolerance does not need have zero weight.

    Examples
    --------
    >>> import nmefld_xr as nx
    >>> forces = nx.electronic_forces(nx.donor_acceptor(delta=0.1, phi=0.4))
    >>> poles = nx.decompose(forces, friction_poles=6)
    >>> poles.friction_rate.dims, bool(poles.friction_error.max() < 0.02)
    (('x', 'pole'), True)
    """
    forces = reconciled(forces)
    inputs = spectral_inputs(forces, ["friction_spectrum", "noise_spectrum"])
    single = len(Layout.of(forces).modes) == 1
    counts = check_poles("friction_poles", friction_poles), check_poles("noise_poles", noise_poles)
    separate = friction_rates == "local" or (None not in counts and counts[0] != counts[1])
    noise = _default_noise(forces, separate) if noise is None else noise
    check_choice("noise", noise, ("ou", "filter", "classical"))
    if friction_rates is None:
        friction_rates = "local" if single and noise != "classical" else "shared"
    local = check_choice("friction_rates", friction_rates, ("local", "shared")) == "local"
    common = replace(
        _settings(forces, "friction", tolerance, band),
        smoothing=_width("smoothing", smoothing),
        window=_width("window", window),
    )

    if noise == "classical":
        if separate:
            raise InputError(
                "With noise='classical' the friction and the noise share their poles at all "
                "positions. Give one number of poles, and leave out friction_rates."
            )
        settings = replace(common, kind="filter", poles=counts[0] or counts[1])
        fitted = ["friction", "noise"]
        variables = _stage(_point.classical_poles, settings, forces, inputs, fitted, _MEMORY)
    else:
        settings = replace(common, poles=counts[0], local=local)
        variables = _stage(_point.friction_poles, settings, forces, inputs, ["friction"])
        settings = replace(common, kind=noise, poles=counts[1])
        variables |= _stage(_point.noise_poles, settings, forces, inputs, ["noise"])

    recorded = {
        "method": "non-markovian",
        "tolerance": common.tolerance,
        "friction_poles": counts[0],
        "noise_poles": counts[1],
        "noise": noise,
        "friction_rates": friction_rates,
        "band_low": common.band and common.band[0],
        "band_high": common.band and common.band[1],
        "smoothing": common.smoothing,
        "window": common.window,
    }
    attrs = {f"embedding_{name}": value for name, value in recorded.items() if value is not None}
    return (
        carried(forces, ["truncation_error"])
        .assign(variables)
        .assign_attrs(attrs, stage="embedding")
    )

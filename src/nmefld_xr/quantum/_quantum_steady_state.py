"""The fully quantum steady state of a model, as a lazy dataset."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from nmefld_xr.core import Point, point_objects, unpack
from nmefld_xr.electronic.heom import check_settings
from nmefld_xr.errors import InputError, check_count, warn
from nmefld_xr.models import Model, check_model, curvature, lowest_point
from nmefld_xr.quantum._basis import Oscillator
from nmefld_xr.quantum._converge import Problem, Settings
from nmefld_xr.schema import QUANTUM, Layout

_OBSERVABLES = ("excitation", "excitation_error", "population", "current")
_NOISE = ("total_noise", "total_noise_error", "fano_factor", "fano_factor_error")
#: The noise is a higher moment, and is held to this many times the tolerance.
_LOOSER = 3


def _problem(
    model: Model, parameters: dict[str, Any], settings: Settings, noise: bool = False
) -> Problem:
    system = model._at(parameters)
    centre = lowest_point(system.potential, model._limits)
    stiffness, mass = curvature(system.potential, centre[None]).item(), system.mass.item()
    slope = system.potential.gradient(centre[None]).item()
    frequency = np.sqrt(max(stiffness, 0.0) / mass)
    if not frequency > 0 or slope**2 > 1e-6 * stiffness * frequency:
        raise InputError("quantum_steady_state needs a potential with a well, and this has none.")
    # Rounding removes the noise of the finite differences.
    oscillator = Oscillator(centre.item(), float(f"{frequency:.8g}"), mass, model._limits[0])
    if not oscillator.holds(settings.basis or 12, 1.0):
        raise InputError(
            f"The lowest {settings.basis or 12} levels of the vibration reach beyond the model's "
            f"limits {oscillator.limits}. Widen the limits, or reduce basis."
        )
    return Problem(system, oscillator, settings, noise)


def _kernel(model: Model, settings: Settings, point: Point) -> dict[str, Any]:
    result = _problem(model, point.parameters, settings).solve()
    state, error, usable = result.state, result.error, result.usable
    converged = usable and error < settings.tolerance
    if not state.solved:
        warn(
            f"The quantum steady state{point.where} is NaN: its equations could not be solved. "
            "The vibration may couple too weakly to the electrons, or a site to the leads."
        )
    elif not usable:
        warn(
            f"The quantum steady state{point.where} is NaN: the basis is too small for the "
            f"excitation, with an error of {result.basis_error:.2g} at basis={result.basis}. Raise "
            "basis or widen the model's limits, unless the vibration runs away or dissociates."
        )
    elif not converged:
        warn(
            f"The quantum steady state{point.where} misses the tolerance {settings.tolerance:g}. "
            f"The error is about {result.basis_error:.2g} from basis={result.basis}, "
            f"{result.tier_error:.2g} from tier={result.tier} and {result.pole_error:.2g} from "
            f"poles={result.poles}. Raise the one with the largest error."
        )
    valid = 1.0 if usable else np.nan
    return {
        "excitation": [valid * state.excitation],
        "excitation_error": [valid * error * abs(state.excitation)],
        "population": valid * state.population,
        "current": valid * state.current,
        "converged": converged,
        "basis_size": result.basis,
        "basis_levels": result.basis * result.stretch,
        "basis_error": result.basis_error,
        "hierarchy_tier": result.tier,
        "tier_error": result.tier_error,
        "fermi_poles": result.poles,
        "pole_error": result.pole_error,
        "result": result,
    }


def _noise(model: Model, settings: Settings, point: Point) -> dict[str, Any]:
    """Go on from the truncation that served the means, until the noise has converged too."""
    mean = point["means"].item()["result"]
    if not mean.usable:
        return dict.fromkeys(_NOISE, np.nan * mean.state.current)
    settings = replace(settings, tolerance=_LOOSER * settings.tolerance)
    problem = _problem(model, point.parameters, settings, noise=True)
    result = problem.refine(mean.basis, mean.stretch, mean.tier, mean.poles, mean.pilot)
    if not result.error < settings.tolerance and mean.error < settings.tolerance / _LOOSER:
        warn(
            f"The quantum current noise{point.where} is only good to {result.error:.2g}: "
            f"{result.basis_error:.2g} from basis={result.basis}, {result.tier_error:.2g} from "
            f"tier={result.tier} and {result.pole_error:.2g} from poles={result.poles}. Raise the "
            "one with the largest error."
        )
    noise = result.state.noise * (1.0 if result.usable else np.nan)
    leads = model._at(point.parameters).leads
    driven = len({(lead.mu, lead.kT) for lead in leads}) > 1
    with np.errstate(divide="ignore", invalid="ignore"):
        fano = noise / np.abs(result.state.current) * (1.0 if driven else np.nan)
    return dict(zip(_NOISE, (noise, result.error * noise, fano, result.error * fano), strict=True))


def quantum_steady_state(
    model: Model,
    *,
    tolerance: float = 0.01,
    basis: int | None = None,
    tier: int | None = None,
    poles: int | None = None,
) -> xr.Dataset:
    """The steady state with a quantised vibration, from the hierarchical equations of motion.

    This is the benchmark for Langevin dynamics: nothing is assumed about the speed of the
    vibration or its coupling. The excitation is N_vib = ⟨p²/2m + U(x) − U_min⟩ / Ω, so it includes
    the zero-point ½. The model must have one mode, in a well. A point of a two-site junction takes
    seconds, and the cost grows steeply with the number of sites.

    Parameters
    ----------
    model
        The molecule and its leads, with or without interactions.
    tolerance
        For the relative error of the excitation and the currents, and the absolute error of the
        populations. It chooses whichever of the next three are left out.
    basis
        The number of vibrational basis states. They adapt to the excitation, so that 20 of them
        cover hundreds of levels. Even numbers can use a parity symmetry.
    tier, poles
        The depth of the hierarchy, and the number of poles of each lead's Fermi function.

    Returns
    -------
    xarray.Dataset
        Lazy ``excitation``, ``excitation_error``, ``population(site)`` and ``current(lead)``.
        ``basis_error``, ``tier_error`` and ``pole_error`` are the changes measured around
        ``basis_size``, ``hierarchy_tier`` and ``fermi_poles``. If their sum exceeds the tolerance,
        ``converged`` is false and there is a warning. A basis that is far too small gives NaN.

        ``total_noise`` is the two-sided noise of each lead's current at zero frequency, and
        ``fano_factor`` is that over |I|, or NaN in equilibrium. They have a truncation of their
        own, for three times the tolerance, and an ``_error``. They take as long again as all the
        rest, so select what you need before computing.

    Examples
    --------
    >>> import nmefld_xr as nx
    >>> result = nx.quantum_steady_state(nx.donor_acceptor(phi=0.0), tolerance=0.05).compute()
    >>> round(float(result.excitation), 1), bool(result.converged)
    (1.0, True)
    """
    model = check_model(model)
    if len(model.modes) > 1:
        raise InputError(f"quantum_steady_state takes one mode, and the model has {model.modes}.")
    if tolerance is None:
        raise InputError("tolerance must be a number between 0 and 1, not None.")
    check_settings(tolerance, tier, poles)
    basis = None if basis is None else check_count("basis", basis, 4)
    settings = Settings(float(tolerance), basis, tier and int(tier), poles and int(poles))
    for parameters in model._points():
        _problem(model, parameters, settings)

    dataset = model._dataset()
    results = point_objects(partial(_kernel, model, settings), dataset, (), name="quantum")
    # Without modes the layout has no grid, and the current and population lose theirs.
    layout = replace(Layout.of(dataset), modes=())
    chunks = {dim: (dataset.sizes[dim],) for dim in ("lead", "site")}
    for name in (*_OBSERVABLES, *QUANTUM):
        dataset[name] = unpack(results, name, layout, chunks)
    means = dataset.assign(means=(tuple(layout.sweep), results))
    noises = point_objects(partial(_noise, model, settings), means, ["means"], name="quantum-noise")
    for name in _NOISE:
        dataset[name] = unpack(noises, name, layout, chunks)
        if name.endswith("_error"):
            label = dataset[name.removesuffix("_error")].attrs["long_name"]
            dataset[name].attrs["long_name"] = f"estimated truncation error of the {label}"
    dataset["excitation_error"].attrs["long_name"] = "estimated truncation error of N_vib"
    chosen = {f"quantum_{name}": value or "auto" for name, value in vars(settings).items()}
    return dataset.assign_attrs(stage="quantum", **chosen)

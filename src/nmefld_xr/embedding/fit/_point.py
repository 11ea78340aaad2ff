"""The decomposition of one sweep point: from its spectra to the variables of an embedding."""

from dataclasses import replace

import numpy as np

from nmefld_xr.core import Point, adjoint
from nmefld_xr.embedding.common import REACH_INPUTS, Reach, checked_noise, place, spectrum
from nmefld_xr.embedding.fit._classical import thermal_embedding
from nmefld_xr.embedding.fit._conditioning import (
    balanced,
    quantum_factor,
    smoothed,
    windowed,
    without_spike,
)
from nmefld_xr.embedding.fit._fit import Fit, Fitter
from nmefld_xr.embedding.fit._least_squares import SCHEMES
from nmefld_xr.embedding.fit._settings import NEAR, Settings
from nmefld_xr.embedding.fit._target import Target, size
from nmefld_xr.embedding.fit._within import Within
from nmefld_xr.errors import InputError, warn
from nmefld_xr.schema import Array


def _nodes(point: Point, values: Array) -> Array:
    return values.reshape(-1, *values.shape[len(point.grid) :])


def _conditioned(settings: Settings, point: Point, values: Array, thermal: Array | float) -> Array:
    """The spectra that are fitted. The factor `thermal` is kept out of the smoothing."""
    if settings.smoothing is not None:
        values = thermal * smoothed(point["omega"], values / thermal, settings.smoothing)
    return values if settings.window is None else windowed(point["omega"], values, settings.window)


def _whole(settings: Settings, point: Point, target: Target) -> tuple[Fitter, Fit]:
    """The fit that treats all positions alike."""
    fitter = Fitter(settings.kind, target, settings.tolerance, point.grid, settings.boundaries)
    fit, omega = fitter.fit(settings.poles, settings.local), target.omega
    edge = NEAR * max(target.vibrations, default=np.inf)
    if settings.free and (fit.node_error or 0) > settings.tolerance and omega[5] < edge < omega[-1]:
        # Not all frequencies can be fitted, so the poles go to those that the nuclei feel.
        low = Target.of(omega, target.values, target.vibrations, (0, edge), target.distance)
        if low.peak > 0:
            near = Fitter(settings.kind, low, settings.tolerance, point.grid, settings.boundaries)
            if near.assessed(fit.weights, fit.rates).error > 2 * settings.tolerance:
                better = near.fit(local=settings.local)
                fit = fitter.assessed(better.weights, better.rates)
    return fitter, fit


def _fit(settings: Settings, point: Point, values: Array, what: str) -> Fit:
    mass, frequency, omega = point["mode_mass"], point["mode_frequency"], point["omega"]
    mesh = _nodes(point, np.stack(np.meshgrid(*point.grid, indexing="ij"), axis=-1))
    energy = mass * frequency * (mesh - point["equilibrium_position"]) ** 2
    distance = np.sqrt(np.nan_to_num(energy).clip(0).sum(axis=1))
    weighted, root = balanced(values, mass, np.array(settings.boundaries) == "mirror")
    target = Target.of(omega, weighted, frequency, settings.band, distance)
    if target.peak == 0:
        none = np.zeros(len(values))
        return Fit(0 * values[:, :1], np.ones(1, dtype=complex), none, none)
    if np.any(frequency > omega[-1]):
        warn(
            f"The spectra end at omega={omega[-1]:.4g}, below the vibration at "
            f"{frequency.max():.4g}{point.where}. The fit there is an extrapolation."
        )
    fitter, fit = _whole(settings, point, target)
    counted = fit
    if all(name in point for name in REACH_INPUTS) and len(target.vibrations):
        within = Within(Reach.of(point, settings.boundaries), target, fitter, point.grid)
        fit, counted = within.served(fit, settings)
    _report(settings, point, counted, what)
    return replace(fit, weights=fitter.scheme.unweighted(fit.weights, root))


def _report(settings: Settings, point: Point, fit: Fit, what: str) -> None:
    if fit.error <= settings.tolerance:
        return
    shape, misses = tuple(map(len, point.grid)), []
    for errors, allowed, measure in (
        (fit.peak_error, settings.tolerance, "of its peak"),
        (fit.vibration_error, settings.tolerance / 2, "at the vibrational frequency"),
    ):
        if errors.max() > allowed:
            worst = place(point, np.unravel_index(errors.argmax(), shape))
            misses.append(
                f"{100 * errors.max():.3g}% {measure} near {worst} (allowed {100 * allowed:.3g}%; "
                f"{np.sum(errors > allowed)} of {len(errors)} positions)"
            )
    if fit.node_error is not None and fit.node_error <= settings.tolerance:
        advice = "It holds on the grid points and misses between them, so use a finer grid there."
    else:
        options = ["noise='filter'"] * (settings.kind == "ou") + ["more poles"]
        advice = f"Try {' or '.join(options)}, or fit less with band= or smoothing=."
    warn(
        f"The {what} fit with {fit.weights.shape[1]} poles{point.where} misses by "
        f"{' and by '.join(misses)}. {advice}"
    )


def _stored(settings: Settings, point: Point, fit: Fit, what: str) -> dict[str, Array]:
    """The fit on the grid, padded with poles that have no weight."""
    scheme, shape = SCHEMES[settings.kind], tuple(map(len, point.grid))
    unused = (0, settings.size - fit.weights.shape[1])
    weights = np.pad(fit.weights, [(0, 0), unused, (0, 0), (0, 0)])
    rates = np.pad(np.atleast_2d(fit.rates), [(0, 0), unused], constant_values=1.0)
    on_grid = np.broadcast_to(rates, weights.shape[:2]).reshape(*shape, -1)
    return {
        scheme.weight: weights.reshape(*shape, *weights.shape[1:]),
        scheme.rate: rates[0] if settings.kind == "filter" else on_grid.copy(),
        f"{what}_error": fit.peak_error.reshape(shape),
        f"{what}_vibration_error": fit.vibration_error.reshape(shape),
    }


def friction_poles(settings: Settings, point: Point) -> dict[str, Array]:
    """The friction's poles and errors."""
    values = _nodes(point, spectrum(point, "friction_spectrum"))
    rough = any(each is not None for each in (settings.band, settings.smoothing, settings.window))
    if rough and np.abs(values - values.swapaxes(-1, -2)).max() <= 1e-6 * np.abs(values).max():
        values = values.real  # Im γ̃ depends on all frequencies, the unwanted ones included
    fit = _fit(settings, point, _conditioned(settings, point, values, 1.0), "friction")
    return _stored(settings, point, fit, "friction")


def noise_poles(settings: Settings, point: Point) -> dict[str, Array]:
    """The noise's poles and errors."""
    values, thermal = _nodes(point, checked_noise(point)), np.ones(())
    if settings.for_motion:
        mass, frequency = point["mode_mass"], point["mode_frequency"]
        values = without_spike(point["omega"], values, (mass * frequency**3).min())
    if settings.smoothing is not None and "friction_spectrum" in point:
        # Noise that obeys the quantum theorem must still obey it after smoothing.
        quantum = quantum_factor(point["omega"], max(float(point["thermal_energy"]), 1e-12))
        quantum = quantum[:, None, None]
        friction = _nodes(point, point["friction_spectrum"])
        if size(values.real / quantum - friction).max() <= 0.01 * size(friction).max():
            thermal = quantum
    fit = _fit(settings, point, _conditioned(settings, point, values, thermal), "noise")
    return _stored(settings, point, fit, "noise")


def classical_poles(settings: Settings, point: Point) -> dict[str, Array]:
    """Friction and noise that share one factor, and their errors."""
    friction, kT = (
        _nodes(point, spectrum(point, "friction_spectrum")),
        float(point["thermal_energy"]),
    )
    values, noise = friction + adjoint(friction), _nodes(point, checked_noise(point))
    lowest = point["omega"][0]
    ratios = (kT, quantum_factor(lowest, kT) / 2) if kT > 0 else (kT,)
    off = min(size(noise[:, 0] - ratio * values[:, 0]).max() for ratio in ratios)
    turning = size(friction.real - friction.real.swapaxes(-1, -2)).max() / 2
    if not off <= 0.05 * size(noise[:, 0]).max() or turning > 1e-3 * size(friction).max():
        raise InputError(
            f"noise='classical' needs forces at equilibrium with a symmetric friction, and the "
            f"noise at omega={lowest:g} must be 2 kT times the friction, with kT={kT:g}. "
            f"That is not so{point.where}. Use noise='filter'."
        )
    fit = _fit(settings, point, _conditioned(settings, point, values, 1.0), "friction")
    stored = _stored(settings, point, fit, "friction")
    errors = {name: stored[f"friction_{name}"] for name in ("error", "vibration_error")}
    arrays = thermal_embedding(stored["filter_weight"], stored["filter_rate"], kT)
    arrays["memory_input"][..., 2 * fit.weights.shape[1] * len(point.grid) :, :] = 0
    arrays["memory_drift"] = arrays["memory_drift"].copy()
    return arrays | {
        f"{what}_{name}": errors[name] for what in ("friction", "noise") for name in errors
    }

"""The current and the populations along trajectories, and the current's noise."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from nmefld_xr.analysis.correlation import Correlator, integral, spectrum
from nmefld_xr.analysis.reduce import TALLIES, Block, Stream, available, with_errors
from nmefld_xr.errors import InputError, warn
from nmefld_xr.schema import FloatArray

#: The part of the zero-frequency noise that the later lags may hold, beyond their error.
_TAIL = 0.1


def _along(names: Sequence[str], block: Block) -> dict[str, FloatArray]:
    return {n: np.moveaxis(v, 0, -1) for n, v in zip(names, block.observe(names), strict=True)}


def electronic_observables(ensemble: xr.Dataset) -> xr.Dataset:
    """The current and the populations along each trajectory.

    Each is its stationary value at the position, plus the first non-adiabatic correction:
    I(t) = I_ad(x) + Σ_i R_i(x) v_i, with the response R from the forces. The correction is of first
    order in the velocity, whichever method made the trajectories, so it needs Ω ≪ Γ. It carries
    the charge that flows as the molecule fills and empties.

    Parameters
    ----------
    ensemble
        The result of `propagate` for a model. Forces read from files have no current.

    Returns
    -------
    xarray.Dataset
        Lazy, and as large as the ensemble. ``current`` (from each lead into the molecule) and
        ``population`` on ``(trajectory, t)``, which are NaN once a trajectory has ended.
        ``current_correction`` and ``population_correction`` are the non-adiabatic parts of those.
        An on-the-fly ensemble records only the sums.

    Examples
    --------
    >>> import nmefld_xr as nx
    >>> white = nx.markovian(nx.electronic_forces(nx.donor_acceptor(delta=0.1, phi=0.4)))
    >>> along = nx.electronic_observables(nx.propagate(white, trajectories=4, duration=1e3))
    >>> adiabatic = along.current - along.current_correction
    >>> bool(abs(adiabatic.sum("lead")).max() < 1e-9)  # what flows in flows out
    True
    """
    quantities = available(ensemble)
    if not quantities:
        raise InputError("The ensemble has no current or population, because its forces had none.")
    stream = Stream(ensemble, quantities)
    names = [*quantities, *(f"{q}_correction" for q in quantities if f"{q}_response" in ensemble)]
    outputs = {name: ("trajectory", "t", *stream.components(name)) for name in names}
    return stream.label(stream.blocks(partial(_along, names)), outputs, "observables")


def _transform(interval: float, correlation: FloatArray) -> FloatArray:
    """The spectrum, then the integral over all lags, and then the later lags' part of that."""
    whole = integral(interval, correlation)
    tail = whole - integral(interval, correlation, reach=0.5)
    return np.concatenate([spectrum(interval, correlation), whole, tail], axis=-1)


def _name(value: FloatArray, error: FloatArray, where: str) -> dict[str, Any]:
    decayed = np.abs(value[-1]) <= _TAIL * np.abs(value[-2]) + 2 * error[-1]
    if not decayed.all() and np.isfinite(value).all():
        warn(
            f"The current's correlation{where} has not decayed within max_lag, so the noise at "
            "zero frequency has not converged. Use a longer max_lag and duration."
        )
    results = {"decayed": decayed}
    for suffix, values in (("", value), ("_error", error)):
        results[f"current_noise{suffix}"] = values[:-2]
        results[f"zero_frequency_noise{suffix}"] = values[-2]
    return results


def current_noise(
    ensemble: xr.Dataset, *, start: float | str | None = None, max_lag: float | str | None = None
) -> xr.Dataset:
    """The part of the current noise that the vibration causes.

    This is S(ω) = ∫ ⟨δI(τ) δI(0)⟩ e^{−iωτ} dτ for the current of `electronic_observables`, which is
    already averaged over the electrons at each position. It leaves out the shot and thermal noise
    of the electrons at a fixed position, and that noise's correlation with the stochastic force.
    S is two-sided: Poissonian shot noise would be e·I, and the usual one-sided spectrum is 2S.

    Parameters
    ----------
    ensemble, start, max_lag
        As for `autocorrelation`. The line at 2Ω needs an interval below π/2Ω.

    Returns
    -------
    xarray.Dataset
        Lazy. ``current_noise`` on ``(omega, lead)``, broadened as in `power_spectrum`, and
        ``zero_frequency_noise``, which is S(0) without that broadening, each with an ``_error``.
        ``decayed`` is false, with a warning, if the later lags add over a tenth to S(0), beyond
        twice their error. The counts are those of `steady_state`.

    Examples
    --------
    >>> import nmefld_xr as nx
    >>> white = nx.markovian(nx.electronic_forces(nx.donor_acceptor(delta=0.1, phi=0.4)))
    >>> ensemble = nx.propagate(white, trajectories=32, duration=3e5, interval=40)
    >>> noise = nx.current_noise(ensemble).current_noise.sel(lead="left")
    >>> round(float(noise.sel(omega=slice(0.01, None)).idxmax()), 2)  # the current follows x²
    0.06
    """
    correlator = Correlator(ensemble, "current", start, max_lag)
    omega = correlator.frequencies()
    results = correlator.reduce(partial(_transform, correlator.lags[1]), _name)
    means = {"current_noise": ("omega", "lead"), "zero_frequency_noise": ("lead",)}
    outputs = with_errors(means) | {"decayed": ("lead",)} | TALLIES
    return correlator.stream.label(results, outputs, "spectrum", {"omega": omega})

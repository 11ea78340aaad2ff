"""Stationary correlation functions and spectra."""

from collections.abc import Callable
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from nmefld_xr.analysis.correlation import _lagged
from nmefld_xr.analysis.reduce import (
    QUANTITIES,
    TALLIES,
    Block,
    Moments,
    Observer,
    Stream,
    declared_as,
    describe,
    first_sample,
    with_errors,
)
from nmefld_xr.analysis.verdict import judged
from nmefld_xr.errors import check_choice, warn
from nmefld_xr.schema import VARIABLES, FloatArray

#: The default number of lags stops here, because memory grows with it.
_MOST_LAGS = 4096


def _sums(quantity: str, lags: int, block: Block) -> _lagged.LaggedSums:
    return _lagged.LaggedSums.of(block.whole(quantity), lags)


def _finish(
    transform: _lagged.Transform,
    lags: int,
    name: Callable[[FloatArray, FloatArray], dict[str, Any]],
    total: Moments,
    _observer: Observer,
) -> dict[str, Any]:
    return name(*_lagged.covariance(transform, lags, total))


def _named(name: str, value: FloatArray, error: FloatArray) -> dict[str, Any]:
    return {name: value, f"{name}_error": error}


class Correlator:
    """The autocovariance of one quantity, over the stationary part of an ensemble."""

    def __init__(self, ensemble: xr.Dataset, of: str, start: object, max_lag: object) -> None:
        self.quantity = of
        self.stream = Stream(ensemble, [of], first=first_sample(ensemble, start), least=4)
        self.lags = self.stream.lags(max_lag, min(len(self.stream.t) // 2, _MOST_LAGS))
        self.components = self.stream.components(of)
        self.attrs = VARIABLES[declared_as(of)].attrs(self.stream.layout.length_unit)

    def reduce(
        self,
        transform: _lagged.Transform,
        name: Callable[[FloatArray, FloatArray], dict[str, Any]],
    ) -> da.Array:
        """Transform the covariance. `name` makes outputs of its values and errors."""
        return self.stream.averages(
            partial(_sums, self.quantity, len(self.lags)),
            partial(_lagged.lagged_moments, transform),
            partial(_finish, transform, len(self.lags), name),
        )

    def frequencies(self) -> FloatArray:
        """The frequencies of the spectrum. Warns if the vibration's own line lies above them."""
        highest = np.pi / self.lags[1]
        harmonic = 1 if self.quantity in ("position", "momentum", "stochastic_force") else 2
        line = harmonic * float(self.stream.ensemble["mode_frequency"].fillna(0.0).max())
        if line > highest:
            warn(
                f"The {self.attrs['long_name']} oscillates at ω = {line:.3g}, and samples "
                f"{self.lags[1]:.3g} apart resolve only ω < {highest:.3g}, so that line appears "
                f"at a false frequency. Propagate with an interval below {np.pi / line:.3g}."
            )
        return np.linspace(0, highest, len(self.lags))


def autocorrelation(
    ensemble: xr.Dataset,
    of: str = "position",
    *,
    start: float | str | None = None,
    max_lag: float | str | None = None,
) -> xr.Dataset:
    """The stationary autocorrelation C(τ) = ⟨δy(t + τ) δy(t)⟩ of a quantity y.

    δy is the deviation from the ensemble's mean. Every pair of samples counts, across chunks too,
    and the error is from the spread between trajectories.

    Parameters
    ----------
    ensemble
        The result of `propagate`, with evenly spaced samples.
    of
        ``"position"``, ``"momentum"``, ``"stochastic_force"``, ``"excitation"``,
        ``"vibrational_energy"``, ``"kinetic_energy"``, ``"potential_energy"``, ``"current"`` or
        ``"population"``. Each mode, lead or site is taken on its own.
    start
        The time from which the ensemble is stationary. By default, the middle of the run.
    max_lag
        The longest lag. By default half of the time after `start`, and at most 4096 samples.
        Memory grows in proportion to it.

    Returns
    -------
    xarray.Dataset
        Lazy. ``autocorrelation`` and its ``_error`` on ``lag``, and the counts of `steady_state`.
        Only trajectories that last to the end enter, and a warning tells of any others.

    Examples
    --------
    >>> import nmefld_xr as nx
    >>> white = nx.markovian(nx.electronic_forces(nx.donor_acceptor(delta=0.1, phi=0.0)))
    >>> ensemble = nx.propagate(white, 64, duration=2e4, interval=20, initial="thermal")
    >>> result = nx.autocorrelation(ensemble, start=0, max_lag=200).autocorrelation
    >>> float(result.idxmin())  # half a period, π/Ω
    100.0
    """
    correlator = Correlator(ensemble, check_choice("quantity", of, QUANTITIES), start, max_lag)
    results = correlator.reduce(_lagged.unchanged, partial(_named, "autocorrelation"))
    outputs = with_errors({"autocorrelation": ("lag", *correlator.components)}) | TALLIES
    result = correlator.stream.label(results, outputs, "correlation", {"lag": correlator.lags})
    long_name, units = correlator.attrs["long_name"], correlator.attrs["units"]
    squared = "1" if units == "1" else f"({units})**2"
    describe(result, "autocorrelation", f"autocorrelation of the {long_name}", squared)
    return judged(result, ensemble, "correlation")


def power_spectrum(
    ensemble: xr.Dataset,
    of: str = "position",
    *,
    start: float | str | None = None,
    max_lag: float | str | None = None,
) -> xr.Dataset:
    """The spectrum S(ω) = ∫ C(τ) e^{−iωτ} dτ of a quantity's `autocorrelation`.

    S is two-sided, like the noise spectrum: the variance is ∫₀^∞ S dω/π. C is tapered with
    Parzen's window, so a line narrower than 8/max_lag appears with that full width and its true
    area. Frequencies above π/interval are folded back, and a warning says so if the vibration's
    own line is among them.

    Parameters
    ----------
    ensemble, of, start, max_lag
        As for `autocorrelation`.

    Returns
    -------
    xarray.Dataset
        Lazy. ``power_spectrum`` and its ``_error`` on ``omega``, and the counts of `steady_state`.

    Examples
    --------
    >>> import nmefld_xr as nx
    >>> white = nx.markovian(nx.electronic_forces(nx.donor_acceptor(delta=0.1, phi=0.0)))
    >>> ensemble = nx.propagate(white, 64, duration=2e4, interval=20, initial="thermal")
    >>> round(float(nx.power_spectrum(ensemble, start=0).power_spectrum.idxmax()), 2)
    0.03
    """
    correlator = Correlator(ensemble, check_choice("quantity", of, QUANTITIES), start, max_lag)
    omega, transform = correlator.frequencies(), partial(_lagged.spectrum, correlator.lags[1])
    results = correlator.reduce(transform, partial(_named, "power_spectrum"))
    outputs = with_errors({"power_spectrum": ("omega", *correlator.components)}) | TALLIES
    result = correlator.stream.label(results, outputs, "spectrum", {"omega": omega})
    long_name, units = correlator.attrs["long_name"], correlator.attrs["units"]
    per_frequency = "hbar/eV" if units == "1" else f"({units})**2*hbar/eV"
    describe(result, "power_spectrum", f"spectrum of the {long_name}", per_frequency)
    return judged(result, ensemble, "correlation")

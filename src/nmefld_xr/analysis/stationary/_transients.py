"""Energies against time."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from nmefld_xr.analysis.reduce import (
    COUNTS,
    ENERGIES,
    Block,
    Census,
    Moments,
    Observer,
    Stream,
    add_up,
    apply,
    per_quantum,
    pieces,
    with_errors,
)
from nmefld_xr.analysis.verdict import judged
from nmefld_xr.schema import FloatArray

_NAMES = ("vibrational_energy", "kinetic_energy", "potential_energy")


@dataclass(frozen=True)
class _Span:
    """Moments (name, mode, t) over trajectories, for the samples from the index `first` on."""

    first: int
    moments: Moments

    def __add__(self, other: "_Span") -> "_Span":
        return _Span(self.first, self.moments + other.moments)


def _over_trajectories(block: Block) -> _Span:
    parts = []
    for times in pieces(*block.shape[::-1]):
        values = np.stack(block.observe(_NAMES, times=times))
        parts.append(Moments.of(values, np.isfinite(values[0]).all(axis=0), axis=-2))
    fields = zip(*((part.count, part.centre, part.scatter) for part in parts), strict=True)
    count, centre, scatter = (np.concatenate(field, axis=-1) for field in fields)
    return _Span(block.first, Moments(count, centre, scatter))


def _report(census: Census) -> dict[str, Any]:
    census.report("Each time's average is over those still running.", stops=False)
    return {"census": census, **census.counts}


def _finish(t: FloatArray, span: _Span, observer: Observer, report: Any) -> dict[str, Any]:
    running = span.moments.count
    report["census"].check(running, t[span.first : span.first + len(running)])
    results = {"n_running": running}
    for suffix, values in (("", span.moments.mean), ("_error", span.moments.error)):
        results |= {name + suffix: part.T for name, part in zip(_NAMES, values, strict=True)}
        results[f"excitation{suffix}"] = values[0].T * per_quantum(observer.point["mode_frequency"])
    return results


def energies(ensemble: xr.Dataset) -> xr.Dataset:
    """Average the energies over an ensemble's trajectories, at each time.

    The kinetic energy is p²/2m, and the potential energy is the bare potential from its minimum.
    Coupled modes share the potential as in `steady_state`.

    Parameters
    ----------
    ensemble
        The result of `propagate`, or any selection of it.

    Returns
    -------
    xarray.Dataset
        Lazy. ``excitation``, ``vibrational_energy``, ``kinetic_energy`` and ``potential_energy``
        on ``t``, each with an ``_error``. Each time's average is over the ``n_running(t)``
        trajectories that have not ended. ``n_left_grid``, ``n_overflowed`` and ``n_stopped``
        count the others.

    Warns
    -----
    ConvergenceWarning
        On computing, if trajectories left the grid or overflowed.

    Examples
    --------
    >>> import nmefld_xr as nx
    >>> white = nx.markovian(nx.electronic_forces(nx.donor_acceptor(delta=0.1, phi=0.0)))
    >>> result = nx.energies(nx.propagate(white, trajectories=256, duration=1e4)).compute()
    >>> start = result.isel(t=0)  # the ground state holds half a quantum
    >>> bool(abs(start.excitation - 0.5) < 4 * start.excitation_error)
    True
    """
    stream = Stream(ensemble, _NAMES)
    spans = add_up(stream.blocks(_over_trajectories), -2)
    reports = apply(_report, stream.census(after=spans))
    results = apply(partial(_finish, stream.t), spans, stream.observers, reports)
    means = with_errors({name: ("t", *stream.components(name)) for name in ENERGIES})
    counts = stream.label(reports, dict.fromkeys(COUNTS, ()), "transients")
    result = stream.label(results, means | {"n_running": ("t",)}, "transients").assign(counts)
    return judged(result, ensemble, "transient")

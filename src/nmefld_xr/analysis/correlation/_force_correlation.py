"""The sampled stochastic force against its target."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from nmefld_xr.analysis.reduce import TALLIES, Block, Moments, Stream, pieces, with_errors
from nmefld_xr.analysis.verdict import judged
from nmefld_xr.core import Point, Spline, parity_of, resample
from nmefld_xr.embedding.common import Interpolant, noise_correlation
from nmefld_xr.errors import InputError
from nmefld_xr.schema import NOISE, FloatArray, Layout, require

_DEFAULT_LAGS = 256

#: Maps positions (trajectory, mode) to the sum of D(x, lag) over them.
_Target = Callable[[FloatArray], FloatArray]


@dataclass(frozen=True)
class _Opening:
    """Each trajectory's first position, first forces and summed force: (mode, trajectory, ...)."""

    position: FloatArray
    forces: FloatArray
    total: FloatArray

    def __add__(self, later: "_Opening") -> "_Opening":
        forces = np.concatenate([self.forces, later.forces], axis=-1)
        return _Opening(self.position, forces, self.total + later.total)


@dataclass(frozen=True)
class _Sampled:
    """Moments (lag, mode, mode) of the estimator, and the first positions (trajectory, mode)."""

    moments: Moments
    positions: FloatArray

    @property
    def count(self) -> int:
        return len(self.positions)

    def __add__(self, other: "_Sampled") -> "_Sampled":
        positions = np.concatenate([self.positions, other.positions])
        return _Sampled(self.moments + other.moments, positions)


def _opening(lags: int, block: Block) -> _Opening:
    force = block.whole("stochastic_force")
    head = force[..., : max(lags - block.first, 0)].copy()
    return _Opening(block.samples["position"][..., 0].astype(float), head, force.sum(axis=-1))


def _estimate(samples: int, opening: _Opening) -> _Sampled:
    whole = np.isfinite(opening.total + opening.position).all(axis=0)
    with np.errstate(invalid="ignore", over="ignore"):
        force = np.moveaxis(opening.forces - opening.total[..., None] / samples, -1, 0)
        products = force[:, :, None] * force[0]
    return _Sampled(Moments.of(products, whole), opening.position.T[whole])


def _exact_target(boundaries: Sequence[str], lags: FloatArray, point: Point) -> _Target:
    parity = parity_of("correlation", len(point.grid))
    spline = Spline(point["correlation"], point.grid, boundaries, parity)
    return lambda x: resample(spline(x).sum(axis=0), [point["t"]], [lags])


def _embedded_target(boundaries: Sequence[str], lags: FloatArray, point: Point) -> _Target:
    # The ensemble does not carry the friction, whose interpolation leaves the noise as it is.
    modes = len(point.grid)
    none = {"markovian_friction": np.zeros((*map(len, point.grid), modes, modes))}
    between = Interpolant(point.arrays | none, point.grid, boundaries, point["mode_frequency"])
    return lambda x: noise_correlation(point.arrays | between(x), lags).sum(axis=0)


def _finish(targeted: bool, total: _Sampled, target: _Target) -> dict[str, Any]:
    sampled, x = total.moments.mean, total.positions
    results = {"sampled_correlation": sampled, "sampled_correlation_error": total.moments.error}
    if targeted:
        parts = [target(x[rows]) for rows in pieces(len(x), len(sampled))]
        results["target_correlation"] = np.sum(parts, axis=0) / len(x) if parts else sampled
    return results


def _matching(forces: xr.Dataset, stream: Stream) -> xr.Dataset:
    """The exact correlation at the ensemble's sweep points."""
    require(forces, ["correlation", "t"], "the forces from which the ensemble was made")
    ensemble, layout = stream.ensemble, Layout.of(forces)
    if layout.modes != stream.layout.modes:
        raise InputError(
            f"The forces have the modes {layout.modes}, and the ensemble {stream.layout.modes}."
        )
    source = forces[["correlation"]]
    for name in dict.fromkeys([*layout.sweep, *layout.parameters]):
        if name not in ensemble.coords or not np.isin(ensemble[name], forces[name]).all():
            raise InputError(f"The forces and the ensemble differ in {name}.")
        if name in layout.sweep:
            source = source.sel({name: ensemble[name].values})
    absent = [dim for dim in stream.layout.sweep if dim not in source.dims]
    return source.drop_vars(absent, errors="ignore").expand_dims(
        {dim: stream.layout.sweep[dim] for dim in absent}
    )


def _targets(stream: Stream, forces: xr.Dataset | None, lags: FloatArray) -> da.Array | None:
    if forces is None:
        source, kernel = stream.ensemble, _embedded_target
        inputs = [name for name in NOISE if name in source.data_vars]
        inputs += ["mode_frequency"] if inputs else []
    else:
        source, kernel, inputs = forces, _exact_target, ["correlation", "t"]
        if lags[-1] > (end := float(forces["t"][-1])):
            raise InputError(f"max_lag must not exceed the forces' last time, {end:g}.")
    if not inputs:
        return None
    return stream.points(partial(kernel, stream.layout.boundaries(source), lags), source, inputs)


def force_correlation(
    ensemble: xr.Dataset, forces: xr.Dataset | None = None, *, max_lag: float | str | None = None
) -> xr.Dataset:
    """Compare the recorded stochastic force with the correlation that it should have.

    The two estimators average over the N trajectories k, from their first sample:

        sampled_ij(t) = Σ_k (f_ik(t) − f̄_ik) (f_jk(0) − f̄_jk) / N
        target_ij(t) = Σ_k D_ij(x_k(0), t) / N

    f̄ is a trajectory's mean force. Subtracting it shifts the sampled value by at most about
    D̃(0)/duration. The two agree as long as D changes little along a trajectory.

    Parameters
    ----------
    ensemble
        The result of ``propagate(..., record_force=True)`` with coloured noise, and with an
        interval short enough to resolve D(t).
    forces
        The forces that the embedding came from. With them the target is the exact D, and without
        them the embedding's own. An on-the-fly ensemble has a target only with them.
    max_lag
        The longest lag. By default 256 samples, or as far as the run and the forces reach.

    Returns
    -------
    xarray.Dataset
        Lazy. ``sampled_correlation``, its ``_error``, and ``target_correlation``, on ``lag`` and,
        for several modes, on ``mode`` and ``mode_other``. The counts are those of `steady_state`.

    Examples
    --------
    >>> import nmefld_xr as nx
    >>> forces = nx.electronic_forces(nx.donor_acceptor(delta=0.1, phi=0.0), x=range(-6, 7))
    >>> run = nx.propagate(nx.decompose(forces), duration=400, interval=2, record_force=True)
    >>> result = nx.force_correlation(run, forces, max_lag=40).compute()
    >>> difference = result.sampled_correlation - result.target_correlation
    >>> bool(abs(difference / result.sampled_correlation_error).max() < 4)
    True
    """
    stream = Stream(ensemble, ["stochastic_force", "position"], least=2)
    if "markovian_noise" in ensemble or ensemble.attrs.get("embedding_method") == "markovian":
        raise InputError("White noise has no correlation in time to sample. Use decompose.")
    steps = min(_DEFAULT_LAGS, len(stream.t) - 1)
    if forces is not None:
        forces = _matching(forces, stream)
        steps = min(steps, max(int(float(forces["t"][-1]) / stream.interval()), 1))
    lags = stream.lags(max_lag, steps)
    targets = _targets(stream, forces, lags)
    results = stream.averages(
        partial(_opening, len(lags)),
        partial(_estimate, len(stream.t)),
        partial(_finish, targets is not None),
        context=targets,
    )
    dims = ("lag", *stream.components("sampled_correlation"))
    outputs = with_errors({"sampled_correlation": dims})
    outputs |= {} if targets is None else {"target_correlation": dims}
    result = stream.label(results, outputs | TALLIES, "correlation", {"lag": lags})
    return judged(result, ensemble, "correlation")

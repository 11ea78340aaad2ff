"""The current and the populations along trajectories."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import xarray as xr

from nmefld_xr.analysis.reduce import Block, Stream, available
from nmefld_xr.errors import InputError
from nmefld_xr.schema import FloatArray


def _along(names: Sequence[str], block: Block) -> dict[str, FloatArray]:
    return {n: np.moveaxis(v, 0, -1) for n, v in zip(names, block.observe(names), strict=True)}


def electronic_observables(ensemble: xr.Dataset) -> xr.Dataset:
    """The current and the populations along each trajectory.

    Each is its stationary value at the position, plus the first non-adiabatic correction:
    I(t) = I_ad(x) + Σ_i R_i(x) v_i, with the response R from the forces. The correction is of first
    order in the velocity, whichever method made the trajectories, so it needs Ω ≪ Γ. It carries
    the charge that flows as the molecule fills and empties. `steady_state` adds two further terms,
    which have a meaning only in the mean.

    Parameters
    ----------
    ensemble
        The result of `propagate` for a model, or for files that hold a current.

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

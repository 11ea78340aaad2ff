"""An embedding without a grid, whose cells are computed when trajectories reach them."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from dask.base import tokenize

from nmefld_xr import units
from nmefld_xr.core import Point, map_points
from nmefld_xr.electronic.survey import survey, visited
from nmefld_xr.embedding.common import check_tolerance
from nmefld_xr.embedding.fit import SCHEMES
from nmefld_xr.embedding.on_the_fly._cells import Cells
from nmefld_xr.errors import InputError, check_choice, suggestion
from nmefld_xr.models import Model, check_model


@dataclass(frozen=True, repr=False)
class OnTheFly:
    """What `propagate` takes in place of a gridded embedding. `dataset` describes the sweep."""

    dataset: xr.Dataset
    _model: Model
    _spacing: tuple[float, ...]
    _noise: str | None
    _tolerance: float

    @property
    def _schemes(self) -> dict[str, Any]:
        if self._noise is None:
            return {}
        return {"pole": SCHEMES["friction"], "noise_pole": SCHEMES[self._noise]}

    @property
    def variables(self) -> tuple[str, ...]:
        """The names of the friction and noise variables at each node."""
        names = [name for each in self._schemes.values() for name in (each.weight, each.rate)]
        return tuple(names or ["markovian_friction", "markovian_noise"])

    @property
    def sizes(self) -> dict[str, int]:
        """The most poles that a sweep point may get."""
        return {dim: each.limit for dim, each in self._schemes.items()}

    def at(self, parameters: Mapping[str, float]) -> Cells:
        """Probe one sweep point and fix its poles."""
        well, spans = visited(self._model, self._model._at(parameters))
        return Cells.of(well, spans, np.array(self._spacing), self._noise, self._tolerance)

    def __dask_tokenize__(self) -> tuple[Any, ...]:
        return tokenize(self._model), self._spacing, self._noise, self._tolerance

    def __repr__(self) -> str:
        return f"<{self.dataset.attrs['embedding_method']} embedding on the fly of {self._model!r}>"


def _report(embedding: OnTheFly, point: Point) -> dict[str, Any]:
    cells = embedding.at(point.parameters)
    return {"probe_error": cells.probe_error, "node_spacing": cells.spacing}


def _read_spacing(model: Model, spacing: Any) -> dict[str, float]:
    if not isinstance(spacing, Mapping):
        spacing = {} if spacing is None else dict.fromkeys(model.modes, spacing)
    steps = {}
    for mode, given in spacing.items():
        if mode not in model.modes:
            raise InputError(f"spacing names the mode {mode!r}. {suggestion(mode, model.modes)}")
        step = units.to_internal(given, "length", name="spacing", length_unit=model._length_unit)
        if np.ndim(step) or not 0 < step < np.inf:
            raise InputError(f"spacing must be one positive length for each mode, not {given!r}.")
        steps[mode] = step
    return steps


def on_the_fly(
    model: Model,
    *,
    spacing: Any = None,
    method: str = "non-markovian",
    noise: str = "filter",
    tolerance: float | None = None,
) -> OnTheFly:
    """An embedding for `propagate` that computes only the cells that trajectories visit.

    Use it when a full grid is too large, as it usually is beyond two modes. Each sweep point gets
    one set of poles, fitted at fixed probes where trajectories are expected. A node then needs
    only its spectra and a linear fit, and its values depend on nothing but its position. The
    integrator interpolates linearly between nodes, and keeps a bounded cache of them.

    There is no grid to leave, so end the trajectories of an unbound mode with ``stop=``.

    Parameters
    ----------
    model
        A `Model`. One with interactions needs HEOM at every node, which is slow.
    spacing
        The distance between nodes: one length, or a mapping over modes. By default, interpolation
        is good to about 1% for up to two modes, and 4% for more.
    method
        ``"non-markovian"``, or ``"markovian"`` for the limit ω = 0.
    noise
        ``"filter"`` or ``"ou"``, as in `decompose`.
    tolerance
        The error of the spectra relative to their peak, by default 0.02. Half of it is allowed at
        the vibrations. A visited node that misses it gives a `ConvergenceWarning`.

    Returns
    -------
    OnTheFly
        Its ``dataset`` holds the parameters and, lazily, ``probe_error`` and ``node_spacing``.

    Examples
    --------
    >>> import nmefld_xr as nx
    >>> cells = nx.on_the_fly(nx.two_mode_junction(phi=0.1))
    >>> bool(cells.dataset.probe_error < 0.02)
    True
    """
    check_model(model)
    steps = _read_spacing(model, spacing)
    memory = check_choice("method", method, ("non-markovian", "markovian")) != "markovian"
    check_choice("noise", noise, ("filter", "ou"))
    tolerance = check_tolerance(tolerance)
    attrs: dict[str, Any] = {
        "stage": "embedding",
        "embedding_method": method,
        "embedding_spacing": json.dumps({mode: steps.get(mode, "auto") for mode in model.modes}),
    }
    if memory:
        attrs |= {"embedding_noise": noise, "embedding_tolerance": tolerance}
    dataset = survey(model).dataset.assign_attrs(attrs)
    lengths = tuple(steps.get(mode, np.nan) for mode in model.modes)
    embedding = OnTheFly(dataset, model, lengths, noise if memory else None, tolerance)
    names = ["probe_error", "node_spacing"]
    report = map_points(partial(_report, embedding), dataset, [], names, name="probes")
    return replace(embedding, dataset=dataset.assign(report))

"""`reactive_flux`: from an embedding to lazy rates."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from dask.base import tokenize
from dask.task_spec import Task, TaskRef

from nmefld_xr.analysis.flux._plateau import Request, finish, prepare
from nmefld_xr.analysis.verdict import CrossingJudge
from nmefld_xr.core import Key, block_array, box, point_objects, single_threaded, unpack
from nmefld_xr.dynamics import check_beads, check_size, check_time, checked_embedding, ring_inputs
from nmefld_xr.dynamics.start import Bounds
from nmefld_xr.embedding.thermal import Equilibrium
from nmefld_xr.errors import InputError, check_choice, check_count
from nmefld_xr.schema import RATES, VARIABLES, VERDICT, Array, FloatArray, Layout
from nmefld_xr.units import to_internal

#: The fewest trajectories in a task, and the most tasks of a sweep point.
_CHUNK, _MOST_CHUNKS = 1024, 128
_TIMES_A_DECADE = 48


def _surface(given: Any, embedding: xr.Dataset, bounds: Bounds) -> tuple[int, xr.Variable]:
    """The index of the mode that is crossed, and the coordinate ``dividing_surface``."""
    layout, name = Layout.of(embedding), "dividing_surface"
    if not isinstance(given, Mapping):
        given = {"x" if len(layout.modes) > 1 else layout.modes[0]: given}
        given = given if given.keys() <= set(layout.modes) else {}
    if len(given) != 1:
        raise InputError(f"{name} must name one mode: {{{layout.modes[0]!r}: position}}.")
    ((mode, value),) = given.items()
    index = layout.modes.index(check_choice(f"mode in {name}", mode, layout.modes))
    if name in embedding.coords:
        raise InputError(f"The embedding has a parameter named {name}. Rename it.")
    x = np.asarray(to_internal(value, "length", name=name, length_unit=layout.length_unit), float)
    if x.ndim > 1 or not x.size or len(np.unique(x)) < x.size or not np.isfinite(x).all():
        raise InputError(f"{name} must be one position, or a list of different ones.")
    low, high = bounds.ends[index]
    if np.any((x <= low) | (x >= high)):
        raise InputError(
            f"{name} must lie inside the grid of {mode}, which runs from {low:g} to {high:g}."
        )
    attrs = VARIABLES["x"].attrs(layout.length_unit) | {"long_name": "dividing surface"}
    return index, xr.Variable((name,) * x.ndim, x, attrs)


def _times(embedding: xr.Dataset, duration: float | None) -> FloatArray:
    """0, and the same logarithmic times for every result, so that results can be joined.

    They end when trajectories should have lost their energy, or diffused off the barrier.
    """
    if duration is None:
        frequency = embedding["mode_frequency"].where(lambda f: f > 0, embedding["thermal_energy"])
        scales = 100 * embedding["fastest_rate"] / frequency**2, 15 * embedding["relaxation_time"]
        longest = max(float(scale.where(np.isfinite(scale), 1).max()) for scale in scales)
        duration = float(f"{10 ** (np.ceil(2 * np.log10(longest)) / 2):.3g}")
    powers = np.arange(-1, np.log10(duration), 1 / _TIMES_A_DECADE)
    times = np.array([float(f"{10**power:.3g}") for power in powers])
    return np.r_[0, times[times < duration], duration]


def _tally(trajectories: range, plan: Array) -> Any:
    with single_threaded():
        return plan.flat[0].crossing.tally(trajectories)


def _finish(t: FloatArray, plan: Array, first: Any, *others: Any) -> Array:
    with single_threaded():
        return box(finish(plan.flat[0], t, sum(others, first)), plan.ndim)


def _tally_task(plans: str, chunks: Sequence[range], key: Key) -> Task:
    return Task(key, partial(_tally, chunks[key[-1]]), TaskRef((plans, *key[1:-1])))


def _finish_task(plans: str, tallies: str, chunks: int, t: FloatArray, key: Key) -> Task:
    parts = (TaskRef((tallies, *key[1:], chunk)) for chunk in range(chunks))
    return Task(key, partial(_finish, t), TaskRef((plans, *key[1:])), *parts)


def reactive_flux(
    embedding: xr.Dataset,
    dividing_surface: float | str | Sequence[float | str] | Mapping[str, Any],
    *,
    beads: int | str = 1,
    trajectories: int = 10_000,
    seed: int = 0,
    duration: float | str | None = None,
    dt: float | str | None = None,
) -> xr.Dataset:
    """The thermal rate of crossing a barrier from the side of lower x, however high it is.

    ``k = κ k_TST,    k_TST = √(k_BT/2πm) P(x‡) / ∫_{x < x‡} P dx``

    P is the equilibrium density of the centroid, and κ the plateau of the transmission κ(t) of
    trajectories that start on the surface x‡. The noise is the classical one that belongs to the
    embedding's friction, whatever noise the embedding has: the beads carry all quantum effects.

    Parameters
    ----------
    embedding
        The result of `markovian`, `decompose` or `path_memory`, in equilibrium.
    dividing_surface
        The position x‡, best on top of the barrier, or ``{mode: position}``. A list is swept.
    beads
        1 for classical nuclei, more for ring polymers, or ``"auto"`` to double their number at
        each sweep point until k_TST is good to 1%.
    trajectories
        Their number at each sweep point. The rate's relative error is about 1/√(κ·trajectories).
    seed
        A point's result depends only on the seed and its own parameters.
    duration
        The length of the trajectories. By default each point runs until they have settled.
    dt
        By default a quarter over each point's fastest rate, or less for strong friction.

    Returns
    -------
    xarray.Dataset
        Lazy. ``rate``, ``tst_rate``, ``transmission(t)`` and ``transmission_coefficient``, each
        with an ``_error``; ``plateau_start``, ``plateau_end`` and ``n_beads``; ``reliable``, and
        ``doubt``, which says why not. ``transmission`` is freed of the decay by which the two
        sides mix, and after ``plateau_end`` holds the plateau's value, or NaN if there is none. On
        a periodic or mirrored grid, the rate is that of leaving one well in one direction.

    Raises
    ------
    InputError
        Under bias, where there is no equilibrium to start from. Use `escape_rate`.

    Warns
    -----
    ConvergenceWarning
        On computing, if κ(t) has no plateau or the rate is unreliable for another reason.

    Examples
    --------
    >>> import numpy as np, nmefld_xr as nx
    >>> forces = nx.read_forces(
    ...     1.0, x=np.linspace(-12, 12, 49), potential=nx.double_well(0.75, 10), mass=30.0,
    ...     temperature=0.025,
    ... )
    >>> result = nx.reactive_flux(nx.markovian(forces), dividing_surface=0.0).compute()
    >>> bool(abs(result.rate - 1.02e-15) < 0.05 * 1.02e-15), bool(result.reliable)  # Kramers' rate
    (True, True)
    """
    embedding, inputs = checked_embedding(embedding)
    equilibrium = Equilibrium.of(embedding, "reactive_flux")
    bounds, count = Bounds.of(embedding, None), check_count("trajectories", trajectories, 2)
    mode, surface = _surface(dividing_surface, embedding, bounds)
    judge, gauges = CrossingJudge.of(embedding)
    request = Request(
        mode,
        bounds,
        check_beads(beads),
        count,
        check_count("seed", seed, 0),
        check_time("duration", duration),
        check_time("dt", dt),
        equilibrium,
        judge,
    )
    embedding = embedding.assign(gauges).assign_coords(dividing_surface=surface)
    inputs += [*ring_inputs(equilibrium), *gauges]
    layout, size = Layout.of(embedding), _CHUNK * -(-count // (_CHUNK * _MOST_CHUNKS))
    steps = (request.duration or 0) / (request.dt or 0.25 / float(embedding["fastest_rate"].max()))
    check_size(layout, count, {"trajectory": size}, 2, int(np.nan_to_num(steps)))
    t = _times(embedding, request.duration)

    plans = point_objects(partial(prepare, request), embedding, inputs, name="free-energy")
    chunks = [range(count)[first : first + size] for first in range(0, count, size)]
    tallies = f"crossings-{tokenize(plans.name)}"
    results = block_array(
        f"rates-{tokenize(plans.name, t)}",
        partial(_finish_task, plans.name, tallies, len(chunks), t),
        plans.chunks,
        object,
        [plans],
        {tallies: ((*plans.numblocks, len(chunks)), partial(_tally_task, plans.name, chunks))},
    )
    names = layout.available([*RATES, *VERDICT])
    variables = {name: unpack(results, name, layout, {"t": (len(t),)}) for name in names}
    coordinates = {name: embedding[name].variable for name in layout.parameters}
    asked = {"mode": layout.modes[mode], "beads": request.beads or "auto"}
    asked |= {name: getattr(request, name) for name in ("trajectories", "seed", "duration", "dt")}
    return xr.Dataset(
        variables | {"thermal_energy": embedding["thermal_energy"].variable},
        coordinates | {"t": layout.coordinate("t", t)},
        embedding.attrs
        | {f"rates_{name}": value for name, value in asked.items() if value is not None}
        | {"stage": "rates"},
    )

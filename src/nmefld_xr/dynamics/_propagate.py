"""`propagate`: from an embedding to a lazy ensemble of trajectories."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from nmefld_xr.core import Point, point_objects, repeatable
from nmefld_xr.dynamics._beads import Rings
from nmefld_xr.dynamics._graph import Chain, check_size
from nmefld_xr.dynamics._seed import MARK, choose_seed
from nmefld_xr.dynamics._segment import ENDS, SAMPLED, Segment
from nmefld_xr.dynamics._state import checkpoint_words
from nmefld_xr.dynamics._timing import plan_timing
from nmefld_xr.dynamics.kernel import CONTROLS, FRICTION_SCHEMES, MOST_MODES, NOISE_SCHEMES
from nmefld_xr.dynamics.start import Beam, Bounds, Launch, plan_start
from nmefld_xr.dynamics.tables import (
    EXPECTED,
    Method,
    control_table,
    grid_table,
    node_table,
    schemes_of,
)
from nmefld_xr.embedding.common import reconciled
from nmefld_xr.errors import InputError, check_choice, check_count
from nmefld_xr.schema import BOUNDARIES, FRICTION, NOISE, SCALES, Layout, Status, carried, require

if TYPE_CHECKING:
    from nmefld_xr.embedding.on_the_fly import OnTheFly

_EXPECTED = "an embedding from decompose, markovian, path_memory or on_the_fly"


def _grid_inputs(embedding: xr.Dataset) -> list[str]:
    """Check a gridded embedding, and name the variables that its table is made from."""
    names = ["mode_mass", "mode_frequency", "potential", "bare_force", "adiabatic_force"]
    names += [name for name in (*FRICTION, *NOISE, "memory_parity") if name in embedding]
    layout = Layout.of(require(embedding, names, _EXPECTED))
    for mode, boundary in zip(layout.modes, layout.boundaries(embedding), strict=True):
        check_choice(f"boundary of {mode}", boundary, BOUNDARIES)
        if embedding.sizes[mode] < 2 or not np.all(np.diff(embedding[mode].values) > 0):
            raise InputError(f"The grid {mode} must increase, and have at least 2 points.")
    return names


def _node_inputs(dataset: xr.Dataset) -> list[str]:
    """The same for an embedding on the fly."""
    if len(Layout.of(dataset).modes) > MOST_MODES:
        raise InputError(f"on_the_fly serves at most {MOST_MODES} modes.")
    return ["mode_mass", "equilibrium_position"]


def checked_embedding(embedding: Any) -> tuple[xr.Dataset, list[str]]:
    """An embedding's dataset with its scales in memory, and the variables of its table."""
    gridded = not hasattr(embedding, "at")
    dataset = require(reconciled(embedding) if gridded else embedding.dataset, SCALES, _EXPECTED)
    if any(dataset.variables[name].chunks is not None for name in SCALES):
        dataset = dataset.assign(dataset[list(SCALES)].compute().data_vars)
    schemes_of(embedding.variables)
    return dataset, _grid_inputs(dataset) if gridded else _node_inputs(dataset)


def default_initial(duration: Any, interval: Any, stop: Any, record_force: bool) -> str:
    """Whoever chooses times or a stop, or records the force, wants the motion as it is."""
    given = any(each is not None for each in (duration, interval, stop))
    return "wigner" if given or record_force else "auto"


def _checkpoint_words(method: Method, sizes: Mapping[Any, int], modes: int, control: bool) -> int:
    schemes = FRICTION_SCHEMES[method.friction](), NOISE_SCHEMES[method.noise]
    auxiliaries = sum(scheme.size(sizes.get(scheme.dimension, 0), modes) for scheme in schemes)
    return checkpoint_words(modes, auxiliaries + (CONTROLS + 1) * control, method.double)


@repeatable("duration", "dt", "interval", "initial")
def propagate(
    embedding: "xr.Dataset | OnTheFly",
    trajectories: int = 500,
    *,
    seed: int | None = None,
    duration: float | str | None = None,
    dt: float | str | None = None,
    interval: float | str | None = None,
    initial: str | Mapping[str, Any] | Beam | None = None,
    stop: tuple[Any, Any] | Mapping[str, tuple[Any, Any]] | None = None,
    record_force: bool = False,
    precision: str = "single",
    chunks: Mapping[str, int] | None = None,
    beads: int | str = 1,
    common_noise: str | None = None,
) -> xr.Dataset:
    """Propagate the generalized Langevin equation for an ensemble, lazily.

    ``ẋ = p/m,  ṗ = −∂U/∂x + F_ad(x) − ∫ γ(x, τ) ẋ(t − τ) dτ + f(t)``

    The integrator is ABOBA, extended to the embedding's auxiliary variables, and of second order
    in `dt`. Those variables start in their stationary state at the initial position and momentum.

    Parameters
    ----------
    embedding
        The result of `decompose`, `markovian`, `path_memory` or `on_the_fly`.
    trajectories
        The number of trajectories at each sweep point.
    seed
        A trajectory's noise depends only on the seed, its index and its point's parameters. On one
        kind of processor, its bits are the same for any chunks, threads and ensemble size. The
        default is 0, so give each run that is to be independent its own. If `initial` is taken
        from an earlier ensemble, the default is a new seed that follows from that one's.
    duration
        By default 25 of the sweep's longest relaxation times, or for a `Beam` ten flights across
        the grid. It is rounded up to whole intervals.
    dt
        By default about 0.12 over the sweep's fastest rate. A step above 0.26 over that rate gets
        a warning, and one above 0.8 an error.
    interval
        The time between samples, a multiple of `dt`. By default about 3/Ω, or less if the run would
        otherwise have fewer than 100 samples.
    initial
        By default ``"auto"``, or ``"wigner"`` with a `duration`, `interval`, `stop` or
        `record_force`. ``"wigner"`` is the bare well's ground state, ``"thermal"`` its classical
        and ``"thermal-wigner"`` its quantum thermal state. ``"stationary"`` is the steady state as
        the energy balance estimates it, in all wells; very weak friction and noise are then scaled
        by the factor ``acceleration``, which distorts statistics of time. ``"auto"`` is that at the
        sweep points where ``"wigner"`` would not settle in time, and ``"wigner"`` elsewhere.
        Or ``{"position": ..., "momentum": ...}``, where each is a number, an array over
        the trajectories, a mapping from the modes to those, or a DataArray. Or a `Beam`.
    stop
        ``(low, high)`` or ``{mode: (low, high)}``, where either end may be None. A trajectory ends
        when it first passes one, or an end of an open grid.
    record_force
        Whether to keep ``stochastic_force``. Choose an `interval` that resolves its correlation.
    precision
        ``"single"`` or ``"double"``, for the auxiliary variables, the tables and the samples.
        Positions and momenta are integrated in double precision either way.
    chunks
        The sizes of a task, ``{"trajectory": 256, "t": 2048}`` by default. Multiples of 16
        trajectories are fastest.
    beads
        More than 1 makes the nuclei quantum, as ring polymers in equilibrium. ``"auto"`` takes
        enough for the energy to 0.4%. The noise is then classical, whatever the embedding holds.
        Positions and momenta are the centroid's, which starts ``"thermal"`` in place of a Wigner
        function, and the energies come from estimators over the beads.
    common_noise
        A parameter, such as ``"phi"``, all of whose values get the same random numbers. Differences
        along it are then smooth, as `conductance` needs, and its points are not independent.

    Returns
    -------
    xarray.Dataset
        ``position`` and ``momentum`` on (trajectory, t), which are NaN once a trajectory has ended.
        ``status`` says how: 0 completed, 1 left a closed grid, 2 overflowed, 3 stopped below, 4
        stopped above. ``final_time`` is then its first-passage time, and ``final_position``,
        ``final_momentum`` and ``stop_mode`` describe the passage. Positions on a periodic or
        mirrored grid are not folded back. ``checkpoint`` lets `save` resume and extend the run.

    Examples
    --------
    >>> import nmefld_xr as nx
    >>> white = nx.markovian(nx.electronic_forces(nx.donor_acceptor(delta=0.1, phi=[0.0, 0.4])))
    >>> ensemble = nx.propagate(white, trajectories=32, duration=2e4, seed=1)
    >>> dict(ensemble.position.sizes)
    {'phi': 2, 'trajectory': 32, 't': 201}
    """
    gridded = not hasattr(embedding, "at")
    source: Any = embedding
    dataset, inputs = checked_embedding(embedding)
    trajectories, seed = check_count("trajectories", trajectories), choose_seed(seed, initial)
    double = check_choice("precision", precision, ("single", "double")) == "double"
    check_size(Layout.of(dataset), trajectories, chunks)
    schemes = schemes_of(source.variables)
    rings = Rings.of(beads, dataset, bool(record_force))
    if initial is None:
        initial = default_initial(duration, interval, stop, record_force)
    if rings:
        initial, inputs = rings.initial(initial), inputs + rings.inputs
    bounds = Bounds.of(dataset, stop)
    start = plan_start(initial, dataset, trajectories, bounds)
    prepared = dataset.assign(start.changes)
    timing = plan_timing(prepared, duration, dt, interval, start.flight)
    method = Method(*schemes, timing.dt, double)
    layout = Layout.of(start.dataset)
    check_size(layout, trajectories, chunks, timing.samples, timing.stride)

    names = list(SAMPLED[: 2 + bool(record_force)])
    build: Callable[[Point], object]
    # Ornstein-Uhlenbeck noise and several modes would need a column for each of their Gaussians.
    control = start.description == "stationary" and EXPECTED in start.record
    control = control and len(layout.modes) == 1 and method.noise != "ou"
    if control:
        build = partial(control_table, method, bounds.boundaries)
        prepared = prepared.assign({EXPECTED: start.record[EXPECTED]})
        inputs += [EXPECTED, "equilibrium_position"]
        names.append("control_variate")
    elif gridded:
        build = partial(grid_table, method, bounds.boundaries)
    else:
        build = partial(node_table, method, source)
        names += ["sampled_potential", "sampled_current", "sampled_population"]
    words = _checkpoint_words(method, source.sizes, len(layout.modes), control)
    segment = Segment(timing.stride, bounds, bool(record_force), words)
    if rings:
        build = partial(rings.table, timing.dt, double, bounds.boundaries)
        segment, names = rings.segment(timing.stride, bounds, double), rings.sampled
    if common_noise is not None:
        check_choice("parameter for common_noise", common_noise, layout.parameters)
    launch = partial(Launch, start.sampler, seed, common=common_noise)
    chain = Chain(
        segment,
        point_objects(build, prepared, inputs, name="table"),
        tuple(Layout.of(dataset).sweep),
        point_objects(launch, start.dataset, map(str, start.dataset.data_vars), name="launch"),
        layout,
        trajectories=trajectories,
        times=timing.times,
        chunks=chunks,
    )
    variables = chain.variables(
        sampled=dict.fromkeys(names, "float64" if double else "float32"),
        final=ENDS,
        sizes={str(dim): size for dim, size in dataset.sizes.items()}
        | {"word": segment.checkpoint_words, "control_function": CONTROLS},
    )
    meanings = (f"{each.value} {each.name.lower()}" for each in Status if each != Status.FAILED)
    variables["status"].attrs["meanings"] = ", ".join(meanings)
    for name in ("position", "momentum", "final_position", "final_momentum"):
        variables[name].attrs[MARK] = seed

    ensemble = carried(dataset, NOISE if record_force else ()).assign_coords(
        chain.coordinates()
        | {name: start.dataset[name].variable for name in start.dataset.coords}
        | {name: dataset[name].variable for name in ("lead", "site") if name in dataset.coords}
    )
    ensemble = rings.finished(ensemble) if rings else ensemble.assign(start.record)
    return ensemble.assign(variables).assign_attrs(
        stage="ensemble",
        ensemble_seed=seed,
        ensemble_dt=timing.dt,
        ensemble_interval=timing.interval,
        ensemble_initial=start.description,
        ensemble_stop=bounds.description,
        ensemble_precision=precision,
        **({"ensemble_common_noise": common_noise} if common_noise else {}),
    )

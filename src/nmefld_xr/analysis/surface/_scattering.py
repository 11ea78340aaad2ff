"""What scattering and desorption experiments measure."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from nmefld_xr.analysis.surface._endings import (
    EXPECTED,
    Endings,
    Ends,
    and_errors,
    checked,
    estimates,
    exits,
    gridded,
    mean_and_error,
    mode_index,
    proportion,
    summarise,
    warned,
)
from nmefld_xr.analysis.surface._molecules import (
    MOLECULES,
    molecule_doubts,
    too_early,
    translational_loss,
    transmitted,
    without_slab,
)
from nmefld_xr.analysis.verdict import TABLES, Landscape, judged
from nmefld_xr.core import Point
from nmefld_xr.errors import InputError, StoreError, check_count
from nmefld_xr.schema import VERDICT, Array, FloatArray, Layout, Status, require, verdict
from nmefld_xr.units import to_internal

_FINAL = ("final_position", "final_momentum")
_SIDES = {"below": Status.STOPPED_BELOW, "above": Status.STOPPED_ABOVE}


def _boundaries(ensemble: xr.Dataset, layout: Layout, needed_for: str) -> tuple[str, ...]:
    if not gridded(ensemble):
        raise InputError(f"{needed_for} needs the tables of forces, and this ensemble has none.")
    return layout.boundaries(require(ensemble, TABLES, EXPECTED))


def _outcomes(ends: Sequence[Ends], boundaries: Sequence[str], point: Point) -> dict[str, Any]:
    endings = Endings(point, "They are left out, and their share is added to the errors.")
    failed = int(endings.failed.sum())
    total = len(endings.status) - failed
    atoms = "able_to_leave" in point  # they have one way out on each side, whichever molecule goes
    stop_mode = 0 if atoms else point["stop_mode"]
    through = [
        [np.sum((endings.status == side) & (stop_mode == m)) for side in _SIDES.values()]
        for m in range(len(ends))
    ]
    results = estimates(
        sticking=proportion(endings.stayed.sum(), total, failed),
        desorption=proportion(endings.left.sum(), total, failed),
        exit_probability=proportion(through, total, failed),
    )
    if boundaries:
        x, p = (point[name][endings.stayed].astype(float) for name in _FINAL)
        landscape, free = Landscape(point, boundaries), np.zeros(len(x), dtype=bool)
        for mode, pair in enumerate(ends):
            if pair != (None, None):
                free |= landscape.can_leave(mode, pair, x, p)
    elif atoms:
        free = point["able_to_leave"][endings.stayed]
    doubts = []
    if boundaries or atoms:
        results["n_undecided"] = free.sum()
        if free.sum() > total * results["sticking_error"]:
            doubts = warned(
                f"Of {total} trajectories{point.where}, {free.sum()} count as stuck but have the "
                "energy to leave. Use a longer duration."
            )
    results |= endings.counts | {"n_counted": total}
    return results | verdict([*molecule_doubts(point, endings), *doubts])


def outcomes(ensemble: xr.Dataset) -> xr.Dataset:
    """The probabilities of sticking, of desorption and of each way out.

    A trajectory leaves when it meets a `stop` of `propagate` or the end of an open grid. It sticks
    if it has not left when the run ends, so the result belongs to that duration.

    Parameters
    ----------
    ensemble
        The result of `propagate`, or a selection of its trajectories or sweep.

    Returns
    -------
    xarray.Dataset
        Lazy. ``sticking``, ``desorption`` and ``exit_probability`` (on ``exit_side``, and ``mode``
        if there are several), each with an ``_error`` that is not zero even where no trajectory was
        seen. ``n_undecided`` of those that stuck have the energy to leave. Trajectories that failed
        (``n_left_grid``, ``n_overflowed``) are not among the ``n_counted``, and widen the errors.

    Examples
    --------
    >>> import numpy as np, nmefld_xr as nx
    >>> forces = nx.read_forces(
    ...     0.01, x=np.linspace(-5, 5, 11), boundary="open", mass=30.0, temperature=0.025
    ... )
    >>> beam = nx.Beam(position=4.0, energy=1.0)
    >>> ensemble = nx.propagate(nx.markovian(forces), 64, initial=beam, duration=200.0, dt=0.1)
    >>> nx.outcomes(ensemble).exit_probability.sel(exit_side="below").compute().item()
    1.0
    """
    ensemble, layout = checked(ensemble)
    boundaries = layout.boundaries(ensemble) if gridded(ensemble) else ()
    inputs = ["stop_mode", *((*_FINAL, *TABLES) if boundaries else ())]
    outputs = and_errors("sticking", "desorption", "exit_probability")
    outputs += ["n_counted", *(["n_undecided"] if boundaries or not layout.modes else [])]
    if not layout.modes:
        ensemble, inputs = without_slab(ensemble), list(MOLECULES)
    kernel = partial(_outcomes, exits(ensemble, layout), boundaries)
    sides = {"exit_side": list(_SIDES)}
    result = summarise(kernel, ensemble, inputs, [*outputs, *VERDICT], "outcomes", sides)
    return judged(result, ensemble, "passage")


def _lost(mode: int | None, boundaries: Sequence[str], point: Point, left: Array) -> FloatArray:
    x0, p0 = (point[name][left, 0].astype(float) for name in ("position", "momentum"))
    x1, p1 = (point[name][left].astype(float) for name in _FINAL)
    kinetic = (p0**2 - p1**2) / (2 * point["mode_mass"])
    if mode is None:
        return kinetic.sum(axis=1) - Landscape(point, boundaries).rise(x0, x1)
    return kinetic[:, mode]


def _losses(
    bins: int | FloatArray, loss: Callable[[Point, Array], FloatArray], point: Point
) -> dict[str, Any]:
    endings = Endings(point)
    left = endings.left & ~transmitted(point)
    lost = loss(point, left)
    if not np.isfinite(lost).all():
        raise StoreError(f"Some trajectories{point.where} start or end off the grid, or as NaN.")
    doubts = [too_early(point, len(lost))]
    if not len(lost):
        doubts = warned(f"No trajectory{point.where} left, so there is no energy loss to report.")
    counts, edges = np.histogram(lost, bins)
    share, error = proportion(counts, len(lost))
    density = share / np.diff(edges), error / np.diff(edges)
    each = np.full(len(endings.left), np.nan)
    each[left] = lost
    return {
        **estimates(mean_energy_loss=mean_and_error(lost), loss_density=density),
        **endings.counts,
        **verdict([*molecule_doubts(point, endings), *doubts]),
        "energy_loss": each,
        "loss": (edges[1:] + edges[:-1]) / 2,
        "outside_bins": 1 - counts.sum() / len(lost) if len(lost) else np.nan,
        "n_counted": len(lost),
    }


def energy_loss(ensemble: xr.Dataset, *, bins: Any = 40, mode: str | None = None) -> xr.Dataset:
    """The distribution of the energy that trajectories lost before they left.

    The loss is E(start) − E(exit), where E is the kinetic energy plus the potential of the bare and
    adiabatic forces. For several modes under bias, which have no such potential, the work is taken
    along the straight line from start to exit. For whole atoms, E is the kinetic energy of the
    centre of mass of the molecule that left, and a beam counts only above the slab.

    Parameters
    ----------
    ensemble
        The result of `propagate`, with its first sample.
    bins
        A number of bins, which span each sweep point's own losses, or their edges as energies.
    mode
        Count only the kinetic energy of this mode, as a time-of-flight measurement does.

    Returns
    -------
    xarray.Dataset
        Lazy. ``mean_energy_loss`` and ``loss_density`` (on ``bin``, with the coordinate ``loss``),
        each with an ``_error``, among the ``n_counted`` trajectories that left.
        ``energy_loss(trajectory)`` is NaN for the others.

    Examples
    --------
    >>> import numpy as np, nmefld_xr as nx
    >>> forces = nx.read_forces(
    ...     0.1, x=np.linspace(-5, 5, 11), boundary="open", mass=30.0, temperature=1e-4
    ... )
    >>> beam = nx.Beam(position=4.0, energy=1.0)
    >>> ensemble = nx.propagate(nx.markovian(forces), 64, initial=beam, duration=200.0, dt=0.1)
    >>> round(float(nx.energy_loss(ensemble).mean_energy_loss), 2)  # p falls by 0.1 × 9
    0.22
    """
    ensemble, layout = checked(ensemble)
    if require(ensemble, ["position", "t"], EXPECTED)["t"].values[:1].tolist() != [0]:
        raise InputError("The energy loss needs the sample at t = 0. Do not select along t.")
    if isinstance(bins, list | tuple | np.ndarray):
        bins = to_internal(bins, "energy", name="bins")
        if (
            bins.ndim != 1
            or len(bins) < 2
            or not (np.isfinite(bins).all() and min(np.diff(bins)) > 0)
        ):
            raise InputError("bins must be a count, or at least two increasing, finite edges.")
    else:
        bins = check_count("bins", bins)
    inputs = ["position", "momentum", *_FINAL]
    loss: Callable[[Point, Array], FloatArray]
    if not layout.modes:
        if mode is not None:
            raise InputError("An ensemble of atoms has no modes. Leave out mode=.")
        ensemble, loss = without_slab(ensemble), translational_loss
        inputs = ["momentum", *MOLECULES]
    elif mode is None:
        boundaries = _boundaries(ensemble, layout, "Without mode=, the energy loss")
        loss, inputs = partial(_lost, None, boundaries), [*inputs, *TABLES]
    else:
        loss, inputs = partial(_lost, mode_index(mode, layout), ()), [*inputs, "mode_mass"]
    kernel = partial(_losses, bins, loss)
    outputs = and_errors("mean_energy_loss", "loss_density")
    outputs += ["energy_loss", "loss", "outside_bins", "n_counted", *VERDICT]
    count = bins if isinstance(bins, int) else len(bins) - 1
    first = ensemble.isel(t=slice(1))
    result = summarise(kernel, first, inputs, outputs, "energy loss", {"bin": range(count)})
    result = result.drop_vars("bin").set_coords("loss")
    if not isinstance(bins, int):
        result["loss"] = layout.label("loss", (bins[1:] + bins[:-1]) / 2, swept=False)
    return judged(result, ensemble, "passage")


def _levels(
    levels: int, mode: int, scattered: bool, rings: bool, boundaries: Sequence[str], point: Point
) -> dict[str, Any]:
    endings = Endings(point)
    broken = endings.left & (point["stop_mode"] == mode)
    chosen = endings.left & ~broken if scattered else endings.stayed
    each = np.full(len(chosen), np.nan)
    x, p = (point[name][chosen].astype(float) for name in _FINAL)
    each[chosen] = Landscape(point, boundaries).level(mode, x, p)
    if rings:  # their other normal modes hold what a quantum vibration has beyond k_BT
        half = point["mode_frequency"][mode] / (2 * point["thermal_energy"])
        each += np.nan_to_num(1 / np.tanh(half) - 1 / half) / 2
    bound = each[np.isfinite(each)]
    doubts = []
    if not len(bound):
        way = "left" if scattered else "stayed"
        doubts = warned(f"No trajectory{point.where} {way} with a bound level.")
    counts = np.bincount(np.minimum(bound + 0.5, levels).astype(int), minlength=levels + 1)
    if counts[-1]:
        above = f"{counts[-1]} trajectories{point.where} end above the {levels} levels."
        doubts += warned(f"{above} Ask for more.")
    return {
        **estimates(
            level_probability=proportion(counts[:-1], len(bound)), mean_level=mean_and_error(bound)
        ),
        **endings.counts,
        **verdict(doubts),
        "final_level": each,
        "outside_bins": counts[-1] / len(bound) if len(bound) else np.nan,
        "n_counted": len(bound),
        "n_unbound": broken.sum() + chosen.sum() - len(bound),
    }


def vibrational_distribution(
    ensemble: xr.Dataset, *, mode: str | None = None, levels: int = 30
) -> xr.Dataset:
    """The distribution of a vibration over its levels when the trajectories end.

    A trajectory's level follows from its action, ∮p dx = 2π (v + ½), in the potential of the bare
    and adiabatic forces with the other modes held. It counts towards the nearest whole v. If
    another mode has an exit, the trajectories that left there are counted, and else those that
    stayed.

    Parameters
    ----------
    ensemble
        The result of `propagate`.
    mode
        The vibration. By default it is the only mode, or the only one without an exit.
    levels
        How many levels to report, from v = 0.

    Returns
    -------
    xarray.Dataset
        Lazy. ``level_probability(vibrational_level)`` and ``mean_level``, each with an ``_error``,
        among the ``n_counted`` trajectories. ``final_level(trajectory)`` is not rounded.
        In ``n_unbound`` others the bond broke, or no well on the grid holds it.

    Examples
    --------
    >>> import numpy as np, nmefld_xr as nx
    >>> forces = nx.read_forces(
    ...     1e-9, x=np.linspace(-8, 8, 17), potential=nx.harmonic(0.1), mass=10.0, temperature=0.025
    ... )
    >>> start = {"position": 7**0.5, "momentum": 0.0}  # 3½ quanta
    >>> ensemble = nx.propagate(nx.markovian(forces), 8, initial=start, duration=100.0)
    >>> int(nx.vibrational_distribution(ensemble).level_probability.idxmax())
    3
    """
    ensemble, layout = checked(ensemble)
    levels = check_count("levels", levels)
    boundaries = _boundaries(ensemble, layout, "The vibrational distribution")
    leaving = [pair != (None, None) for pair in exits(ensemble, layout)]
    if mode is None and len(leaving) > 1 and leaving.count(False) != 1:
        raise InputError(f"Say which of the modes {list(layout.modes)} vibrates, with mode=.")
    index = int(np.argmin(leaving)) if mode is None else mode_index(mode, layout)
    rings = ensemble.attrs.get("ensemble_beads", 1) > 1
    kernel = partial(_levels, levels, index, sum(leaving) > leaving[index], rings, boundaries)
    outputs = and_errors("level_probability", "mean_level")
    outputs += ["final_level", "outside_bins", "n_counted", "n_unbound", *VERDICT]
    inputs, grid = ["stop_mode", *_FINAL, *TABLES], {"vibrational_level": np.arange(levels)}
    inputs += ["mode_frequency", "thermal_energy"] * rings
    result = summarise(kernel, ensemble, inputs, outputs, "vibrational distribution", grid)
    return judged(result, ensemble, "passage")

"""How large a study's ensembles are: as its file says, or as each error bar needs."""

import hashlib
import itertools
import math
import warnings
from collections.abc import Iterator
from typing import Any

import dask
import numpy as np
import xarray as xr

from nmefld_xr.errors import ConvergenceWarning
from nmefld_xr.schema import Layout, verdict
from nmefld_xr.study import _terminal
from nmefld_xr.study._groups import Groups
from nmefld_xr.study._stages import Stages

#: A point's trajectories, if the study leaves both sizes open: few, so that each is long, and
#: enough for an error bar that is itself good to 15%.
_TRAJECTORIES = 32
#: A run grows by this much more than its error bar asks for, which saves most further rounds.
_MARGIN = 1.1
#: A point is given up at this many times the size that a thermal distribution of energies needs.
_PATIENCE = 20


class GivenSize:
    """One ensemble of a method for the whole sweep, in ``<method>/ensemble``."""

    def __init__(self, stages: Stages, groups: Groups, method: str, embedding: xr.Dataset) -> None:
        self._stages, self._groups, self._embedding = stages, groups, embedding
        self._method, self._path = method, f"{method}/ensemble"
        self._dynamics = stages.study.dynamics
        #: The stored ensembles, once they have run.
        self.ensembles: list[xr.Dataset] = []

    def _check(self, embedding: xr.Dataset, chosen: dict[str, Any], count: int) -> None:
        """Refuse a run too short or too large, before its graph is built, which would take long."""
        one, store = self._stages.one_trajectory(embedding, chosen), self._groups.store
        for statistic in self._stages.statistics.values():
            statistic(one)
        if self._dynamics.keeps_samples and (size := count * one["position"].nbytes) > 1e11:
            store.folder.check_space(size - sum(map(store.size, store.groups)))

    def planned(self, *, check: bool = False) -> dict[str, xr.Dataset]:
        """The lazy ensembles that the store is to hold next, by group."""
        if set(self._groups.under(self._path)) - {self._path}:
            raise self._groups.refuse("it ran to a target_error, and now has none")
        chosen = self._groups.kept(self._path, self._dynamics)
        if check:
            self._check(self._embedding, chosen, self._stages.trajectories)
        return {self._path: self._stages.ensemble(self._embedding, chosen)}

    def run(self) -> dict[str, xr.Dataset]:
        """Store the ensembles. Returns each statistic of the study, by its group."""
        planned = self.planned()
        ensemble = planned[self._path]
        _terminal.note(
            f"{self._method}: {ensemble.sizes['trajectory']} trajectories a sweep point, to t = "
            f"{ensemble['t'].values[-1]:.6g} ħ/eV in steps of {ensemble.attrs['ensemble_dt']:.4g}"
        )
        self.ensembles = self._groups.write(planned)
        return {path: each(self.ensembles[0]) for path, each in self._stages.statistics.items()}


def next_size(size: int, error: float, target: float, stationary: bool, most: float) -> int:
    """The size at which a relative `error` will have fallen to `target`, or `size` to stop.

    The rule reads only the ratio of the error to the mean. For averages with a gamma distribution,
    as those of an energy nearly have, that ratio is independent of the mean, and stopping on it
    causes no bias. For any other the relative bias is of the order of `target` squared.
    """
    if not math.isfinite(error) or (error <= target and stationary):
        return size
    growth = max(_MARGIN * (error / target) ** 2, 1 if stationary else 2)
    return max(size, math.ceil(min(size * growth, most)))


def _points(embedding: xr.Dataset) -> Iterator[tuple[str, dict[str, int]]]:
    """Each sweep point's indices, under a name that the rest of the sweep does not change."""
    layout = Layout.of(embedding)
    parameters = {name: embedding.variables[name].compute() for name in sorted(layout.parameters)}
    for index in itertools.product(*map(range, layout.sweep.values())):
        where = dict(zip(layout.sweep, index, strict=True))
        values = {
            n: each.isel(where, missing_dims="ignore").values.item()
            for n, each in parameters.items()
        }
        words = {n: f"{v:.10g}" if isinstance(v, float) else str(v) for n, v in values.items()}
        yield f"point-{hashlib.sha256(repr(words).encode()).hexdigest()[:10]}", where


def _joined(parts: list[xr.Dataset], embedding: xr.Dataset) -> xr.Dataset:
    """The results of `_points`, on the sweep again."""
    layout = Layout.of(embedding)
    shape, first = tuple(layout.sweep.values()), parts[0]
    variables = {
        name: (
            (*layout.sweep, *each.dims),
            np.stack([part[name].values for part in parts]).reshape((*shape, *each.shape)),
            each.attrs,
        )
        for name, each in first.data_vars.items()
    }
    swept = {name: embedding[name].variable for name in layout.parameters}
    shared = {k: v for k, v in first.attrs.items() if all(p.attrs.get(k) == v for p in parts)}
    return xr.Dataset(variables, dict(first.coords.variables) | swept, shared)


class TargetError(GivenSize):
    """One ensemble for each sweep point, which grows until N_vib has the relative error asked for.

    It grows in time, or in trajectories if the study gives a duration. Each size follows from what
    the store holds, so a run that was killed goes on exactly as it would have.
    """

    def __init__(self, stages: Stages, groups: Groups, method: str, embedding: xr.Dataset) -> None:
        # Every point reads its tables whole, and stores them again. They are joined once for all.
        lazy = {name: each for name, each in embedding.variables.items() if each.chunks}
        grid = Layout.of(embedding).modes
        whole = {n: v.chunk({dim: -1 for dim in grid if dim in v.dims}) for n, v in lazy.items()}
        super().__init__(stages, groups, method, embedding.assign(whole))
        self._points = {f"{self._path}/{name}": each for name, each in _points(embedding)}
        self._in_time = self._dynamics.duration is None
        self._target = float(self._dynamics.target_error or 0)
        self._count = self._dynamics.given().get("trajectories", _TRAJECTORIES)

    def _point(self, path: str) -> xr.Dataset:
        return self._embedding.isel(self._points[path])

    def _chosen(self, path: str) -> dict[str, Any]:
        """A point's keywords: those of its stored run, or else of a first one."""
        kept = self._groups.kept(path, self._dynamics)
        chosen = {"initial": "stationary", "trajectories": self._count} | kept
        if not self._in_time:
            chosen["chunks"] = {"trajectory": self._count}
            if kept:
                chosen["trajectories"] = self._groups.store.group(path).sizes["trajectory"]
        return chosen

    def _largest(self, path: str) -> float:
        """The size at which a point is given up."""
        if not self._in_time:
            return _PATIENCE * max(self._count, 1 / self._target**2)
        default = self._chosen(path) | {"duration": None}
        samples = self._stages.one_trajectory(self._point(path), default).sizes["t"]
        # The default run has 25 relaxation times, and gives one independent value for every two.
        return _PATIENCE * samples * max(1, 2 / (25 * self._count * self._target**2))

    def planned(self, *, check: bool = False) -> dict[str, xr.Dataset]:
        if self._path in self._groups:
            raise self._groups.refuse("it had a size, and now has a target_error")
        ensembles: dict[str, xr.Dataset] = {}
        for path in self._points:
            # Checking a setting takes one point, and all those that are stored.
            if not (check and ensembles) or path in self._groups:
                ensembles[path] = self._stages.ensemble(self._point(path), self._chosen(path))
        return ensembles

    def _grown(self, path: str, stored: xr.Dataset, result: xr.Dataset) -> xr.Dataset | None:
        """The next larger ensemble of a point, or None if it is to stay as it is."""
        # More trajectories do not stop a drift, and no size brings back those that were lost.
        error, settled = _relative_error(result), bool(result["stationary"]) or not self._in_time
        if _has_lost(result) or (error <= self._target and settled):
            return None
        chosen, size = self._chosen(path), stored.sizes["t" if self._in_time else "trajectory"]
        wanted = next_size(size, error, self._target, settled, self._largest(path))
        if wanted == size:
            return None
        if self._in_time:
            chosen["duration"] = (wanted - 1) * chosen["interval"]
        else:
            chosen["trajectories"] = self._count * math.ceil(wanted / self._count)
        return self._stages.ensemble(self._point(path), chosen)

    def _judged(self, result: xr.Dataset) -> xr.Dataset:
        if _has_lost(result) or not (error := _relative_error(result)) > self._target:
            return result
        doubt = (
            f"The error of N_vib stays at {error:.1%}, above the target_error. Rare events may "
            "dominate it. Give trajectories and a duration in its place."
        )
        judged = verdict([str(result["doubt"].item()), doubt])
        return result.assign({name: result[name].copy(data=v) for name, v in judged.items()})

    def run(self) -> dict[str, xr.Dataset]:
        pending = self.planned()
        stored: dict[str, xr.Dataset] = {}
        results: dict[str, xr.Dataset] = {}
        steady_state = self._stages.statistics["steady_state"]
        while pending:
            name = f"{self._method}: {len(pending)} of {len(self._points)} points"
            stored |= zip(pending, self._groups.write(pending, name), strict=True)
            with warnings.catch_warnings():  # a run that will go on is no cause for alarm
                warnings.simplefilter("ignore", ConvergenceWarning)
                found = dask.compute(*(steady_state(stored[path]) for path in pending))
            results |= zip(pending, found, strict=True)
            grown = {path: self._grown(path, stored[path], results[path]) for path in pending}
            pending = {path: each for path, each in grown.items() if each is not None}
        self.ensembles = list(stored.values())
        judged = [self._judged(each) for each in results.values()]
        return {"steady_state": _joined(judged, self._embedding)}


def _has_lost(result: xr.Dataset) -> bool:
    return bool(result["n_left_grid"] + result["n_overflowed"] + result["n_stopped"])


def _relative_error(result: xr.Dataset) -> float:
    """The largest of the modes'. A mode without a frequency counts by its energy."""
    errors = abs(result["vibrational_energy_error"] / result["vibrational_energy"]).values
    return float(np.max(errors, where=~np.isnan(errors), initial=-np.inf))


def sized(stages: Stages, groups: Groups, method: str, embedding: xr.Dataset) -> GivenSize:
    """The ensembles of one method. Outcomes meet a target by their number alone."""
    adaptive = stages.study.dynamics.target_error and "outcomes" not in stages.statistics
    return (TargetError if adaptive else GivenSize)(stages, groups, method, embedding)

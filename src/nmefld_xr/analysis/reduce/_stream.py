"""Lazy reductions of an ensemble, in memory that does not grow with the stored samples.

Each block of samples becomes a small summary, and summaries are added up in a fixed tree. The
blocks have one size whatever the ensemble's chunks are, so the bits of a result depend neither on
the chunks nor on the scheduler.
"""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.layers import ArraySliceDep

from nmefld_xr.analysis.reduce._census import COUNTS, Census
from nmefld_xr.analysis.reduce._observables import ELECTRONIC, ENERGIES, Observer, pieces
from nmefld_xr.analysis.reduce._summaries import add_up, apply, no_objects
from nmefld_xr.core import Point, box, point_objects, single_threaded
from nmefld_xr.errors import InputError
from nmefld_xr.schema import MODE_DIMS, VARIABLES, Array, FloatArray, Layout, require
from nmefld_xr.units import to_internal

_CHUNKS = {"trajectory": 256, "t": 2048}
_EXPECTED = "an ensemble from propagate"


@dataclass(frozen=True)
class Block:
    """Samples (component, trajectory, t), and the index of the first one in time."""

    observer: Observer
    samples: dict[str, Array]
    first: int

    @property
    def shape(self) -> tuple[int, ...]:
        """The numbers of trajectories and of times."""
        return next(iter(self.samples.values())).shape[1:]

    def observe(
        self, names: Sequence[str], trajectories: slice = slice(None), times: slice = slice(None)
    ) -> list[FloatArray]:
        """The quantities `names` of a part of the block, each as (component, trajectory, t)."""
        part = {name: values[:, trajectories, times] for name, values in self.samples.items()}
        return self.observer(part, names)

    def whole(self, name: str) -> FloatArray:
        """One quantity over the whole block."""
        slabs = [self.observe([name], rows)[0] for rows in pieces(*self.shape)]
        return np.concatenate(slabs, axis=1)


def _summarise(
    kernel: Callable[[Block], Any],
    names: Sequence[str],
    first: int,
    observer: Array,
    span: tuple[slice],
    *data: Array,
) -> Array:
    shape, offset = data[0].shape[observer.ndim : observer.ndim + 2], int(span[0].start) - first
    samples = {
        name: np.moveaxis(values.reshape(*shape, -1)[:, max(-offset, 0) :], -1, 0)
        for name, values in zip(names, data, strict=True)
    }
    with single_threaded():
        return box(kernel(Block(observer.flat[0], samples, max(offset, 0))), observer.ndim + 2)


def _count(end: float, observer: Array, status: Array, final_time: Array) -> Array:
    census = Census(status.ravel(), final_time.ravel(), end, observer.flat[0].point.where)
    return box(census, observer.ndim)


def _pick(name: str, dtype: str, leading: int, shape: tuple[int, ...], results: Array) -> Array:
    value = np.asarray(results.flat[0][name], dtype=dtype)
    streamed = value.shape[: results.ndim - leading]
    return value.reshape((1,) * leading + streamed + shape)


def available(ensemble: object) -> list[str]:
    """The electronic quantities that `ensemble` can give. Forces from files have none."""
    held = require(ensemble, ["position"], _EXPECTED).data_vars
    return [name for name in ELECTRONIC if name in held or f"sampled_{name}" in held]


def _needs(ensemble: xr.Dataset, quantity: str) -> list[str]:
    """The variables from which `quantity` follows."""
    if quantity == "stochastic_force" and quantity not in ensemble:
        raise InputError("The stochastic force was not recorded. Propagate with record_force=True.")
    if quantity in ELECTRONIC:
        if quantity not in available(ensemble):
            raise InputError(f"The ensemble has no {quantity}, because its forces had none.")
        if quantity not in ensemble:
            return [f"sampled_{quantity}"]
        response = [name for name in [f"{quantity}_response"] if name in ensemble]
        return ["position", "momentum", "mode_mass", quantity, *response]
    if quantity in ENERGIES:
        potential = "sampled_potential" if "sampled_potential" in ensemble else "potential"
        scales = ["mode_mass", "mode_frequency", "equilibrium_position"]
        return ["position", "momentum", *scales, potential]
    return [quantity]


def first_sample(ensemble: object, start: object) -> int:
    """The index of the first sample from the time `start` on, or else of the run's second half."""
    t = require(ensemble, ["position", "t"], _EXPECTED)["t"].values
    if start is None:
        return len(t) // 2
    time = to_internal(start, "time", name="start")
    if np.ndim(time) != 0 or not len(t) or time > t[-1]:
        raise InputError(f"start must be one time within the run, not {start!r}.")
    return int(np.searchsorted(t, time))


class Stream:
    """The `quantities` of an ensemble, block by block, from the sample `first` on."""

    def __init__(
        self, ensemble: xr.Dataset, quantities: Sequence[str], *, first: int = 0, least: int = 1
    ) -> None:
        require(ensemble, ["position", "status", "final_time", "t"], _EXPECTED)
        needs = list(dict.fromkeys(n for each in quantities for n in _needs(ensemble, each)))
        self.ensemble, self.layout = require(ensemble, needs, _EXPECTED), Layout.of(ensemble)
        self.t = np.asarray(ensemble["t"].values, dtype=float)[first:]
        self._first = first
        if extra := [dim for dim in self.layout.sweep if dim not in ensemble["position"].dims]:
            raise InputError(
                f"position does not vary along {extra[0]!r}. Select modes from the result, and "
                "not from the ensemble."
            )
        if 0 in ensemble["status"].shape:
            raise InputError("The ensemble holds no trajectory.")
        if len(self.t) < least:
            raise InputError(
                f"This needs at least {least} samples in time, and there are {len(self.t)}. "
                "Use a longer duration or a shorter interval."
            )
        if np.any(np.diff(self.t) <= 0):
            raise InputError("The ensemble's times t must increase.")
        self._sampled = [name for name in needs if "trajectory" in ensemble[name].dims]
        fixed = [name for name in needs if name not in self._sampled]
        gridded = all(mode in ensemble.dims for mode in self.layout.modes)
        observer = partial(Observer, boundaries=self.layout.boundaries(ensemble) if gridded else ())
        self.observers = self.points(observer, ensemble, fixed)

    def points(
        self, kernel: Callable[[Point], Any], dataset: xr.Dataset, inputs: Sequence[str]
    ) -> da.Array:
        """One object for each sweep point, with the axes in the order of this stream's sweep."""
        objects = point_objects(kernel, dataset, inputs, name="observer")
        order = list(Layout.of(dataset).sweep)
        axes = [order.index(dim) for dim in self.layout.sweep]
        return objects if axes == sorted(axes) else objects.transpose(axes)

    def _chunked(self, name: str) -> tuple[da.Array, tuple[Hashable, ...]]:
        sweep = self.layout.sweep
        variable = self.ensemble[name].variable
        own = VARIABLES[name].dimensions(self.layout.modes)
        variable = variable.transpose(*sweep, *own)
        sizes = {dim: 1 if dim in sweep else _CHUNKS.get(str(dim), -1) for dim in variable.dims}
        if variable.chunks is None:
            return variable.chunk(sizes).data, variable.dims
        return variable.data.rechunk(tuple(sizes.values()), method="tasks"), variable.dims

    def blocks(self, kernel: Callable[[Block], Any]) -> da.Array:
        """The kernel's summaries, over the sweep and the blocks of trajectories and of time."""
        axes = (*self.layout.sweep, *_CHUNKS)
        spans = ArraySliceDep(da.core.normalize_chunks(_CHUNKS["t"], (self.ensemble.sizes["t"],)))
        return da.blockwise(
            partial(_summarise, kernel, tuple(self._sampled), self._first),
            axes,
            *(self.observers, axes[:-2], spans, ("t",)),
            *(item for name in self._sampled for item in self._chunked(name)),
            adjust_chunks=dict.fromkeys(_CHUNKS, 1),
            concatenate=any(self.ensemble[name].ndim > len(axes) for name in self._sampled) or None,
            align_arrays=False,
            token="summarise",
            meta=no_objects(len(axes)),
        )

    def census(self) -> da.Array:
        """Each sweep point's `Census`."""
        sweep = tuple(self.layout.sweep)
        return da.blockwise(
            partial(_count, float(self.t[-1])),
            sweep,
            *(self.observers, sweep, *self._chunked("status"), *self._chunked("final_time")),
            concatenate=True,
            align_arrays=False,
            token="census",
            meta=no_objects(len(sweep)),
        )

    def averages(
        self,
        kernel: Callable[[Block], Any],
        moments: Callable[[Any], Any],
        finish: Callable[[Any, Any], dict[str, Any]],
        *,
        fan_in: int = 16,
        context: da.Array | None = None,
    ) -> da.Array:
        """Statistics over time of the trajectories that last to the end.

        The kernel's summaries are added over time. `moments` reduces each such sum over its whole
        trajectories, and `finish` turns the total of those into named arrays. It is also given the
        sweep point's `context`, which by default is its `Observer`.
        """
        rows = add_up(self.blocks(kernel), -1, fan_in, skip=self._first // _CHUNKS["t"])
        total = add_up(apply(moments, rows), -1)
        context = self.observers if context is None else context
        return apply(partial(_conclude, finish, self.t[-1]), total, context, self.census())

    def interval(self) -> float:
        """The time between samples, which must be even."""
        steps = np.diff(self.t)
        if np.ptp(steps) > 1e-6 * steps[0]:
            raise InputError("Correlations need samples that are evenly spaced in t.")
        return float(steps.mean())

    def lags(self, max_lag: object, default: int) -> FloatArray:
        """The lags from 0 to the time `max_lag`, or else over a `default` number of intervals."""
        interval, steps = self.interval(), default
        if max_lag is not None:
            time, span = to_internal(max_lag, "time", name="max_lag"), self.t[-1] - self.t[0]
            if np.ndim(time) != 0 or not interval * (1 - 1e-9) <= time <= span * (1 + 1e-9):
                raise InputError(
                    f"max_lag must be one time between the interval, {interval:g}, and the "
                    f"{span:g} that the samples span, not {max_lag!r}."
                )
            steps = int(time / interval + 1e-6)
        return np.arange(steps + 1, dtype=float) * interval

    def components(self, quantity: str) -> tuple[str, ...]:
        """The dimension over modes, leads or sites that `quantity` has, if it has one."""
        own = VARIABLES[quantity].dimensions(self.layout.modes)
        return tuple(dim for dim in own if dim in (*MODE_DIMS, "lead", "site"))

    def width(self, quantity: str) -> int:
        """The number of components of `quantity`."""
        return math.prod(self.ensemble.sizes[dim] for dim in self.components(quantity))

    def label(
        self,
        results: da.Array,
        outputs: Mapping[str, tuple[str, ...]],
        stage: str,
        coordinates: Mapping[str, Array] | None = None,
    ) -> xr.Dataset:
        """A dataset of the `outputs`, each with the given dimensions after those of the sweep.

        `results` holds dictionaries of arrays. If it still has axes for the blocks of time, or of
        trajectories and time, those are each array's first axes.
        """
        layout, new = self.layout, dict(coordinates or {})
        sizes = dict(self.ensemble.sizes) | dict.fromkeys(MODE_DIMS, len(layout.modes))
        sizes |= {dim: len(values) for dim, values in new.items()}
        leading, variables = len(layout.sweep), {}
        for name, dims in outputs.items():
            streamed = dims[: results.ndim - leading]
            shape = tuple(sizes[dim] for dim in dims[len(streamed) :])
            chunks = [da.core.normalize_chunks(_CHUNKS[d], (sizes[d],))[0] for d in streamed]
            dtype = VARIABLES[name].dtype
            data = results.map_blocks(
                partial(_pick, name, dtype, leading, shape),
                new_axis=list(range(results.ndim, leading + len(dims))),
                chunks=(*results.chunks[:leading], *chunks, *((size,) for size in shape)),
                token=name,
                meta=np.empty((0,) * (leading + len(dims)), dtype=dtype),
            )
            attrs = VARIABLES[name].attrs(layout.length_unit)
            variables[name] = xr.Variable((*layout.sweep, *dims), data, attrs)
        used = {*layout.sweep, *(dim for dims in outputs.values() for dim in dims)}
        kept = {
            name: coordinate.variable
            for name, coordinate in self.ensemble.coords.items()
            if name in (*layout.parameters, "mode") or (name in used and name not in new)
        }
        if "mode_other" in used:
            new["mode_other"] = np.array(layout.modes)
        kept |= {dim: layout.coordinate(dim, values) for dim, values in new.items()}
        return xr.Dataset(variables, kept, self.ensemble.attrs | {"stage": stage})


def _conclude(
    finish: Callable[[Any, Any], dict[str, Any]],
    end: float,
    total: Any,
    context: Any,
    census: Census,
) -> dict[str, Any]:
    running = int(total.count)
    census.check(running, end)
    biased = f"The averages are over the {running} that lasted, and may be biased."
    census.report(biased if running else "None lasted, so the averages are NaN.")
    results = finish(total, context) | census.counts | {"n_running": running}
    if "stationary" in results:
        results["stationary"] &= census.lost == 0
    return results


def describe(result: xr.Dataset, name: str, long_name: str, units: str) -> None:
    """Label a statistic and its error, whose unit depends on the quantity that was chosen."""
    result[name].attrs.update(long_name=long_name, units=units)
    result[f"{name}_error"].attrs.update(
        long_name=f"standard error of the {long_name}", units=units
    )


def with_errors(outputs: Mapping[str, tuple[str, ...]]) -> dict[str, tuple[str, ...]]:
    """The `outputs`, each followed by its standard error."""
    return {name + suffix: dims for name, dims in outputs.items() for suffix in ("", "_error")}


#: The outputs that `Stream.averages` adds to every result.
TALLIES: dict[str, tuple[str, ...]] = dict.fromkeys(("n_running", *COUNTS), ())

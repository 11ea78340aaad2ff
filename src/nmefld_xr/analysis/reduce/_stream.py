"""Lazy reductions of an ensemble, in memory that does not grow with the stored samples.

Each block of samples becomes a small summary, and summaries are added up in a fixed order. The
blocks have one size whatever the ensemble's chunks are, so the bits of a result depend neither on
the chunks nor on the scheduler.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from nmefld_xr.analysis.reduce._bins import BinSums, bin_edges, span_edges
from nmefld_xr.analysis.reduce._block import BLOCK, Block, summarised
from nmefld_xr.analysis.reduce._census import Census
from nmefld_xr.analysis.reduce._labelled import labelled
from nmefld_xr.analysis.reduce._observables import Observer
from nmefld_xr.analysis.reduce._quantities import EXPECTED, declared_as, is_summed, needs, only_sums
from nmefld_xr.analysis.reduce._summaries import add_up, apply
from nmefld_xr.core import Point, box, each_block, point_objects, tidied
from nmefld_xr.dynamics import generator_words
from nmefld_xr.errors import InputError
from nmefld_xr.schema import MODE_DIMS, VARIABLES, Array, FloatArray, Layout, require
from nmefld_xr.units import to_internal


def _bin_sums(names: Sequence[str], edges: Array, block: Block) -> BinSums:
    inner = edges[(edges > block.first) & (edges < block.first + block.shape[1])]
    cuts, first = np.append(0, inner - block.first), int(np.sum(edges <= block.first)) - 1
    if "sums" in block.samples:
        return BinSums(first, np.add.reduceat(block.samples["sums"], cuts, axis=-1))
    return BinSums(first, block.sums(names, cuts))


def _first(wanted: Any, _other: Any) -> Any:
    return wanted


def _of_bins(moments: Callable[[FloatArray], Any], sums: BinSums) -> Any:
    return moments(sums.values)


def _count(end: float, observer: Array, status: Array, final_time: Array, *marks: Array) -> Array:
    where, rows = observer.flat[0].point.where, [each.reshape(status.size, -1) for each in marks]
    return box(Census(status.ravel(), final_time.ravel(), end, where, *rows), observer.ndim)


def first_sample(ensemble: object, start: object) -> int:
    """The index of the first sample from the time `start` on, or else of the run's second half."""
    if is_summed(ensemble):
        raise only_sums()
    t = tidied(require(ensemble, ["position", "t"], EXPECTED))["t"].values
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
        main = "sums" if is_summed(ensemble) else "position"
        ensemble = tidied(require(ensemble, [main, "status", "final_time", "t"], EXPECTED))
        inputs = list(dict.fromkeys(n for each in quantities for n in needs(ensemble, each)))
        self.ensemble, self.layout = require(ensemble, inputs, EXPECTED), Layout.of(ensemble)
        self.t = np.asarray(ensemble.variables["t"].values, dtype=float)[first:]
        self._first, self._quantities = first, tuple(quantities)
        if extra := [dim for dim in self.layout.sweep if dim not in ensemble.variables[main].dims]:
            raise InputError(
                f"{main} does not vary along {extra[0]!r}. Select modes from the result, and "
                "not from the ensemble."
            )
        if 0 in ensemble.variables["status"].shape:
            raise InputError("The ensemble holds no trajectory.")
        if len(self.t) < least:
            raise InputError(
                f"This needs at least {least} samples in time, and there are {len(self.t)}. "
                "Use a longer duration or a shorter interval."
            )
        if np.any(np.diff(self.t) <= 0):
            raise InputError("The ensemble's times t must increase.")
        self._sampled = [name for name in inputs if "trajectory" in ensemble.variables[name].dims]
        fixed = [name for name in inputs if name not in self._sampled]
        self._spans = span_edges(self.t, ensemble["time_span"].values) if main == "sums" else None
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

    def _chunked(self, variable: xr.Variable, name: str, sizes: Mapping[str, int]) -> da.Array:
        """One sweep point a block, and whole along the dimensions that `sizes` leaves out."""
        dims = (*self.layout.sweep, *VARIABLES[name].dimensions(self.layout.modes))
        if variable.dims != dims:
            variable = variable.set_dims(
                {dim: self.ensemble.sizes[dim] for dim in dims} | dict(variable.sizes)
            )
        wanted = tuple(1 if dim in self.layout.sweep else sizes.get(dim, -1) for dim in dims)
        if variable.chunks is None:
            return variable.chunk(dict(zip(dims, wanted, strict=True))).data
        chunks = da.core.normalize_chunks(wanted, variable.shape)
        same = chunks == variable.chunks
        return variable.data if same else variable.data.rechunk(chunks, method="tasks")

    def blocks(self, kernel: Callable[[Block], Any], sizes: Mapping[str, int] = BLOCK) -> da.Array:
        """The kernel's summaries, over the sweep and the blocks of trajectories and of time."""
        if self._spans is not None:
            raise only_sums()
        return self._blocks(kernel, self.ensemble, sizes, sizes["t"])

    def _blocks(
        self, kernel: Callable[[Block], Any], data: xr.Dataset, sizes: Mapping[str, int], step: int
    ) -> da.Array:
        samples = {name: self._chunked(data.variables[name], name, sizes) for name in self._sampled}
        return summarised(kernel, self.observers, samples, self._first, step)

    def _marks(self) -> dict[str, xr.Variable]:
        """What two trajectories have in common only if they share their noise."""
        held, modes = self.ensemble.variables, len(self.layout.modes)
        sizes = held["checkpoint"].sizes if modes and "checkpoint" in held else {}
        if sizes.get("segment") and sizes.get("word"):
            last = {"segment": slice(-1, None), "word": generator_words(modes)}
            return {"checkpoint": held["checkpoint"].isel(last)}
        return {name: held[name] for name in {"final_momentum"} & held.keys()}

    def census(self, after: da.Array | None = None) -> da.Array:
        """Each sweep point's `Census`.

        It needs the end of the run. It comes `after` any given summaries over time, whose samples
        dask would otherwise keep until then.
        """
        variables = {name: self.ensemble.variables[name] for name in ("status", "final_time")}
        arrays = [self._chunked(v, name, {}) for name, v in (variables | self._marks()).items()]
        sweep = list(range(len(self.layout.sweep)))
        sources = [(a, sweep + [None] * (a.ndim - len(sweep))) for a in (self.observers, *arrays)]
        count = partial(_count, float(self.t[-1]))
        census = each_block(count, sources, self.observers.chunks, object, "census")
        return census if after is None else apply(_first, census, add_up(apply(bool, after), -1))

    def averages(
        self,
        kernel: Callable[[Block], Any],
        moments: Callable[[Any], Any],
        finish: Callable[[Any, Any], dict[str, Any]],
        *,
        context: da.Array | None = None,
    ) -> da.Array:
        """Statistics over time of the trajectories that last to the end.

        The kernel's summaries are added over time. `moments` reduces each such sum over its whole
        trajectories, and `finish` turns the total of those into named arrays. It is also given the
        sweep point's `context`, which by default is its `Observer`.
        """
        rows = add_up(self.blocks(kernel), -1, skip=self._first // BLOCK["t"])
        return self._concluded(apply(moments, rows), finish, context)

    def _concluded(self, rows: da.Array, finish: Any, context: da.Array | None) -> da.Array:
        context = self.observers if context is None else context
        conclude = partial(_conclude, finish, self.t[-1])
        return apply(conclude, add_up(rows, -1), context, self.census())

    @cached_property
    def edges(self) -> Array:
        """The index of the first sample in each bin of time, and then the number of samples."""
        return bin_edges(len(self.t), 1 if self._spans is None else int(self._spans[1]))

    def binned(
        self,
        moments: Callable[[FloatArray], Any],
        finish: Callable[[Any, Any], dict[str, Any]],
        context: da.Array | None = None,
    ) -> da.Array:
        """As `averages`, from the samples or from their stored sums.

        `moments` is given the sums (column, trajectory, bin) over the bins of `edges`. The columns
        are the components of the stream's quantities, in their order.
        """
        if self._spans is None:
            return self.averages(
                partial(_bin_sums, self._quantities, self.edges),
                partial(_of_bins, moments),
                finish,
                context=context,
            )
        labels = self.ensemble["summand"].values
        columns = np.concatenate([np.flatnonzero(labels == name) for name in self._quantities])
        whole = np.array_equal(columns, np.arange(len(labels)))
        data = self.ensemble if whole else self.ensemble[["sums"]].isel(summand=columns)
        kernel = partial(_bin_sums, self._quantities, np.searchsorted(self._spans, self.edges))
        step = data.variables["sums"].chunksizes.get("time_span", (len(self._spans),))[0]
        blocks = self._blocks(kernel, data, BLOCK | {"time_span": step}, step)
        rows = apply(partial(_of_bins, moments), add_up(blocks, -1))
        return self._concluded(rows, finish, context)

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
        own = VARIABLES[declared_as(quantity)].dimensions(self.layout.modes)
        return tuple(dim for dim in own if dim in (*MODE_DIMS, "lead", "site", "control_function"))

    def width(self, quantity: str) -> int:
        """The number of components of `quantity`."""
        if self._spans is not None and (held := self.ensemble["summand"].values == quantity).any():
            return int(held.sum())
        return math.prod(self.ensemble.sizes[dim] for dim in self.components(quantity))

    def label(
        self,
        results: da.Array,
        outputs: Mapping[str, tuple[str, ...]],
        stage: str,
        coordinates: Mapping[str, Array] | None = None,
    ) -> xr.Dataset:
        """The `results` as a dataset. See `labelled`."""
        return labelled(self.ensemble, results, outputs, stage, coordinates)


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
    results: dict[str, Any] = finish(total, context) | census.counts | {"n_running": running}
    if "stationary" in results:
        results["stationary"] &= census.lost == 0
    return results

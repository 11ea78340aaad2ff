"""Progress bars and the table of results."""

import contextlib
import itertools
import math
import re
import sys
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import xarray as xr
from rich import box, progress
from rich.console import Console
from rich.table import Table

from nmefld_xr.schema import Layout
from nmefld_xr.units import to_units

#: What the table shows of a result, besides N_vib and the current.
ESTIMATES = (
    "sticking",
    "desorption",
    "mean_energy_loss",
    "rate",
    "transmission_coefficient",
    "escape_rate",
    "lifetime",
)


def show(*things: Any) -> None:
    """Print text as it is, whatever brackets it holds, and tables without cutting a number."""
    console = Console(markup=False, highlight=False, emoji=False, soft_wrap=True)
    for thing in things:
        if isinstance(thing, Table):
            console.width = 10**4
            console.print("", thing, "")
        else:
            console.print(thing)


def note(text: str) -> None:
    print(text, file=sys.stderr)


def table(*headers: str, left: int = 1) -> Table:
    """An empty table whose first `left` columns hold text."""
    result = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
    for index, header in enumerate(headers):
        result.add_column(header, justify="left" if index < left else "right", no_wrap=True)
    return result


@contextlib.contextmanager
def bar(name: str, total: int, done: int) -> Iterator[Callable[[int], None]]:
    """A progress bar over bytes. In a log file it leaves one line, when it ends."""
    columns = (
        progress.TextColumn("{task.description:<24}", markup=False),
        progress.BarColumn(bar_width=24),
        progress.TaskProgressColumn(),
        progress.TimeRemainingColumn(elapsed_when_finished=True),
    )
    with progress.Progress(*columns, console=Console(stderr=True), refresh_per_second=4) as shown:
        task = shown.add_task(name, total=total, completed=done)
        yield lambda size: shown.advance(task, size)


def with_error(value: float, error: float) -> str:
    """The value, rounded at its error's second digit."""
    if not (math.isfinite(value) and math.isfinite(error) and error > 0):
        return f"{value:.4g}"
    last = math.floor(math.log10(error)) - 1
    power = math.floor(math.log10(max(abs(value), error)))
    if -3 <= power < 6 and last >= -6:
        digits = max(0, -last)
        return f"{value:.{digits}f} ± {error:.{digits}f}"
    digits, scale = min(power - last, 6), 10.0**power
    return f"({value / scale:.{digits}f} ± {error / scale:.{digits}f})e{power}"


def points(dataset: xr.Dataset) -> Iterator[tuple[dict[str, str], xr.Dataset]]:
    """Each sweep point's labels and data. Methods vary fastest, to be compared."""
    dims = sorted(Layout.of(dataset).sweep, key=lambda dim: dim == "method")
    for index in itertools.product(*(range(dataset.sizes[dim]) for dim in dims)):
        point = dataset.isel(dict(zip(dims, index, strict=True)))
        yield {dim: label(point[dim].values) for dim in dims}, point


def label(values: Any) -> str:
    values = np.ravel(values).tolist()
    words = [f"{value:.6g}" if isinstance(value, float) else str(value) for value in values]
    if len(words) > 12:
        return f"{len(words)} values from {words[0]} to {words[-1]}"
    return ", ".join(words)


def _heading(name: str, variable: xr.DataArray) -> str:
    unit = variable.attrs.get("units", "1")
    if name == "phi" and unit == "eV":
        unit = "V"
    return name if unit == "1" else f"{name} [{unit}]"


def _estimates(point: xr.Dataset) -> Iterator[tuple[str, xr.Dataset, str]]:
    """The heading, data and name of each mean that the table shows."""
    modes = Layout.of(point).modes
    for mode in modes if "excitation" in point else ():
        several = "mode" in point.dims
        yield (
            "N_vib" + f" ({mode})" * several,
            point.sel(mode=mode) if several else point,
            "excitation",
        )
    if "current" in point and point.sizes.get("lead", 0) > 1:
        first = point.isel(lead=0)
        yield _heading("current", first["current"]), first, "current"
    for name in ESTIMATES:
        if name in point and point[name].size == 1:
            yield _heading(name, point[name]), point, name


def _row(labels: dict[str, str], point: xr.Dataset, counted: list[str]) -> dict[str, str]:
    row = {_heading(dim, point[dim]) if dim in point.coords else dim: labels[dim] for dim in labels}
    for heading, data, name in _estimates(point):
        row[heading] = with_error(data[name].item(), float(data.get(f"{name}_error", np.nan)))
        if (bias := f"{name}_method_error") in data:
            row[heading.replace("N_vib", "method error")] = f"{float(data[bias]):.2g}"
    for flag in [flag for flag in ("reliable", "stationary") if flag in point][:1]:
        row[flag] = "yes" if point[flag].all() else "NO"
    return row | {n[2:].replace("_", " "): str(point[n].item()) for n in counted if n in point}


def _causes(point: xr.Dataset) -> list[str]:
    """Each line of the doubts, without the size that the table gives as a column."""
    text = "\n".join(np.ravel(point.get("doubt", "")))
    if "excitation_method_error" in point:
        text = re.sub(r" \(an error of [^)]*\)", "", text)
    return list(dict.fromkeys(filter(None, text.splitlines())))


def results(statistics: xr.Dataset, quantum: xr.Dataset | None = None) -> Iterator[Table | str]:
    """A table with one row for each sweep point and method, and then the doubts that it cites."""
    statistics = statistics.compute()
    if "rate" in statistics:
        statistics = to_units(statistics, rate="1/ps")
    found = list(points(statistics))
    if quantum is not None:
        verdict = "reliable" if "reliable" in statistics else "stationary"
        quantum = quantum.assign({verdict: quantum["converged"]}).compute()
        for labels, point in points(quantum):
            same = [i for i, (each, _) in enumerate(found) if labels.items() <= each.items()]
            found.insert(max(same, default=len(found)) + 1, (labels | {"method": "quantum"}, point))
    counts = ("n_left_grid", "n_overflowed", "n_stopped", "n_undecided", "n_beads")
    counted = [name for name in counts if name in statistics and statistics[name].any()]
    rows: list[dict[str, str]] = []
    doubts: dict[str, int] = {}
    for labels, point in found:
        rows.append(_row(labels, point, counted))
        if causes := _causes(point):
            cited = sorted(doubts.setdefault(cause, len(doubts) + 1) for cause in causes)
            rows[-1]["reliable"] = f"NO ({', '.join(map(str, cited))})"
    headings = list(dict.fromkeys(heading for row in rows for heading in row))
    result = table(*headings, left=0)
    for row in rows:
        result.add_row(*(row.get(heading, "") for heading in headings))
    yield result
    yield from (f"({number}) {doubt}" for doubt, number in doubts.items())

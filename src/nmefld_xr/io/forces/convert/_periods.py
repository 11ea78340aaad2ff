"""Complete a periodic grid that lacks its end point, as periodic codes write it."""

from collections.abc import Iterable, Sequence

import numpy as np
import xarray as xr

from nmefld_xr.errors import caution
from nmefld_xr.io.forces.parsing import Source
from nmefld_xr.schema import FloatArray


def _next_point(x: FloatArray) -> float:
    return float(x[-1] + np.ptp(x) / (len(x) - 1))


def _lacks_end(tables: Iterable[xr.DataArray], mode: str) -> bool | None:
    """Whether the first point comes one step after the last, or is the last. None if unclear.

    The reading counts under which the tables are as smooth across the seam as elsewhere. Equal ends
    do not settle it, since the centres of bins around a minimum have them too.
    """
    inside = closed = opened = jump = step = 0.0
    even = True
    for table in (table for table in tables if mode in table.dims):
        y, x = table.transpose(mode, ...).values.reshape(table.sizes[mode], -1), table[mode].values
        if len(y) < 4 or not (scale := np.ptp(y, axis=0).max()) > 1e-9 * abs(y).max():
            continue
        order, y = min(4, len(y) - 2), y / scale
        even = bool(np.ptp(np.diff(x)) < 0.02 * np.ptp(x) / len(x))
        inside += abs(np.diff(y, order, axis=0)).max()
        opened += abs(np.diff(np.r_[y[-order:], y[:order]], order, axis=0)).max()
        seam = abs(np.diff(np.r_[y[-order - 1 : -1], y[: order + 1]], order, axis=0)).max()
        closed += max(seam, 6 * abs(y[-1] - y[0]).max())
        jump += abs(y[-1] - y[0]).max()
        step += max(abs(y[1] - y[0]).max(), abs(y[-1] - y[-2]).max())
    if not step + inside:
        return None
    if even and opened < 1.5 * inside + 1e-6 and closed > 2 * opened + 1e-6:
        return True
    if jump > 0.2 * step + 1e-6:
        caution(
            f"A periodic grid holds both ends of its period, but the data differ between the ends "
            f"of {mode}. If the end point is missing, repeat the first row at the period's end."
        )
        return None
    return False


def period_of(sources: Sequence[Source], mode: str, known: xr.DataArray | None) -> float | None:
    """The period of `mode`, as the sources' tables or a `known` one show it."""
    owners = [list(s.data.values()) for s in sources if s.data.sizes.get(mode, 0) > 1]
    periods = []
    for tables in owners + ([] if known is None else [[known]]):
        x = next(table[mode].values for table in tables if mode in table.dims)
        lacks = _lacks_end(tables, mode)
        if lacks is None and abs(_next_point(x) - x[0] - 2 * np.pi) < 1e-4:
            lacks = True
        if lacks is not None:
            periods.append((_next_point(x) if lacks else x[-1]) - x[0])
    return max(periods, default=None)


def completed(x: FloatArray, period: float) -> FloatArray:
    """The grid with the end of its period, if only that is missing."""
    gap = x[0] + period - x[-1]
    missing = len(x) > 1 and 0.5 * np.diff(x).min() < gap < 1.5 * np.diff(x).max()
    return np.r_[x, x[0] + period] if missing else x


def close(source: Source, mode: str, period: float) -> None:
    """Repeat the source's first point at the end of the period, if it lacks that."""
    if mode not in source.data.dims:
        return
    old = source.data[mode]
    x = completed(old.values, period)
    if len(x) > old.size:
        index = {mode: [*range(old.size), 0]}
        source.data = source.data.isel(index).assign_coords({mode: (mode, x, old.attrs)})
        if source.lines is not None:
            source.lines = source.lines.isel(index, missing_dims="ignore")
        source.assumed.append(f"The grid of {mode} lacks its end point. Its period is {period:g}.")

"""Which trajectories ended early, and whether the samples of all others are there. NumPy only."""

import numpy as np

from nmefld_xr.errors import InputError, StoreError, warn
from nmefld_xr.schema import Array, Status

COUNTS = ("n_left_grid", "n_overflowed", "n_stopped")

_UNFINISHED = "The ensemble is unfinished or damaged. Repeat the run or the save that wrote it."


def repeats(rows: Array) -> int:
    """How many rows repeat another. Without noise all may be alike, and that is no fault."""
    distinct = len(np.unique(rows, axis=0))
    return len(rows) - distinct if distinct > 1 else 0


class Census:
    """How the trajectories of one sweep point ended, up to the time `end` of the last sample.

    Two completed trajectories with the same row of `marks` have had the same noise.
    """

    def __init__(
        self, status: Array, final_time: Array, end: float, where: str, marks: Array | None = None
    ) -> None:
        there = ~(np.isnan(status) & np.isnan(final_time))  # `where` has masked the others
        marks = np.zeros((0, 1)) if marks is None else marks[status == Status.COMPLETED]
        status, final_time = status[there], final_time[there]
        unknown = ~np.isin(status, list(Status)) | ~np.isfinite(final_time)
        if unknown.any():
            raise StoreError(f"{unknown.sum()} trajectories{where} have no status. {_UNFINISHED}")
        self.where, self.total = where, len(status)
        stopped = (status == Status.STOPPED_BELOW) | (status == Status.STOPPED_ABOVE)
        kinds = (status == Status.LEFT_GRID, status == Status.OVERFLOWED, stopped)
        self.counts = {
            name: int(np.sum(kind & (final_time <= end)))
            for name, kind in zip(COUNTS, kinds, strict=True)
        }
        self.failed = int(np.sum((status == Status.FAILED) & (final_time <= end)))
        self._short = bool(np.any(final_time[status == Status.COMPLETED] < end))
        self._completed = int(np.sum(status == Status.COMPLETED))
        # Samples may be infinite for a while before an overflow is noticed, so those do not count.
        self._ends = np.sort(final_time[kinds[0] | stopped])
        #: The number of trajectories that repeat the noise of another.
        self.shared = repeats(marks) + repeats(self._ends[self._ends > 0])

    @property
    def lost(self) -> int:
        """The number of trajectories that ended early."""
        return sum(self.counts.values()) + self.failed

    @property
    def dependence(self) -> str:
        """A doubt, if the trajectories are not independent."""
        if not self.shared:
            return ""
        return (
            f"{self.shared} of {self.total} trajectories{self.where} have the same noise as "
            "others, so the error bars are too small. Give each run that is joined its own seed."
        )

    def check(self, running: Array | int, t: Array | float) -> None:
        """Refuse statistics from fewer trajectories than were `running` at the times `t`."""
        later = len(self._ends) - np.searchsorted(self._ends, np.multiply(t, 1 + 1e-9), "right")
        missing = int(np.max(self._completed + later - running))
        if missing > 0 and self._short:
            raise InputError(
                f"The run{self.where} ends before the last t. Join runs of different durations "
                "with join='inner', or join their results."
            )
        if missing > 0:
            raise StoreError(
                f"{missing} trajectories{self.where} have NaN samples where their status says "
                f"that they were running. {_UNFINISHED}"
            )

    def report(self, consequence: str, *, stops: bool = True) -> None:
        """Warn of repeated and lost trajectories. Without `stops`, a stop is no loss."""
        if self.shared:
            warn(self.dependence)
        causes = (
            ("n_left_grid", "left the grid (widen x)", True),
            ("n_overflowed", "overflowed (the dynamics is unstable, or dt is too large)", True),
            ("n_stopped", "were stopped", stops),
        )
        found = [f"{self.counts[n]} {words}" for n, words, on in causes if on and self.counts[n]]
        found += [f"{self.failed} failed in their calculator"] if self.failed else []
        if found:
            warn(f"Of {self.total} trajectories{self.where}, {' and '.join(found)}. {consequence}")

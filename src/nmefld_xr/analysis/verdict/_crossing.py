"""What an embedding leaves out for trajectories that just cross a barrier."""

from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from nmefld_xr.analysis.verdict import _doubts
from nmefld_xr.analysis.verdict._causes import Evidence, Run
from nmefld_xr.analysis.verdict._judged import run_of
from nmefld_xr.core import Point
from nmefld_xr.dynamics.start import Preparation
from nmefld_xr.schema import PREPARATION, FloatArray, Layout

#: A rate has a step of its own, and in equilibrium the path's history matters little.
_CAUSES = ("fit", "electrons", "markovian")


@dataclass(frozen=True)
class CrossingJudge:
    """Judges the friction along the orbits through given states."""

    run: Run
    causes: tuple[str, ...]

    @classmethod
    def of(cls, embedding: xr.Dataset) -> tuple["CrossingJudge", dict[str, xr.Variable]]:
        """The judge, and the lazy tables that it reads besides those of the forces."""
        record = Preparation.of(embedding, "passage").record
        tables = {name: table for name, table in record.items() if name not in PREPARATION}
        # A friction that was given need not be electronic, and may be as strong as it likes.
        causes = _CAUSES + ("kicks",) * ("population" in embedding)
        return cls(run_of(embedding, Layout.of(embedding)), causes), tables

    def errors(self, point: Point, x: FloatArray, p: FloatArray) -> list[tuple[str, float]]:
        """Each cause, with its relative error in the friction."""
        states = {"final_position": x, "final_momentum": p, "status": np.zeros(len(x))}
        evidence = Evidence(self.run, replace(point, arrays=point.arrays | states))
        with np.errstate(all="ignore"):
            found = evidence.in_friction(vibrating=False)
            return [(cause, error) for cause, error in found if cause in self.causes]

    @staticmethod
    def doubts(errors: list[tuple[str, float]], transmission: float) -> list[str]:
        """A rate depends on the friction only as far as its transmission falls short of 1."""
        share = min(max(1 - transmission, 0), 1)
        return _doubts.too_large([(cause, share * error) for cause, error in errors], _doubts.RATE)

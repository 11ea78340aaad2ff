"""What is asked of one fit."""

from dataclasses import dataclass

from nmefld_xr.embedding.fit._least_squares import SCHEMES

#: Frequencies up to this multiple of the highest vibration come first when a fit cannot meet all.
NEAR = 4.0


@dataclass(frozen=True)
class Settings:
    """What the user asked of one fit. `kind` is one of the `SCHEMES`."""

    kind: str
    tolerance: float
    poles: int | None
    boundaries: tuple[str, ...]
    local: bool = False
    band: tuple[float, float] | None = None
    smoothing: float | None = None
    window: float | None = None
    #: Whether the fit is only a means to trajectories, so that what they cannot feel may be off.
    for_motion: bool = False

    @property
    def free(self) -> bool:
        """Whether the fit may give up high frequencies. Positive lines gain nothing by that."""
        return self.band is None and self.poles is None and self.kind != "ou"

    @property
    def size(self) -> int:
        """The stored number of poles."""
        return self.poles or SCHEMES[self.kind].limit

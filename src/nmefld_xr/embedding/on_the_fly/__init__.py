"""An embedding without a grid, computed where trajectories go."""

from nmefld_xr.embedding.on_the_fly._on_the_fly import OnTheFly, on_the_fly

__all__ = ["OnTheFly", "on_the_fly"]

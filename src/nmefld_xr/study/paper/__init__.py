"""The results of the method's paper, recomputed and redrawn."""

from nmefld_xr.study.paper._paper import reproduce

__all__ = ["reproduce"]

"""Embeddings: friction and noise in a form that the integrator can step.

The Markovian limit is here. `fit`, `path` and `on_the_fly` each give a kind with memory.
"""

from nmefld_xr.embedding._markovian import markovian
from nmefld_xr.embedding._reconstruct import reconstruct

__all__ = ["markovian", "reconstruct"]

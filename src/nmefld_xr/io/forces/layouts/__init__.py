"""One module for each layout. It says whether it `recognises` a source, and can `read` it."""

from nmefld_xr.io.forces.layouts._open_source import holds_a_potential, open_source

__all__ = ["holds_a_potential", "open_source"]

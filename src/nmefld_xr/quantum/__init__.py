"""The fully quantum benchmark: HEOM with a quantised vibration."""

from nmefld_xr.quantum._quantum_steady_state import quantum_steady_state

__all__ = ["quantum_steady_state"]

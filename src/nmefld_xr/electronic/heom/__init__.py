"""The fermionic hierarchical equations of motion (HEOM), at fixed nuclear positions."""

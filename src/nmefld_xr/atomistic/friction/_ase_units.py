"""ASE's units in the package's. Both use eV and Å, so the unit of time fixes all others."""

from ase import units

#: ASE's unit of time, Å √(u/eV), in ħ/eV. It is also ASE's unit of momentum in ħ/Å, and that of
#: friction in ħ/Å².
TIME = units._e / (units._hbar * units.second)
#: 1 u in ħ²/(eV Å²).
MASS = TIME**2

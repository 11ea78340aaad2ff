"""The variables of all stages in one table."""

from nmefld_xr.schema.variables import (
    _atoms,
    _balance,
    _embedding,
    _ensemble,
    _forces,
    _quantum,
    _rates,
    _statistics,
    _surface,
    _transport,
    _verdict,
)
from nmefld_xr.schema.variables._variable import Variable

_STAGES = (
    _forces,
    _embedding,
    _ensemble,
    _statistics,
    _verdict,
    _balance,
    _surface,
    _quantum,
    _transport,
    _rates,
    _atoms,
)

VARIABLES: dict[str, Variable] = {}
for _module in _STAGES:
    assert not VARIABLES.keys() & _module.VARIABLES.keys(), "a variable is declared twice"
    VARIABLES |= _module.VARIABLES

"""The declarations: one short file for each stage, and the table of them all."""

from nmefld_xr.schema.variables._balance import VARIABLES as BALANCE
from nmefld_xr.schema.variables._embedding import FRICTION, NOISE, QUANTUM_HEAT
from nmefld_xr.schema.variables._ensemble import Status
from nmefld_xr.schema.variables._forces import COUNTING, INELASTIC, SCALES, SURFACES
from nmefld_xr.schema.variables._quantum import VARIABLES as QUANTUM
from nmefld_xr.schema.variables._rates import VARIABLES as RATES
from nmefld_xr.schema.variables._registry import VARIABLES
from nmefld_xr.schema.variables._variable import (
    MODE_DIMS,
    Array,
    ComplexArray,
    FloatArray,
    Variable,
)
from nmefld_xr.schema.variables._verdict import GAUGES, PREPARATION, VERDICT, verdict

__all__ = [
    "BALANCE",
    "COUNTING",
    "FRICTION",
    "GAUGES",
    "INELASTIC",
    "MODE_DIMS",
    "NOISE",
    "PREPARATION",
    "QUANTUM",
    "QUANTUM_HEAT",
    "RATES",
    "SCALES",
    "SURFACES",
    "VARIABLES",
    "VERDICT",
    "Array",
    "ComplexArray",
    "FloatArray",
    "Status",
    "Variable",
    "verdict",
]

"""Every variable's name, dimensions and unit, declared once, and how to read a dataset's layout."""

from nmefld_xr.schema._balance import VARIABLES as BALANCE
from nmefld_xr.schema._embedding import FRICTION, NOISE
from nmefld_xr.schema._ensemble import Status
from nmefld_xr.schema._forces import COUNTING, INELASTIC, SCALES, SURFACES
from nmefld_xr.schema._layout import BOUNDARIES, Layout, carried, require
from nmefld_xr.schema._quantum import VARIABLES as QUANTUM
from nmefld_xr.schema._rates import VARIABLES as RATES
from nmefld_xr.schema._registry import VARIABLES
from nmefld_xr.schema._reserved import RESERVED
from nmefld_xr.schema._variable import MODE_DIMS, Array, ComplexArray, FloatArray, Variable
from nmefld_xr.schema._verdict import GAUGES, PREPARATION, VERDICT, verdict

__all__ = [
    "BALANCE",
    "BOUNDARIES",
    "COUNTING",
    "FRICTION",
    "GAUGES",
    "INELASTIC",
    "MODE_DIMS",
    "NOISE",
    "PREPARATION",
    "QUANTUM",
    "RATES",
    "RESERVED",
    "SCALES",
    "SURFACES",
    "VARIABLES",
    "VERDICT",
    "Array",
    "ComplexArray",
    "FloatArray",
    "Layout",
    "Status",
    "Variable",
    "carried",
    "require",
    "verdict",
]

"""Variables of the energy balance."""

from nmefld_xr.schema._variable import Variable

VARIABLES: dict[str, Variable] = {}

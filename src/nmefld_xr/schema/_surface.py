"""Variables of scattering, escape and lifetimes."""

from nmefld_xr.schema._variable import Variable

VARIABLES: dict[str, Variable] = {}

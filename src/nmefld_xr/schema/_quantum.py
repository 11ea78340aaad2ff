"""Variables of the fully quantum benchmark."""

from nmefld_xr.schema._variable import Variable

VARIABLES: dict[str, Variable] = {}

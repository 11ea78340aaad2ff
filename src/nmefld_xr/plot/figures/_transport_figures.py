"""The figure of a junction's conductance and inelastic spectrum."""

import xarray as xr
from matplotlib.axes import Axes

from nmefld_xr.errors import check_choice
from nmefld_xr.plot.figures._curves import chosen, title, zero_line
from nmefld_xr.plot.figures._statistics_figures import steady_state

_NAMES = {
    "conductance": "dI/dV",
    "conductance_slope": "d²I/dV²",
    "inelastic_spectrum": "(d²I/dV²) / (dI/dV)",
}


def conductance(
    derivatives: xr.Dataset, of: str = "conductance", *, ax: Axes | None = None
) -> Axes:
    """Plot a result of `nmefld_xr.conductance` against the bias, with error bars.

    Parameters
    ----------
    derivatives
        The result of `nmefld_xr.conductance`, in any units. A square marks each value that is
        unreliable, and a cross at the foot of the axes each that is missing.
    of
        ``"conductance"``, ``"conductance_slope"`` or ``"inelastic_spectrum"``.

    Examples
    --------
    >>> import nmefld_xr as nx
    >>> white = nx.markovian(nx.electronic_forces(nx.donor_acceptor(phi=[0.1, 0.15, 0.2])))
    >>> derivatives = nx.conductance(nx.steady_state(nx.propagate(white, trajectories=16)))
    >>> nx.plot.conductance(derivatives).get_ylabel()
    'dI/dV [e²/ħ]'
    """
    check_choice("variable", of, _NAMES)
    chosen(derivatives, [of], "the result of conductance")
    ax = steady_state(derivatives, of, along="phi", ax=ax)
    if of != "conductance":
        zero_line(ax)
    ax.set_ylabel(title(derivatives[of], _NAMES[of]))
    return ax

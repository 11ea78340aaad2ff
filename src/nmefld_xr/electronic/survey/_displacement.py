"""How far the electrons can displace the nuclei, which may be far beyond the bare well."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from nmefld_xr.electronic import negf
from nmefld_xr.electronic.survey._extent import Well
from nmefld_xr.errors import InputError
from nmefld_xr.models import Field, System, curvature
from nmefld_xr.schema import FloatArray

_STEPS = 30


def without_interaction(system: System) -> list[System]:
    """Free electrons that bracket the system: each beside empty sites, and beside filled ones."""
    interaction, bare = system.interaction, system.hamiltonian
    if interaction is None:
        return [system]
    filled = Field(
        lambda x: bare(x) + interaction(x).sum(axis=-1)[..., None] * np.eye(system.sites)
    )
    return [replace(system, hamiltonian=each, interaction=None) for each in (bare, filled)]


def _strongest(system: System, directions: FloatArray, x: FloatArray) -> FloatArray:
    """The force of the filling that pushes hardest along each position's direction."""
    slope = system.hamiltonian.gradient(x)
    levels, states = np.linalg.eigh(np.einsum("xk,xkmn->xmn", directions, slope))
    density = (states * (levels < 0)[:, None]) @ states.conj().swapaxes(1, 2)
    force = -np.einsum("xkmn,xnm->xk", slope, density).real
    if system.interaction is not None:
        pairs = -np.triu(system.interaction.gradient(x))
        helps = np.einsum("xk,xkmn->xmn", directions, pairs) > 0
        force = force + np.einsum("xkmn,xmn->xk", pairs, helps)
    return force


def _mean(system: System, x: FloatArray) -> FloatArray:
    return negf.spectra(system, x, np.zeros(0), tolerance=1e-4)["adiabatic_force"]


def _settled(well: Well, force: Callable[[FloatArray], FloatArray], x: FloatArray) -> FloatArray:
    """Where the bare potential balances `force`. Its own stiffness sets the length of a step."""
    potential, mass = well.system.potential, well.system.mass
    lengths, root = (mass * well.frequency) ** -0.5, np.sqrt(np.outer(mass, mass))
    low, high = np.transpose([pair or (-np.inf, np.inf) for pair in well.limits])
    for _ in range(_STEPS):
        squares, axes = np.linalg.eigh(curvature(potential, x) / root)
        squares = np.maximum(abs(squares), well.frequency.min() ** 2 / 4)
        compliance = (axes / squares[:, None]) @ axes.swapaxes(1, 2) / root
        step = np.einsum("xij,xj->xi", compliance, force(x) - potential.gradient(x))
        x = np.clip(x + step, low, high)
        if (abs(step) < 0.1 * lengths).all():
            break
    return x


def outermost(well: Well, system: System, spans: FloatArray) -> FloatArray:
    """The outermost wells (well, mode) of the mean force that lie beyond `spans` (mode, 2).

    No filling of the levels holds the nuclei further out than the one that pushes hardest. From
    there they slide inward to the first well. With an interaction that bound stands for the well.
    """

    def beyond(x: FloatArray) -> FloatArray:
        return x[((x < spans[:, 0]) | (x > spans[:, 1])).any(axis=1)]

    well, unit = replace(well, system=system), np.eye(len(spans))
    directions = np.concatenate([-unit, unit])
    starts = np.where(directions, spans.T.reshape(-1, 1), well.centre)
    try:
        x = beyond(_settled(well, partial(_strongest, system, directions), starts))
        if len(x) and system.interaction is None:
            x = beyond(_settled(well, partial(_mean, system), x))
    except (InputError, np.linalg.LinAlgError):  # the model does not hold that far out
        return starts[:0]
    # What has run away along a slope that never ends is in no well.
    reach = 4096 * np.array([well.length(mode) for mode in range(len(spans))])
    return x[(abs(x - well.centre) < reach).all(axis=1)]

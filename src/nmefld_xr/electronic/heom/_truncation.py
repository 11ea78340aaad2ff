"""What can be said about a hierarchy before solving it: its settings, energy window and size."""

import math
import numbers

import numpy as np

from nmefld_xr.electronic.heom._bath import Window
from nmefld_xr.electronic.heom._equations import Truncation
from nmefld_xr.electronic.heom._fock import Fock, couplings
from nmefld_xr.electronic.heom._hierarchy import tier_sizes
from nmefld_xr.electronic.heom._krylov import LARGEST
from nmefld_xr.electronic.heom._wide import WideFock, is_wide
from nmefld_xr.errors import InputError, check_count, check_memory
from nmefld_xr.models import System
from nmefld_xr.schema import FloatArray

MOST_POLES = 24
MOST_TIERS = 12
#: No hierarchy of more sites than this is quick.
MOST_SITES = 4
#: Searches start from this many poles.
FEW_POLES = 3


def check_settings(tolerance: float | None, tier: int | None, poles: int | None) -> None:
    """Refuse settings that make no sense."""
    if tolerance is not None and not (isinstance(tolerance, numbers.Real) and 0 < tolerance < 1):
        raise InputError(f"tolerance must be a number between 0 and 1, not {tolerance!r}.")
    for name, value, most in (("tier", tier, MOST_TIERS), ("poles", poles, MOST_POLES)):
        if value is not None and check_count(name, value) > most:
            raise InputError(f"{name} must be at most {most}, not {value!r}.")


def _block(fock: Fock) -> int:
    """The size of the largest block with a dense inverse: a product of two charge sectors."""
    return math.prod(math.comb(n, n // 2) ** 2 for n in np.bincount(fock.site_species).tolist())


def footprint(fock: Fock, poles: int, tier: int) -> tuple[int, float]:
    """The number of unknowns, and about how many bytes the forces at one position take."""
    sizes, sites = tier_sizes(fock, poles, tier), len(fock.site_species)
    each = 8 * (LARGEST + 100) + 200 * (tier + 2) * sites + 40 * _block(fock)
    labels = 40 * tier * math.comb(2 * (poles + fock.band_poles) * len(fock.channel_species), tier)
    return sum(sizes), float(each * sum(sizes) + labels + 32 * sizes[0] ** 2)


def effort(fock: Fock, poles: int, tier: int) -> float:
    """About how many seconds the forces at one position take on one core."""
    sizes = tier_sizes(fock, poles, tier)
    block = _block(fock) if fock.band_poles else sizes[0]
    return 0.02 + sum(sizes) * (block + 2) * (5e-6 if tier > 2 else 2.2e-6)


def check_size(fock: Fock, poles: int, tier: int) -> None:
    """Refuse a hierarchy that does not fit in memory."""
    unknowns, needed = footprint(fock, poles, tier)
    check_memory(
        needed,
        f"The hierarchy for {len(fock.site_species)} sites and {len(fock.channel_species)} lead "
        f"channels at tier={tier} and poles={poles} has {unknowns:.3g} unknowns. It",
        "Reduce tier or poles, raise tolerance, or use fewer sites or channels.",
    )


def _window(system: System, x: FloatArray) -> Window:
    # Adding an electron costs an orbital's energy, and at most all of a site's interactions.
    levels = np.linalg.eigvalsh(system.hamiltonian(x))
    if system.interaction is not None:
        u = system.interaction(x)
        extremes = np.minimum(u, 0).sum(axis=-1).min(), np.maximum(u, 0).sum(axis=-1).max()
        levels = np.add.outer(levels, extremes)
    energy = max(np.abs(levels - lead.mu).max() + 8 * lead.kT for lead in system.leads)
    energy += np.max(np.sum(np.abs(couplings(system, x)) ** 2, axis=(1, 2)))
    tail = 0.0 if all(lead.coupling.constant for lead in system.leads) else 0.3
    # Rounding lets neighbouring sweep points share the fit of the Fermi function.
    return Window(float(2.0 ** (np.round(2 * np.log2(energy)) / 2)), tail)


def lay_out(system: System, x: FloatArray, tier: int, poles: int) -> Truncation:
    """A truncation that serves the positions `x`, of shape (position, mode), if it fits."""
    fock = Fock.of(system, x)
    check_size(fock, poles, tier)
    return Truncation(int(tier), int(poles), _window(system, x), fock)


def widened(system: System, x: FloatArray, tier: int, poles: int) -> Truncation:
    """The same with wide bands outside the tiers, if the leads allow that, and of any size."""
    fock = Fock.of(system, x)
    if is_wide(system, x):
        fock = WideFock.around(fock, system, x)
    return Truncation(tier, poles, _window(system, x), fock)

"""One sweep point of a model, in the form that the solvers read. NumPy only."""

from dataclasses import dataclass

from nmefld_xr.models.entries import Field
from nmefld_xr.schema import FloatArray


@dataclass(frozen=True)
class Reservoir:
    """A lead, coupled through Σ_km V_m c†_k d_m + h.c. in each of its independent channels.

    `coupling` gives V with the shape (channel, site), in √eV. The level-width matrix is
    Γ_mn(E) = Σ_c V*_cm V_cn · W² / ((E − μ)² + W²). A wide band has W = inf. Where its
    coupling depends on x, the adiabatic force grows as Tr Γ′/2π · ln W, and W is then `cutoff`.
    """

    name: str
    mu: float
    kT: float
    bandwidth: float
    coupling: Field
    cutoff: float = 50.0


@dataclass(frozen=True)
class System:
    """H = Σ h_mn d†_m d_n + Σ_{m<n} U_mn n_m n_n + Σ p²/2m + potential, and its leads.

    `hamiltonian` is Hermitian, and `interaction` is real and symmetric with a zero diagonal.
    Both have the shape (site, site). Without interactions, `interaction` is None.
    """

    modes: tuple[str, ...]
    mass: FloatArray
    sites: int
    hamiltonian: Field
    interaction: Field | None
    potential: Field
    leads: tuple[Reservoir, ...]

"""Seeded random junctions, as a new user might write them. Energies are in eV."""

from dataclasses import dataclass

import numpy as np

import nmefld_xr as nx

BOLTZMANN = 8.617333e-5


def _pattern(rng, sites):
    """A coupling to sites or to bonds: one of them, or all with random signs and sizes."""
    bonds = int(sites > 1 and rng.random() < 0.5)
    pattern = rng.uniform(-1, 1, sites - bonds)
    pattern /= abs(pattern).max()
    if rng.random() < 0.5:
        pattern *= abs(pattern) == 1
    return np.diag(pattern, bonds) + bonds * np.diag(pattern, -bonds)


@dataclass(frozen=True)
class Junction:
    """A chain h + slope · x between two leads, or with `spin` one level that both leads touch."""

    h: np.ndarray
    slope: np.ndarray
    interaction: float
    spin: bool
    frequency: float
    gamma: float
    kT: float
    bias: float
    bandwidth: float

    @classmethod
    def of(cls, seed):
        """One in eight has an interaction, on one level with spin or between two sites."""
        rng = np.random.default_rng(seed)

        def spread(low, high):
            return float(np.exp(rng.uniform(np.log(low), np.log(high))))

        frequency = spread(0.003, 0.15)
        gamma, kT = spread(2 * frequency, 1.0), BOLTZMANN * spread(10, 300)
        bias = rng.uniform(0, 1.2) * (rng.random() < 0.8)
        interaction = rng.uniform(0.02, 0.3) * (rng.random() < 1 / 8)
        spin = bool(interaction) and rng.random() < 0.5
        sites = 2 - spin if interaction else int(rng.integers(1, 7))
        hopping = np.diag(rng.uniform(0.05, 0.3, sites - 1), 1)
        h = np.diag(rng.uniform(-0.4, 0.4, sites)) + hopping + hopping.T
        slope = _pattern(rng, sites) * rng.uniform(0.05, 0.5) * np.sqrt(2 * frequency * gamma)
        if spin:
            h, slope = (np.kron(each, np.eye(2)) for each in (h, slope))
        bandwidth = rng.choice([10.0, np.inf])
        return cls(h, slope, interaction, spin, frequency, gamma, kT, bias, bandwidth)

    @classmethod
    def strong(cls, seed):
        """Up to two warm and narrow levels with strong coupling, for the quantum solver."""
        rng = np.random.default_rng([1, seed])
        frequency, gamma = np.exp(rng.uniform(*np.log([[0.05, 0.04], [0.15, 0.2]])))
        sites = 1 + (rng.random() < 0.9)
        h = np.diag(rng.uniform(-0.25, 0.25, sites)) + rng.uniform(0, 0.2) * (1 - np.eye(sites))
        slope = _pattern(rng, sites) * rng.uniform(0.2, 0.6) * np.sqrt(2 * frequency * gamma)
        return cls(h, slope, 0.0, False, frequency, gamma, 0.025, rng.uniform(0, 0.6), 10.0)

    def model(self):
        h, slope = self.h, self.slope
        widths = self.gamma * (np.ones((2, 2)) if self.spin else np.eye(len(h))[[0, -1]])
        band = {"kT": self.kT, "bandwidth": self.bandwidth}
        return nx.Model(
            hamiltonian=lambda x: h + slope * x,
            interaction=self.interaction or None,
            leads={
                "left": nx.Lead(widths[0].tolist(), mu=self.bias / 2, **band),
                "right": nx.Lead(widths[1].tolist(), mu=-self.bias / 2, **band),
            },
            potential=nx.harmonic(self.frequency),
        )

    def __str__(self):
        coupling = abs(self.slope).max() / np.sqrt(2 * self.frequency * self.gamma)
        return (
            f"{'spin' if self.spin else len(self.h)} U={self.interaction:.2f} "
            f"Ω={self.frequency:.3f} Γ={self.gamma:.3f} T={self.kT / BOLTZMANN:.0f} "
            f"Φ={self.bias:.2f} λ/√ΩΓ={coupling:.2f}"
        )

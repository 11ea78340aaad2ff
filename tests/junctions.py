"""Random junctions without interactions, for property tests of path memory and the balance."""

import numpy as np

import nmefld_xr as nx


def random_junction(seed):
    """One or two sites with complex hopping, on wide or narrow bands whose couplings may move."""
    rng = np.random.default_rng(seed)
    sites = rng.integers(1, 3)

    def hermitian(scale):
        matrix = rng.normal(size=(sites, sites)) + 1j * rng.normal(size=(sites, sites))
        return scale * (matrix + matrix.conj().T)

    def lead(site, mu):
        amplitude = 0.05 * rng.normal(size=sites) * np.exp(1j * rng.uniform(0, 6, sites))
        amplitude[site] += 0.3
        slope = rng.choice([0.0, 0.3])
        return nx.Lead(
            coupling=(lambda x: amplitude * (1 + slope * np.tanh(x / 10))) if slope else amplitude,
            kT=rng.uniform(0.015, 0.04),
            mu=mu,
            bandwidth=rng.choice([1.0, 10.0, np.inf]),
        )

    static, moving, bias = hermitian(0.04), hermitian(0.005), rng.uniform(0, 0.4)
    return nx.Model(
        hamiltonian=lambda x: static + moving * x,
        leads={"left": lead(0, bias / 2), "right": lead(-1, -bias / 2)},
        potential=nx.harmonic(0.03),
    )

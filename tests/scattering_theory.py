"""Currents and noise from integrals over energy, which share nothing with the package's solvers."""

import numpy as np
from scipy.integrate import quad_vec
from scipy.special import expit


def _leads(system, x, energy):
    """Gᴿ, and the coupling vectors and the occupation of every channel."""
    total = energy * np.eye(system.sites) - system.hamiltonian(x).astype(complex)
    vectors, filled = [], []
    for lead in system.leads:
        v, width = lead.coupling(x), lead.bandwidth
        shape = 1.0 if np.isinf(width) else 1j * width / (energy - lead.mu + 1j * width)
        total += 0.5j * shape * v.conj().T @ v
        vectors.append(abs(shape) * v)
        filled += [expit((lead.mu - energy) / lead.kT)] * len(v)
    return np.linalg.inv(total), np.concatenate(vectors), np.array(filled)


def landauer(system, x):
    """Each lead's current and two-sided noise at the position x, by Büttiker's formulas."""
    x = np.array([x], dtype=float)
    owner = np.concatenate([[i] * len(a.coupling(x)) for i, a in enumerate(system.leads)])

    def density(energy):
        green, v, f = _leads(system, x, energy)
        scattering = np.eye(len(v)) - 1j * v @ green @ v.conj().T
        results = []
        for lead in range(len(system.leads)):
            own = np.diag(1.0 * (owner == lead))
            flow = own - scattering.conj().T @ own @ scattering
            results.append([np.diag(flow).real @ f, f @ abs(flow) ** 2 @ (1 - f)])
        return np.transpose(results) / (2 * np.pi)

    edges = [a.mu + side * 40 * a.kT for a in system.leads for side in (-1, 0, 1)]
    return quad_vec(density, min(edges), max(edges), epsrel=1e-9, points=edges)[0]


def golden_rule(phi, *, frequency, gamma, kT, coupling):
    """N_vib, the current and its noise for the donor-acceptor junction at Δ = 0, on wide bands.

    An electron passes from one site to the other only by emitting or absorbing a quantum.
    """
    energy = np.linspace(-1, 1, 40001)

    def rate(source, target, quantum):
        filled, empty = (
            gamma / (2 * np.pi) / (e**2 + gamma**2 / 4) * expit(sign * (mu - e) / kT)
            for e, mu, sign in ((energy, source, 1), (energy - quantum, target, -1))
        )
        return 2 * np.pi * coupling**2 * np.trapezoid(filled * empty, energy)

    (emit, absorb), (emit_back, absorb_back) = (
        [rate(mu, -mu, quantum) for quantum in (frequency, -frequency)]
        for mu in (phi / 2, -phi / 2)
    )
    n = (emit + emit_back) / (absorb + absorb_back - emit - emit_back)

    def generating(s):
        """The leading eigenvalue of the rate equation for n, with the charge counted."""
        up, down = (
            a * np.exp(s) + b * np.exp(-s) for a, b in ((emit, emit_back), (absorb, absorb_back))
        )
        return -np.sqrt((emit + emit_back + absorb + absorb_back) ** 2 - 4 * up * down) / 2

    noise = (generating(1e-3) - 2 * generating(0) + generating(-1e-3)) / 1e-6
    return n + 0.5, (emit - emit_back) * (n + 1) + (absorb - absorb_back) * n, noise

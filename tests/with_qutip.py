"""The same hierarchies from QuTiP. Only the leads' exponentials are shared with the package."""

import numpy as np
import qutip
from qutip.solver.heom import FermionicBath, HEOMSolver
from scipy import sparse
from scipy.sparse.linalg import splu

from nmefld_xr.electronic.heom._bath import exponents


def annihilators(system):
    return [qutip.fdestroy(system.sites, site).full() for site in range(system.sites)]


def hamiltonian(system, x):
    """The electronic Hamiltonian at one position."""
    d, h = annihilators(system), system.hamiltonian(x[None])[0]
    pairs = [(m, n) for m in range(system.sites) for n in range(system.sites)]
    total = sum(h[m, n] * d[m].T @ d[n] for m, n in pairs)
    if system.interaction is not None:
        u = system.interaction(x[None])[0]
        total = total + sum(u[m, n] * d[m].T @ d[m] @ d[n].T @ d[n] for m, n in pairs if m < n)
    return total


def channels(system, lead, x):
    """The operator that each channel of a lead couples to."""
    return np.tensordot(lead.coupling(x[None])[0], annihilators(system), 1)


def generator(system, truncation, matrix, operators):
    """QuTiP's generator for the Hamiltonian `matrix`, with `operators(lead)` as the channels."""
    baths = []
    for lead in system.leads:
        weight, rate = exponents(lead, truncation.poles, truncation.window)
        plus, minus = list(rate - 1j * lead.mu), list(rate + 1j * lead.mu)
        baths += [
            FermionicBath(qutip.Qobj(each).to("csr"), list(weight), plus, list(weight), minus)
            for each in operators(lead)
        ]
    solver = HEOMSolver(qutip.Qobj(matrix).to("csr"), baths, max_depth=truncation.tier)
    return solver.rhs(0).to("csr").data.as_scipy().tocsc()


def factorise(matrix, states):
    """The LU factors of a generator that relaxes the trace to 1, and its steady state."""
    diagonal = np.arange(states) * (states + 1)
    trace = sparse.csc_matrix((np.ones(states), (np.zeros(states), diagonal)), matrix.shape)
    lu = splu((trace - matrix).tocsc(), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.01)
    return lu, lu.solve(np.eye(1, matrix.shape[0], dtype=complex)[0]), trace - matrix


def expect(operator, state):
    return operator.ravel() @ state[: operator.size]


def counted_noise(full, lead, number, step=1e-3):
    """The curvature of the generator's eigenvalue, where `lead` is its part that is counted.

    `number` is the molecule's charge in each state. Every step that adds an electron to a ket or a
    bra gains the factor exp(s/2), and the eigenvalue is found by inverse iteration.
    """
    charge = np.resize(np.add.outer(number, number).ravel() / 2, full.shape[0])
    lu, _, _ = factorise(full, len(number))
    trace = np.zeros(full.shape[0])
    trace[np.arange(len(number)) * (len(number) + 1)] = 1

    def eigenvalue(s):
        tilt = sparse.diags(np.exp(s * charge)) @ lead @ sparse.diags(np.exp(-s * charge)) - lead
        state = steady = lu.solve(np.eye(1, len(trace), dtype=complex)[0])
        for _ in range(30):
            rate = trace @ (tilt @ state)
            state = steady + lu.solve(tilt @ state - rate * state)
        return rate.real

    return (eigenvalue(step) + eigenvalue(-step)) / step**2


class Forces:
    """The forces at one position of a one-mode system with constant couplings."""

    def __init__(self, system, truncation, x):
        step = 1e-4
        matrix = hamiltonian(system, x)
        self.force = (hamiltonian(system, x - step) - hamiltonian(system, x + step)) / (2 * step)
        full = generator(system, truncation, matrix, lambda lead: channels(system, lead, x))
        lu, self.state, self.negated = factorise(full, len(matrix))
        self.mean = expect(self.force, self.state).real
        # QuTiP stacks columns, so each of these matrices is a transpose.
        operators = self.state.reshape(-1, *matrix.shape)
        left, right = (operators @ self.force.T).ravel(), (self.force.T @ operators).ravel()
        slope = lu.solve(1j * (left - right))
        self.inputs = np.column_stack([slope, (left + right) / 2 - self.mean * self.state])

    def spectra(self, omega):
        """The complex friction and the noise at one frequency, from one sparse factorisation."""
        shifted = self.negated + 1j * omega * sparse.identity(len(self.state))
        lu = splu(shifted.tocsc(), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.01)
        friction, noise = expect(self.force, lu.solve(self.inputs))
        return friction, 2 * noise.real

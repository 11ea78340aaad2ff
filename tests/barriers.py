"""Barriers with known rates, and ring polymers computed without the package."""

import numpy as np
import pandas as pd
from data import public
from scipy.interpolate import CubicSpline
from scipy.optimize import brentq

import nmefld_xr as nx

MASS, WELL, BARRIER, HEIGHT = 240.0, 0.08, 0.06, 0.75
PS = 1519.267


def parabolic(friction, memory, kT=0.025, **options):
    """A parabolic barrier between parabolic wells, with γ̂(s) = friction/(1 + memory·s).

    The friction is in units of mω_b, and the memory time in units of 1/ω_b.
    """
    ratio = 1 + (BARRIER / WELL) ** 2
    joint = np.sqrt(2 * HEIGHT / (MASS * BARRIER**2 * ratio))
    x, omega = joint * ratio * np.linspace(-2.2, 2.2, 201), np.r_[0, np.geomspace(1e-4, 20, 200)]
    wells = MASS * WELL**2 * (abs(x) - joint * ratio) ** 2 / 2
    forces = nx.read_forces(
        friction * MASS * BARRIER / (1 + (omega * memory / BARRIER) ** 2),
        omega=omega,
        x=x,
        potential=np.where(abs(x) < joint, HEIGHT - MASS * BARRIER**2 * x**2 / 2, wells),
        mass=MASS,
        temperature=kT,
    )
    return nx.decompose(forces, **options) if memory else nx.markovian(forces)


def grote_hynes(friction, memory, kT=0.025):
    """The rate over `parabolic`."""
    growth = brentq(lambda s: s**2 + s * friction / (1 + s * memory) - 1, 0, 1)
    return growth * WELL / (2 * np.pi) * np.exp(-HEIGHT / kT)


def wolynes(friction, memory, kT):
    """The factor by which quantum fluctuations raise that rate."""
    nu = 2 * np.pi * kT * np.arange(1, 10**6)
    common = nu**2 + nu * friction * BARRIER / (1 + nu * memory / BARRIER)
    return np.prod((common + WELL**2) / (common - BARRIER**2))


def copper(kind, scale, kelvin):
    """The published double well of H on Cu(111), mirrored so that the hcp well comes first."""
    folder = public("h-on-cu111-rates")
    knots, spectrum = (pd.read_csv(folder / f"{name}.csv") for name in ("potential", "spectrum"))
    omega, x = spectrum.energy_eV.values, np.linspace(-3.0, 1.5, 301)
    ohmic = 2 * np.exp(-omega / 0.495937)
    forces = nx.read_forces(
        scale * (ohmic if kind == "ohmic" else spectrum.friction_per_ps.values),
        omega=omega,
        x=x,
        units={"friction": "1/ps", "x": "angstrom"},
        potential=CubicSpline(knots.x_angstrom, knots.energy_eV)(-x),
        mass="1.007825 u",
        temperature=f"{kelvin} K",
        noise="classical",
    )
    return nx.decompose(forces, tolerance=0.01)


class Coupled:
    """A double well whose bath couples to g(x), with the friction g′(x)² η/(1 + ω²/ω_c²)²."""

    mass, kT, strength, cutoff = 30.0, 0.02, 0.5, 0.1

    @staticmethod
    def potential(x):
        return 0.2 * ((x / 3) ** 2 - 1) ** 2

    @staticmethod
    def force(x):
        return -0.2 * 4 * ((x / 3) ** 2 - 1) * x / 9

    @staticmethod
    def g(x):
        return 0.3 * x + 1.2 * np.tanh(x - 0.4)

    @staticmethod
    def slope(x):
        return 0.3 + 1.2 / np.cosh(x - 0.4) ** 2

    def spectrum(self, omega):
        return self.strength / (1 + (omega / self.cutoff) ** 2) ** 2

    def embedding(self):
        x, omega = np.linspace(-7, 7, 71), np.r_[0, np.geomspace(1e-3, 3, 100)]
        forces = nx.read_forces(
            np.outer(self.slope(x) ** 2, self.spectrum(omega)),
            x=x,
            omega=omega,
            potential=self.potential(x),
            mass=self.mass,
            temperature=self.kT,
        )
        return nx.decompose(forces, tolerance=0.003)

    def rings(self, beads, count, rng):
        """Free rings around 0 with their frequencies, and the matrix from normal modes to beads."""
        unit = np.eye(beads)
        levels, modes = np.linalg.eigh(2 * unit - np.roll(unit, 1, 0) - np.roll(unit, -1, 0))
        free = beads * self.kT * np.sqrt(np.r_[0, levels[1:]])
        widths = np.r_[0, np.sqrt(beads * self.kT / self.mass) / free[1:]]
        return (rng.standard_normal((count, beads)) * widths) @ modes.T, free, modes

    def weights(self, x, free, modes):
        """Boltzmann's factor of the potential and of the bath's springs ω_n γ̂(ω_n)."""
        ratio = free / self.cutoff
        springs = free * self.strength * (1 + ratio / 2) / (1 + ratio) ** 2
        energy = self.potential(x).sum(axis=-1) + (self.g(x) @ modes) ** 2 @ springs / 2
        return np.exp(-energy / (len(free) * self.kT))

    def tst_rate(self, beads, count=20_000):
        """With its standard error."""
        rings, free, modes = self.rings(beads, count, np.random.default_rng(0))
        x = np.linspace(-6, 0, 41)
        density = np.array([self.weights(rings + centre, free, modes) for centre in x])
        top, well = density[-1], np.trapezoid(density, x, axis=0)
        rate = np.sqrt(self.kT / (2 * np.pi * self.mass)) * top.mean() / well.mean()
        return rate, rate * np.std(top / top.mean() - well / well.mean()) / np.sqrt(count)

    def transmission(self, beads, pairs, end, oscillators=40, dt=1.0):
        """κ at t = dt, 2 dt, ... `end`, and its error, with each oscillator of the bath a ring."""
        rng, hot = np.random.default_rng(1), beads * self.kT
        rings, free, modes = self.rings(beads, 50 * pairs, rng)
        weights = self.weights(rings, free, modes)
        x = np.tile(rng.choice(rings, pairs, p=weights / weights.sum()) @ modes, (2, 1, 1))
        p = rng.standard_normal((pairs, beads)) * np.sqrt(self.mass * hot)
        p[:, 0] = rng.rayleigh(np.sqrt(self.mass * hot), pairs) * np.sign(modes[0, 0])
        p = np.stack([p, p * np.r_[-1, np.ones(beads - 1)]])
        angle = (np.arange(oscillators) + 0.5) * np.pi / 2 / oscillators * 0.94
        omega = self.cutoff * np.tan(angle)[:, None, None, None]
        share = self.strength * self.cutoff * 0.94 / oscillators * np.cos(angle) ** 2
        c = omega * np.sqrt(share)[:, None, None, None]
        stiffness = omega**2 + free**2
        noise = rng.standard_normal((2, oscillators, 1, pairs, beads)) * np.sqrt(hot)
        q = c * (self.g(x @ modes.T) @ modes) / stiffness + noise[0] / np.sqrt(stiffness)
        q, v = q.astype("f4"), (noise[1] + 0 * q).astype("f4")
        c, stiffness, kappa = c.astype("f4"), stiffness.astype("f4"), []
        for _ in range(round(end / dt)):
            x, q = x + p / self.mass * dt / 2, q + v * (dt / 2)
            beads_x = x @ modes.T
            g = self.g(beads_x) @ modes
            pull = (np.tensordot(c.ravel(), q, 1) - share.sum() * g) @ modes.T
            force = (self.force(beads_x) + self.slope(beads_x) * pull) @ modes
            p = p + (force - self.mass * free**2 * x) * dt
            v += (c * g.astype("f4") - stiffness * q) * dt
            x, q = x + p / self.mass * dt / 2, q + v * (dt / 2)
            above = x[..., 0] * modes[0, 0] > 0
            kappa.append(above[0] * 1.0 - above[1])
        return np.mean(kappa, axis=1), np.std(kappa, axis=1) / np.sqrt(pairs)

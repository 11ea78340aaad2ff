"""One sweep point of an on-the-fly embedding: shared poles, and any node's weights. NumPy only."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from nmefld_xr.core import semidefinite
from nmefld_xr.electronic import bare, negf
from nmefld_xr.electronic.survey import Levels, Resolution, Well, frequencies
from nmefld_xr.embedding.fit import SCHEMES, Fitter, Scheme, Target, balanced, size
from nmefld_xr.errors import warn
from nmefld_xr.models import System
from nmefld_xr.schema import SURFACES, Array, ComplexArray, FloatArray

#: Probes for each mode. They only sample the nodes, so they must meet a share of the tolerance.
_PROBES, _SHARE = 40, 0.5
#: The error of the Fermi function, far below that of a fit.
_FERMI = 1e-7

Solver = Callable[[FloatArray, FloatArray], dict[str, Array]]


def probes(centre: FloatArray, spans: FloatArray) -> FloatArray:
    """The centre, and points spread evenly, with no randomness, over the ellipsoid of `spans`."""
    modes = len(centre)
    count = _PROBES * modes
    ratio = 2.0
    for _ in range(40):  # the generalised golden ratio gives a sequence of low discrepancy
        ratio = (1 + ratio) ** (1 / (modes + 1))
    cube = 2 * (np.outer(np.arange(count), ratio ** -np.arange(1.0, modes + 1)) % 1) - 1
    # Pulling the cube in along its rays leaves many points near the centre, where it matters most.
    ball = cube * (abs(cube).max(axis=1) / np.linalg.norm(cube, axis=1))[:, None]
    ball *= np.linspace(1, 0.4, count)[:, None] if modes > 1 else 1
    return np.vstack([centre, spans.mean(axis=1) + ball * np.diff(spans).T / 2])


def default_spacing(well: Well, x: FloatArray) -> FloatArray:
    """Steps at which linear interpolation errs by about 1% at the probes x, or 4% beyond two modes.

    That error is h²/8 times a second derivative, measured without any interaction.
    """
    system, modes = well.system, x.shape[1]
    length = np.array([well.length(mode) for mode in range(modes)])
    smooth = Levels.of(system, x, well.frequency.max()).smooth_over.min(axis=0)
    trial = np.minimum(smooth / 4, length)
    inner = x.mean(axis=0) + (x - x.mean(axis=0)) * (
        1 - 2 * trial / (np.ptp(x, axis=0) + 2 * trial)
    )
    stencil = inner[:, None, None] + np.multiply.outer([-1, 0, 1], np.diag(trial))
    positions = stencil.reshape(-1, modes)
    values = negf.spectra(system, positions, np.unique(well.frequency), _FERMI)
    relative = [values["adiabatic_force"] * length / well.frequency.max()]
    for name in ("friction_spectrum", "noise_spectrum"):
        relative.append(
            values[name] / (abs(values[name]).max(axis=(0, 2, 3), keepdims=True) + 1e-300)
        )
    table = np.hstack([each.reshape(len(positions), -1) for each in relative])
    before, here, after = table.reshape(len(x), 3, modes, -1).swapaxes(0, 1)
    error = abs(before - 2 * here + after).max(axis=(0, 2)) / 8
    step = trial * np.sqrt((0.01 if modes <= 2 else 0.04) / (error + 1e-30))
    return 2.0 ** (np.round(2 * np.log2(np.minimum(step, 2 * length))) / 2)


def solver(system: System, x: FloatArray) -> Solver:
    """Green's functions, or a hierarchy that is truncated once, from the probes x."""
    if system.interaction is None:
        return partial(negf.spectra, system, tolerance=_FERMI)
    from nmefld_xr.electronic import heom

    return partial(heom.solve, system, t=np.zeros(0), truncation=heom.plan(system, x))


def _complex(values: dict[str, Array], name: str) -> Array:
    return values[name] + 1j * values[f"{name}_imag"]


@dataclass(frozen=True)
class _Shared:
    """Rates for one spectrum, from which each node's weights follow by a linear fit."""

    spectrum: str
    scheme: Scheme
    rates: ComplexArray
    probed: Target
    #: The fit is made in coordinates in which all directions are equally strong at the probes.
    root: FloatArray
    error: float

    @classmethod
    def of(
        cls, spectrum: str, kind: str, target: Target, root: FloatArray, tolerance: float
    ) -> "_Shared":
        if target.peak == 0:
            idle = SCHEMES[kind](target.omega[:1], target.focus, tolerance)
            return cls(spectrum, idle, np.ones(1, dtype=complex), target, root, 0.0)
        fitter = Fitter(kind, target, tolerance)
        fit = fitter.fit()
        return cls(spectrum, fitter.scheme, fit.rates, target, root, fit.error)

    def node(self, omega: FloatArray, values: dict[str, Array]) -> tuple[dict[str, Array], float]:
        """One node's variables, and the smallest tolerance that they meet."""
        scheme, target, inverse = self.scheme, self.probed, np.linalg.inv(self.root)
        exact = _complex(values, self.spectrum)[:, np.searchsorted(omega, scheme.omega)]
        exact = inverse @ exact @ inverse.T
        if target.peak == 0:
            return {scheme.weight: 0 * exact, scheme.rate: self.rates[None]}, 0.0
        there = np.searchsorted(scheme.omega, target.vibrations)
        reference = np.maximum(size(exact[:, there]), target.reference.min(axis=0))
        weights = scheme.weights(scheme.problem(exact, reference), self.rates)
        fitted = scheme.spectrum({scheme.weight: weights, scheme.rate: self.rates}, scheme.omega)
        missed = size(fitted - exact)
        error = max(missed.max() / target.peak, 2 * np.max(missed[:, there] / reference))
        return {
            scheme.weight: scheme.unweighted(weights, self.root),
            scheme.rate: self.rates[None],
        }, error


@dataclass
class Cells:
    """Computes the nodes of one sweep point. Without `shared` poles it is Markovian."""

    system: System
    spacing: FloatArray
    solve: Solver
    omega: FloatArray
    shared: tuple[_Shared, ...] = ()
    tolerance: float = math.inf
    #: The largest error that a warning has reported.
    reported: float = field(default=0.0, compare=False)

    @classmethod
    def of(
        cls,
        well: Well,
        spans: FloatArray,
        spacing: FloatArray,
        noise: str | None,
        tolerance: float,
    ) -> "Cells":
        """Choose the poles, and each `spacing` that is NaN, from probes within `spans`."""
        system, x = well.system, probes(well.centre, spans)
        if np.isnan(spacing).any():
            spacing = np.where(np.isnan(spacing), default_spacing(well, x[:_PROBES]), spacing)
        # The corners of a visited cell lie further out than the trajectory.
        low, high = np.transpose([pair or (-np.inf, np.inf) for pair in well.limits])
        spans = np.clip(spans + np.outer(spacing, [-1, 1]), low[:, None], high[:, None])
        x = probes(well.centre, spans)
        levels = Levels.of(system, x, well.frequency.max())
        solve = solver(system, x)
        if noise is None:
            return cls(system, spacing, solve, np.zeros(1))
        kT = min(lead.kT for lead in system.leads)
        omega = frequencies(
            {Resolution.of(levels, kT, well.frequency, system.sites)}, well.frequency
        )
        values, shared = solve(x, omega), []
        for name, kind in (("friction_spectrum", "friction"), ("noise_spectrum", noise)):
            unmirrored = np.zeros(len(system.mass), dtype=bool)
            weighted, root = balanced(_complex(values, name), system.mass, unmirrored)
            target = Target.of(omega, weighted, well.frequency)
            shared.append(_Shared.of(name, kind, target, root, _SHARE * tolerance))
        omega = np.union1d(*(each.scheme.omega for each in shared))
        return cls(system, spacing, solve, omega, tuple(shared), tolerance)

    @property
    def probe_error(self) -> float:
        """The smallest tolerance that the fit meets at the probes."""
        return max((each.error for each in self.shared), default=0.0)

    def _node(self, x: FloatArray) -> dict[str, Array]:
        values = self.solve(x[None], self.omega)
        node = {name: values[name] for name in SURFACES if name in values}
        if not self.shared:
            node["markovian_friction"] = values["friction_spectrum"][:, 0]
            node["markovian_noise"] = semidefinite(values["noise_spectrum"][:, 0])
        for each, name in zip(self.shared, ("friction", "noise"), strict=False):
            arrays, error = each.node(self.omega, values)
            node |= arrays | {f"{name}_error": np.array([error])}
        return node

    def nodes(self, x: FloatArray) -> dict[str, Array]:
        """The schema's variables at the positions (node, mode), on one leading axis.

        Nodes are computed one by one, so that no bit depends on which others come with them.
        """
        each = [self._node(position) for position in x]
        values = {name: np.concatenate([node[name] for node in each]) for name in each[0]}
        if "filter_rate" in values:
            values["filter_rate"] = values["filter_rate"][0]
        if self.shared:
            errors = np.maximum(values["friction_error"], values["noise_error"])
            if errors.max() > max(self.tolerance, 2 * self.reported):
                self.reported = errors.max()
                warn(
                    f"The on-the-fly fit misses the tolerance {self.tolerance:g} at the node "
                    f"{x[errors.argmax()].tolist()}: its error is {errors.max():.2g}, against "
                    f"{self.probe_error:.2g} at the probes. A lower tolerance gives more poles."
                )
        return values | bare(self.system, x)

"""Friction with memory, from a spectrum."""

from typing import Any

import numpy as np
import xarray as xr
from ase import Atoms
from scipy.linalg import solve_continuous_lyapunov

from nmefld_xr.atomistic.friction._ase_units import TIME
from nmefld_xr.atomistic.friction._flows import Flow, Friction, Isotropic, per_atom
from nmefld_xr.core import semidefinite, single_threaded, square_root
from nmefld_xr.embedding.common import check_tolerance
from nmefld_xr.embedding.fit import Fitter, Target, thermal_embedding
from nmefld_xr.errors import InputError, warn
from nmefld_xr.schema import Array, FloatArray
from nmefld_xr.units import factor, to_internal


def _labelled(spectrum: xr.Dataset | xr.DataArray) -> tuple[Any, Any, str | None]:
    """The values, frequencies and unit of a spectrum that is the same at all its positions."""
    if isinstance(spectrum, xr.Dataset):
        if "friction_spectrum" not in spectrum:
            raise InputError("Expected forces, but the dataset has no friction_spectrum.")
        spectrum = spectrum["friction_spectrum"]
    if "omega" not in spectrum.dims:
        raise InputError("The spectrum needs the dimension omega.")
    others = [dim for dim in spectrum.dims if dim not in ("omega", "mode", "mode_other")]
    first = spectrum.isel(dict.fromkeys(others, 0))
    if abs(spectrum - first).max() > 1e-9 * abs(first).max():
        raise InputError(
            f"The spectrum varies along {others}. Select one with .sel, and give its dependence "
            "on position with scale=."
        )
    return first.transpose("omega", ...).values, first["omega"], first.attrs.get("units")


def _checked(spectrum: Any, omega: Any) -> tuple[FloatArray, FloatArray]:
    """The frequencies in eV, and the values as (omega, row, column)."""
    if omega is None:
        raise InputError("Give the spectrum's frequencies with omega=, as energies.")
    omega = np.asarray(to_internal(omega, "energy", name="omega"))
    if omega.ndim != 1 or len(omega) < 8 or omega[0] < 0 or not np.all(np.diff(omega) > 0):
        raise InputError("omega must hold at least 8 increasing frequencies, from 0 or above.")
    values = np.asarray(spectrum(omega) if callable(spectrum) else spectrum)
    values = values[:, None, None] if values.ndim == 1 else values
    if values.dtype.kind not in "fiu" or values.shape != (len(omega), *values.shape[-1:] * 2):
        raise InputError(
            f"The spectrum must be real, with the shape ({len(omega)},) of omega or "
            f"({len(omega)}, 3N, 3N). It has {np.shape(values)}."
        )
    peak = np.abs(values).max()
    if not 0 < peak < np.inf:
        raise InputError("The spectrum must be finite, and not zero everywhere.")
    if np.abs(values - values.swapaxes(1, 2)).max() > 1e-3 * peak:
        raise InputError("The spectrum's tensor is not symmetric.")
    lowest = np.linalg.eigvalsh(values)[:, 0]
    if lowest.min() < -1e-3 * peak:
        raise InputError(
            f"The spectrum is not positive at omega = {omega[lowest.argmin()]:.4g} eV, so no "
            "thermal noise can match it."
        )
    return omega, semidefinite(values.astype(float))


def _in_ase_units(unit: str | None) -> tuple[float, bool]:
    """What converts a spectrum, and whether it is mass-weighted."""
    if (scale := factor(unit or "hbar/angstrom**2", "hbar/angstrom**2")) is not None:
        return scale / TIME, False
    if (scale := factor(str(unit), "eV/hbar")) is not None:
        return scale * TIME, True
    raise InputError(f"unit must be that of a friction, such as 'u/ps' or '1/ps', not {unit!r}.")


class MemoryFriction(Friction):
    """Friction and coloured noise from the spectrum Re γ̃(ω) = ∫₀^∞ γ(t) cos ωt dt.

    ``F(t) = −G(t) ∫₀ᵗ γ(t − s) G(s)ᵀ v(s) ds + G(t) f(t),    ⟨f(t) f(s)⟩ = k_BT γ(t − s)``

    G is the square root of `scale` at the geometry of that time. Friction and noise come from one
    fit, as with ``decompose(noise="classical")``, so equilibrium is exactly Boltzmann's for any
    `scale`. A spectrum whose shape changes with position is a list of several of these.

    Parameters
    ----------
    spectrum
        An array on `omega`, or a function of it: one value for all directions, a 3 × 3 tensor for
        each atom, or the 3N × 3N tensor of the chosen atoms. Or a forces dataset at one position.
    indices
        The atoms that feel the friction. By default those of a friction given as `scale`.
    omega
        The frequencies, as energies. They should reach to where the spectrum has decayed.
    unit
        That of the spectrum, ħ/Å² by default. One without mass, such as ``"1/ps"``, is multiplied
        by √(m_i m_j).
    scale
        A function of the `Atoms` that returns a factor, or one for each chosen atom. Or a friction
        without memory, such as `LDFA`, which the spectrum then multiplies as a pure number.
    tolerance
        The error of the fit, relative to the spectrum's peak. A fit that misses it warns.

    Examples
    --------
    >>> omega = np.linspace(0, 2, 201)
    >>> friction = MemoryFriction(3 / (1 + (omega / 0.2) ** 2), [0], omega=omega, unit="1/ps")
    """

    def __init__(
        self,
        spectrum: Any,
        indices: Any = None,
        *,
        omega: Any = None,
        unit: str | None = None,
        scale: Any = None,
        tolerance: float = 0.005,
    ) -> None:
        if isinstance(spectrum, xr.Dataset | xr.DataArray):
            if omega is not None:
                raise InputError("The spectrum has its own frequencies. Leave out omega=.")
            spectrum, omega, stated = _labelled(spectrum)
            unit = unit or stated
        self._omega, values = _checked(spectrum, omega)
        self._indices, self._scale = indices, scale
        if isinstance(scale, MemoryFriction) or not (
            scale is None or isinstance(scale, Friction) or callable(scale)
        ):
            raise InputError("scale must be a function of the atoms, or a friction without memory.")
        if not isinstance(scale, Friction):
            conversion, self._weighted = _in_ase_units(unit)
        elif unit in (None, "1"):
            conversion, self._weighted = 1.0, False
        else:
            raise InputError("With a friction as scale, the spectrum is a factor without a unit.")
        self._values, self._tolerance = values * conversion, check_tolerance(tolerance)
        self._embed()

    def _essence(self) -> Any:
        spectrum = self._omega, self._values, self._weighted, self._tolerance
        return self._indices, self._scale, *spectrum

    def _embed(self) -> None:
        """Fit ż = A z + P Cᵀ v + √kT B ξ with the force −C z, where ⟨z zᵀ⟩ = kT P."""
        peak, modes = np.abs(self._values).max(), self._values.shape[-1]
        target = Target.of(self._omega, 2 * self._values[None] / peak + 0j, np.empty(0))
        with single_threaded():
            fit = Fitter("filter", target, self._tolerance).fit()
            rates = fit.rates * TIME
            embedding = thermal_embedding(fit.weights[0] * TIME * np.sqrt(peak), rates, 1.0)
            self._drift = np.array(embedding["memory_drift"])
            self._input, self._output = embedding["memory_input"], embedding["memory_output"]
            self._drive = np.kron(
                np.outer(np.sqrt(rates.real), [1, 0]).reshape(-1, 1), np.eye(modes)
            )
            covariance = solve_continuous_lyapunov(self._drift, -self._drive @ self._drive.T)
            self._spread = square_root(covariance)
        if fit.error > self._tolerance:
            warn(
                f"The fit of the friction's spectrum misses by {fit.error:.2%} of its peak "
                f"(allowed {self._tolerance:.2%}). Smooth the spectrum, or let it decay at its end."
            )

    def _select(self, atoms: Atoms) -> Array:
        if isinstance(self._scale, Friction):
            chosen = self._scale._select(atoms)
            if self._indices is not None and not np.array_equal(chosen, super()._select(atoms)):
                raise InputError("indices differ from those of scale. Leave them out.")
        else:
            chosen = super()._select(atoms)
        if (size := self._values.shape[-1]) not in (1, 3, 3 * len(chosen)):
            raise InputError(
                f"The spectrum is a {size} × {size} tensor, and {len(chosen)} chosen atoms need "
                f"3 × 3 or {3 * len(chosen)} × {3 * len(chosen)}."
            )
        return chosen

    def _memory_size(self, count: int) -> int:
        return 3 * count * len(self._drift) // self._values.shape[-1]

    def _thermal_memory(self, kT: float, gaussians: FloatArray) -> FloatArray:
        return np.sqrt(kT) * (gaussians.reshape(-1, len(self._drift)) @ self._spread).ravel()

    def _coupling(self, atoms: Atoms, chosen: Array, masses: FloatArray) -> FloatArray:
        """G, or only its diagonal if there is nothing else."""
        if isinstance(self._scale, Isotropic):
            factors = self._scale._coefficients(atoms, chosen)
        elif isinstance(self._scale, Friction):
            return square_root(self._scale._tensor(atoms, chosen))
        elif self._scale is None:
            factors = np.ones(len(chosen))
        else:
            factors = per_atom(self._scale(atoms), atoms, chosen, "The friction's scale")
        return np.sqrt(factors * masses[chosen] if self._weighted else factors).repeat(3)

    def _along(self, atoms: Atoms, chosen: Array, direction: FloatArray, omega: FloatArray) -> Any:
        coupling = self._coupling(atoms, chosen, atoms.get_masses())
        drive = direction * coupling if coupling.ndim == 1 else direction @ coupling
        drive = drive.reshape(-1, self._values.shape[-1])
        values = np.einsum("ai,wij,aj->w", drive, self._values, drive)
        return np.interp(omega, self._omega, values, right=0.0)

    def _flow(self, atoms: Atoms, chosen: Array, masses: FloatArray, time: float) -> Flow:
        """The implicit midpoint rule, which keeps the covariance of any linear system exactly.

        It also keeps the friction at ω = 0, even for a memory that is shorter than the step.
        """
        half, modes = time / 2, self._values.shape[-1]
        resolvent = np.linalg.inv(np.eye(len(self._drift)) - half * self._drift)
        response = half * resolvent @ self._input
        instant = half * self._output @ response
        mass, coupling = masses[chosen].repeat(3), self._coupling(atoms, chosen, masses)
        product: Any = np.matmul
        if coupling.ndim == modes == 1:  # nothing mixes the atoms, so the cost stays linear
            product, mobility = np.multiply, 1 / (mass + instant[0, 0] * coupling**2)
        else:
            coupling = np.diag(coupling) if coupling.ndim == 1 else coupling
            blocks = (coupling.reshape(-1, modes) @ instant).reshape(coupling.shape)
            mobility = np.linalg.inv(np.diag(mass) + blocks @ coupling.T)

        def flow(momenta: FloatArray, memory: FloatArray, kT: float, gaussians: FloatArray) -> None:
            own, state = momenta[chosen].ravel(), memory.reshape(-1, len(resolvent))
            noise = gaussians.reshape(-1, modes) @ self._drive.T
            mean = (state + (kT * time / 4) ** 0.5 * noise) @ resolvent.T
            drag = product(coupling, (mean @ self._output.T).ravel())
            velocity = product(mobility, own - half * drag)
            mean += product(velocity, coupling).reshape(-1, modes) @ response.T
            momenta[chosen] = (2 * mass * velocity - own).reshape(-1, 3)
            state[:] = 2 * mean - state

        return flow

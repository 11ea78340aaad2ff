"""The energy balance of a weakly damped vibration: labels, laziness and warnings."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from scipy.optimize import brentq

from nmefld_xr.balance._foresee import is_thermal, surface_of
from nmefld_xr.balance._several_wells import SeveralWells
from nmefld_xr.balance.orbits import Diffusion, Surface, floquet
from nmefld_xr.core import Point, map_points
from nmefld_xr.electronic import electronic_forces, negf
from nmefld_xr.embedding.common import reconciled
from nmefld_xr.embedding.path import Cycle, interpolant, rates_on
from nmefld_xr.errors import InputError, warn
from nmefld_xr.models import Model
from nmefld_xr.schema import (
    BALANCE,
    FRICTION,
    NOISE,
    VERDICT,
    FloatArray,
    Layout,
    require,
    verdict,
)
from nmefld_xr.units import to_internal

_NODES = np.linspace(0, 1, 41) ** 1.5
_STEPS = 512
#: Beyond these, the amplitude is not slow or the orbit is not the bare harmonic one.
MAX_DAMPING, MAX_SHIFT = 0.1, 0.1
#: The orbits are doubled, at most so many times, until half of them give nearly the same energy.
_REFINEMENTS, _MAX_INTERPOLATION = 3, 0.02

_WELL = ("mode_mass", "mode_frequency", "equilibrium_position", "bare_force", "adiabatic_force")
_OUTPUTS = (
    *(name for name in BALANCE if name != "amplitude"),
    *("excitation", "relaxation_time", *VERDICT),
)


@dataclass(frozen=True)
class _Well:
    """The harmonic well of one sweep point, moved to where the total force vanishes."""

    surface: Surface

    @property
    def point(self) -> Point:
        return self.surface.point

    def __getitem__(self, name: str) -> float:
        return float(self.point[name][0])

    def force(self, x: FloatArray) -> FloatArray:
        return self.surface.force(x[..., None])[..., 0]

    def centre(self) -> float:
        """The first minimum of the adiabatic potential, downhill from the bare one."""
        (grid,), start = self.point.grid, self["equilibrium_position"]
        pull = float(self.force(np.array(start)))
        if not abs(pull) > 1e-9 * np.abs(self.point["bare_force"]).max():
            return start
        path = np.r_[start, grid[grid > start] if pull > 0 else grid[grid < start][::-1]]
        turned = np.flatnonzero(self.force(path) * pull <= 0)
        if not turned.size:
            return start
        return brentq(lambda x: self.force(np.array(x)), path[turned[0] - 1], path[turned[0]])

    def frequency_shift(self, centre: float, amplitude: FloatArray) -> FloatArray:
        """How far the first harmonic of the total force moves each orbit's frequency."""
        shape = Cycle(self["mode_frequency"], 64).displacement
        stiffness = -2 * shape @ self.force(centre + np.outer(shape, amplitude)) / len(shape)
        ratio = stiffness / (amplitude * self["mode_mass"] * self["mode_frequency"] ** 2)
        return np.abs(np.sqrt(np.maximum(ratio, 0)) - 1)


#: The effective friction and noise, as two rows, on orbits of a centre and some amplitudes.
_Source = Callable[[_Well, float, FloatArray], FloatArray]


def _from_embedding(well: _Well, centre: float, amplitude: FloatArray) -> FloatArray:
    cycle, between = (
        Cycle(well["mode_frequency"], _STEPS),
        interpolant(well.point, well.surface.boundaries),
    )
    return rates_on(cycle, between, centre + np.outer(cycle.displacement, amplitude))


def _from_model(model: Model, well: _Well, centre: float, amplitude: FloatArray) -> FloatArray:
    system = model._at(well.point.parameters)
    # The largest orbit goes first, so that one that is too large fails before any long work.
    rates = [floquet(system, centre, well["mode_frequency"], each) for each in amplitude[::-1]]
    return np.array(rates[::-1]).T


def _statistics(well: _Well, centre: float, nodes: FloatArray, rates: FloatArray) -> dict[str, Any]:
    """Everything that follows from the friction and the noise on the orbits `nodes`."""
    mass, frequency = well["mode_mass"], well["mode_frequency"]
    stiffness, amplitude = mass * frequency**2, well.point["amplitude"]
    energy = stiffness * nodes**2 / 2
    offset = stiffness * (centre - well["equilibrium_position"]) ** 2 / 2
    whole = Diffusion.of(energy, rates[0], rates[1], mass)
    first = whole.first_well
    fewer = np.r_[0 : len(nodes) - 1 : 2, -1]
    rough = Diffusion.of(energy[fewer], rates[0, fewer], rates[1, fewer], mass)
    error = abs(rough.mean(rough.energy) / whole.mean(whole.energy) - 1)

    def excitation(part: Diffusion) -> float:
        return (part.mean(part.energy) + offset) / frequency if part.normalisable else np.nan

    def mean(values: FloatArray) -> float:
        if not (known := np.isfinite(values)).any():
            return np.inf
        return whole.mean(np.interp(whole.energy, energy[known], values[known]))

    second, escape = np.nan, np.inf
    if barrier := whole.barrier:
        bottom = barrier[0] + int(whole.exponent[barrier[0] :].argmin())
        second, escape = np.sqrt(2 * whole.energy[bottom] / stiffness), whole.passage_time(bottom)
    cold = excitation(whole) if first is whole else (first.mean(first.energy) + offset) / frequency
    damping = mean(np.abs(rates[0])) / (mass * frequency)
    shift = mean(well.frequency_shift(centre, nodes))
    density = np.interp(stiffness * amplitude**2 / 2, whole.energy, whole.density, right=0.0)
    return {
        "excitation": [excitation(whole)],
        "amplitude_distribution": density * stiffness * amplitude * (whole.normalisable or np.nan),
        "largest_amplitude": np.sqrt(2 * whole.largest_energy / stiffness),
        "relaxation_time": first.relaxation_time,
        "first_well_excitation": cold,
        "second_well_amplitude": second,
        "escape_time": escape,
        "damping_ratio": damping,
        "frequency_shift": shift,
        "metastable": first is not whole and not abs(excitation(whole) / cold - 1) < 0.02,
        "cut_off": not whole.complete,
        "interpolation_error": error,
    }


def _doubts(result: dict[str, Any], harmonic: bool) -> list[str]:
    """Why the excitation cannot be trusted. It rests on `harmonic` orbits, or on the true ones."""
    doubts = []
    if result["damping_ratio"] > MAX_DAMPING:
        doubts.append(
            f"The damping is too strong (γ/mΩ = {result['damping_ratio']:.2g}). Use propagate."
        )
    if harmonic and result["frequency_shift"] > MAX_SHIFT:
        doubts.append(
            f"The orbits are not the bare harmonic ones (their frequency is off by "
            f"{result['frequency_shift']:.0%}). Use propagate."
        )
    if harmonic and result["interpolation_error"] > _MAX_INTERPOLATION:
        doubts.append(
            "The friction changes too sharply with the amplitude (half as many orbits change the "
            f"energy by {result['interpolation_error']:.0%}). Use a narrower x grid."
        )
    if np.isnan(result["largest_amplitude"]):
        doubts.append(
            "The smallest orbits leave the grid, or have no noise or no stable memory. Check the "
            "grid and the forces in the well."
        )
    elif np.isinf(result["largest_amplitude"]):
        doubts.append(
            "The largest orbit gains energy, so the distribution is not normalisable. Try a wider "
            "x grid."
        )
    elif result["cut_off"]:
        doubts.append(
            f"The distribution is cut off. It needs amplitudes (for an embedding, an x grid) up "
            f"to about {result['largest_amplitude']:.3g}."
        )
    return doubts


def _frozen(model: Model, point: Point) -> Point:
    """The point with the model's friction and noise at Ω, as if they had no memory."""
    x, frequency = point.grid[0][:, None], point["mode_frequency"]
    found = negf.spectra(model._at(point.parameters), x, frequency)
    white = {f"markovian_{k}": found[f"{k}_spectrum"][:, 0].real for k in ("friction", "noise")}
    return replace(point, arrays=point.arrays | white)


def _balance(
    model: Model | None,
    boundary: str,
    thermal: bool,
    nodes: FloatArray,
    wanted: float,
    quiet: bool,
    point: Point,
) -> dict[str, Any]:
    """Orbits are followed as far as the grid holds them, and in any case up to `wanted`."""
    well, wells = _Well(surface_of(point, (boundary,))), None
    source: _Source = _from_embedding if model is None else partial(_from_model, model)
    if len(well.surface.bottoms) > 1:
        embedded = point if model is None else _frozen(model, point)
        wells = SeveralWells.of(replace(well.surface, point=embedded), thermal)
    centre, reach = (wells.centre, wells.reach) if wells else (well.centre(), np.inf)
    nodes = nodes * min(reach / nodes[-1], 1)
    tiny = nodes[1] / 100  # a tiny orbit stands for the limit A → 0
    known: dict[float, FloatArray] = {}

    def rates(amplitude: FloatArray) -> FloatArray:
        amplitude = np.maximum(amplitude, tiny)
        new = np.setdiff1d(amplitude, list(known))
        inside = np.isfinite(well.force(centre + np.outer([-1, 1], new))).all(axis=0)
        if (new := new[(inside & (new <= reach * (1 + 1e-9))) | (new <= wanted)]).size:
            known.update(zip(new, source(well, centre, new).T, strict=True))
        return np.array([known.get(each, (np.nan, np.nan)) for each in amplitude]).T

    result: dict[str, Any] = dict.fromkeys(_OUTPUTS, np.nan) | {
        "excitation": [np.nan],
        "amplitude_distribution": np.full(len(point["amplitude"]), np.nan),
        "metastable": False,
        "cut_off": True,
        "orbit_centre": centre,
    }
    nodes = np.maximum(nodes, tiny)
    for _ in range(_REFINEMENTS + 1):
        friction, noise = rates(nodes)
        nodes = nodes[: np.argmin(np.r_[np.isfinite(friction) & (noise > 0), False])]
        if len(nodes) < 4:
            break
        result |= _statistics(well, centre, nodes, rates(nodes))
        if result["interpolation_error"] < _MAX_INTERPOLATION / 2:
            break
        between = (nodes[1:] + nodes[:-1]) / 2
        nodes = np.union1d(nodes, between[nodes[:-1] < 1.5 * result["largest_amplitude"]])
    result["effective_friction"], result["effective_noise"] = rates(point["amplitude"])
    doubts = []
    if wells:
        harmonic = result["frequency_shift"] < MAX_SHIFT / 2
        doubts = wells.doubts(result["excitation"][0] if model and harmonic else np.nan)
        result |= wells.statistics()
    if (doubts := doubts + _doubts(result, harmonic=not wells)) and not quiet:
        warn(f"The energy balance{point.where} is not reliable. {' '.join(doubts)}")
    return result | verdict(doubts)


def _amplitudes(amplitude: Any, length_unit: str) -> FloatArray:
    values = to_internal(amplitude, "length", name="amplitude", length_unit=length_unit)
    values = np.atleast_1d(np.asarray(values, dtype=float))
    ordered = values.ndim == 1 and values.size and np.all(np.diff(values) > 0)
    if not ordered or values[0] < 0 or not np.isfinite(values[-1]):
        raise InputError("amplitude must be finite, not negative, and in increasing order.")
    return values


def _require_one_mode(modes: tuple[str, ...]) -> None:
    if len(modes) > 1:
        raise InputError(
            f"The energy balance follows the amplitude of one mode, and there are {len(modes)}. "
            "Use propagate and steady_state."
        )


def _lazy_balance(system: Model | xr.Dataset, amplitude: Any, quiet: bool) -> xr.Dataset:
    if isinstance(system, Model):
        _require_one_mode(tuple(system.modes))
        if system._interacting:
            raise InputError(
                "Floquet Green's functions need a model without interaction. Pass an embedding, "
                "such as path_memory(model)."
            )
        dataset = electronic_forces(system, omega=[0.0], t=[0.0])
        model, schemes = system, []
    else:
        expected = "a model or an embedding"
        dataset = require(reconciled(system), _WELL, expected)
        model = None
        schemes = [name for name in (*FRICTION, *NOISE, "memory_parity") if name in dataset]
        if not (FRICTION.keys() & schemes and NOISE.keys() & schemes):
            raise InputError(
                f"Expected {expected}, but the dataset has no friction and noise scheme. "
                "Call decompose or markovian first."
            )
        require(dataset, schemes, expected)
    layout = Layout.of(dataset)
    _require_one_mode(layout.modes)
    if dataset.sizes[layout.modes[0]] < 2:
        raise InputError("The energy balance needs an x grid of more than one point.")
    if not np.all(dataset["mode_frequency"].values > 0):
        raise InputError("The energy balance needs a potential with a well, and this has none.")
    reach, wanted = float(np.ptp(dataset[layout.modes[0]].values)) / 2, 0.0
    if amplitude is None:
        amplitude = reach * _NODES
    else:
        amplitude = _amplitudes(amplitude, layout.length_unit)
        wanted = amplitude[-1] if isinstance(system, Model) else 0.0
    dataset = dataset.assign_coords(amplitude=layout.coordinate("amplitude", amplitude))
    nodes = max(reach, wanted) * _NODES
    (boundary,) = layout.boundaries(dataset)
    kernel = partial(_balance, model, boundary, is_thermal(dataset.attrs), nodes, wanted, quiet)
    optional = (name for name in ("potential", "thermal_energy", "current") if name in dataset)
    inputs = [*_WELL, *optional, *schemes, "amplitude"]
    variables = map_points(kernel, dataset, inputs, _OUTPUTS, name="energy-balance")
    coordinates = {name: dataset[name].variable for name in (*layout.parameters, "amplitude")}
    method = "floquet" if isinstance(system, Model) else "embedding"
    attrs = dataset.attrs | {"stage": "balance", "balance_method": method}
    return xr.Dataset(variables, coordinates, attrs)


def energy_balance(system: Model | xr.Dataset, *, amplitude: Any = None) -> xr.Dataset:
    """Find the steady state of a weakly damped vibration without trajectories.

    On the orbit x = centre + A cos Ωt, let P be the mean power lost to the electrons and S the
    growth rate of the work's variance. The effective friction and noise are γ = P / ⟨ẋ²⟩ and
    D = S / ⟨ẋ²⟩, and the energy E = mΩ²A²/2 has the stationary distribution

        p(E) ∝ exp(−∫ 2γ/D dE).

    This holds for one mode, with γ ≪ mΩ and orbits close to the bare harmonic ones. It shows a
    second well that a run of finite length would miss. If the potential of the mean force itself
    has several wells, the energy diffuses among the true orbits of them all. `excitation` is then
    the mean over the wells, and the curves are those of the most probable one.

    Parameters
    ----------
    system
        A model without interactions, for which Floquet Green's functions give P and S exactly.
        Or any embedding, whose auxiliary equations are driven along the orbit.
    amplitude
        Where to report the curves; by default up to half the span of the x grid. The distribution
        always covers that whole range, and for a model it extends to the largest amplitude given.

    Returns
    -------
    xarray.Dataset
        Lazy. `effective_friction`, `effective_noise` and `amplitude_distribution` against
        `amplitude`; the first two are NaN where an orbit leaves the grid. `excitation`
        is the stationary N_vib, `relaxation_time` the energy's correlation time in the first well,
        and `largest_amplitude` the range that a grid must hold around `orbit_centre`.

        `second_well_amplitude` is NaN and `escape_time` infinite unless there is a second well.
        `metastable` says that a cold start stays at `first_well_excitation` for about that time,
        more than 2% away from `excitation`.

        `reliable` is false, with a warning, if `damping_ratio` or `frequency_shift` exceeds 0.1, if
        `interpolation_error` exceeds 0.02, or if the distribution is `cut_off`. If it is not even
        normalisable, `excitation` is NaN. `doubt` gives the cause and the remedy.

    Examples
    --------
    At equilibrium the result is close to the quantum value coth(Ω / 2k_BT) / 2 = 0.956.

    >>> import nmefld_xr as nx
    >>> balance = nx.energy_balance(nx.donor_acceptor(delta=0.1, phi=0.0)).compute()
    >>> round(float(balance.excitation), 2), bool(balance.reliable)
    (0.97, True)
    """
    return _lazy_balance(system, amplitude, quiet=False)


def survey(embedding: xr.Dataset) -> xr.Dataset | None:
    """The lazy balance without warnings, to plan a run with, or None where it does not apply."""
    if len(Layout.of(embedding).modes) > 1 or not np.all(embedding["mode_frequency"].values > 0):
        return None
    return _lazy_balance(embedding, None, quiet=True)

"""The scales from which later stages choose their defaults, estimated from tables."""

from dataclasses import replace

import numpy as np
import xarray as xr
from scipy.ndimage import minimum_filter

from nmefld_xr.core import fold, line_spline
from nmefld_xr.electronic.survey import LONGEST, Motion, combine, motion
from nmefld_xr.errors import warn
from nmefld_xr.schema import SCALES, FloatArray, Layout

#: Stands in for Ω where the potential has no curvature and there is no temperature, in eV.
_ANY_FREQUENCY = 0.025
#: The shape of a well between rows that differ by less than this many eV does not matter.
_FELT = 0.02


def _lowest_node(potential: FloatArray, boundaries: tuple[str, ...]) -> tuple[int, ...]:
    """The lowest well on the grid. A slope down to a closed or open end counts only without one."""
    well = potential == minimum_filter(potential, size=3, mode="nearest")
    well &= potential < potential.max()
    for axis, boundary in enumerate(boundaries):
        if boundary in ("closed", "open") and potential.shape[axis] > 2:
            np.moveaxis(well, axis, 0)[[0, -1]] = False
    if np.ptp(potential) == 0:
        return tuple(size // 2 for size in potential.shape)
    lowest = np.where(well | ~well.any(), potential, np.inf).argmin()
    return tuple(map(int, np.unravel_index(lowest, potential.shape)))


def _at_frequency(spectrum: xr.DataArray, frequency: float) -> FloatArray:
    """Values of a table on (position, omega), interpolated to one frequency."""
    index = np.interp(frequency, spectrum["omega"], np.arange(spectrum.sizes["omega"]))
    low = min(int(index), spectrum.sizes["omega"] - 2)
    return spectrum.values[:, low : low + 2] @ [1 - (index - low), index - low]


def implied_temperature(omega: FloatArray, friction: FloatArray, noise: FloatArray) -> float:
    """k_BT from D̃ / γ̃ at one position, at the lowest frequency that has friction. Or else NaN."""
    usable = friction > 1e-6 * abs(friction).max()
    if not usable.any() or (friction[: usable.argmax()] < -1e-6 * friction.max()).any():
        return np.nan
    omega, ratio = omega[usable], noise[usable] / friction[usable]
    classical = np.ptp(ratio) < 0.01 * ratio[0] or not 0 < omega[0] < ratio[0]
    return float(ratio[0] / 2 if classical else omega[0] / (2 * np.arctanh(omega[0] / ratio[0])))


def _check_well(
    x: FloatArray, potential: FloatArray, node: int, stiffness: float, mode: str
) -> None:
    """Warn where a parabola through the three lowest rows has quite another curvature."""
    near = slice(node - 1, node + 2)
    parabola = 2 * np.polyfit(x[near] - x[node], potential[near], 2)[0]
    if np.ptp(potential[near]) > _FELT and not parabola / 2 < stiffness < 2 * parabola:
        warn(
            f"The potential's grid is too coarse to fix the frequency of the well at {mode} = "
            f"{x[node]:g}: its spline has {np.sqrt(max(stiffness, 0) / parabola):.2g} times the "
            "frequency of a parabola through the nearest rows. Compute more positions there."
        )


def _along(line: xr.Dataset, mode: str, node: int) -> tuple[float, float, float, Motion]:
    """The minimum, Ω, the temperature and the motion, from tables along one mode."""
    x, mass = line[mode].values, line["mode_mass"].item()
    boundary = line[mode].attrs["boundary"]
    kT = line["thermal_energy"].item() if "thermal_energy" in line else np.nan
    centre, stiffness, positions = x[node], 0.0, x[0] + np.linspace(-1, 1, 5)
    if len(x) > 1:
        surface = line_spline(x, line["potential"].values, boundary)
        images = {"mirror": 2, "periodic": 1}.get(boundary, 0) * (x[-1] - x[0])
        positions = np.linspace(x[0] - images, x[-1] + images, 1025)
        near = np.linspace(x[max(node - 1, 0)], x[min(node + 1, len(x) - 1)], 513)
        pull = -surface(near, 1)
        if pull[0] > 0 > pull[-1] and 0 < node < len(x) - 1:
            centre = np.interp(0, np.maximum.accumulate(-pull), near)
        stiffness = float(surface(centre, 2))
        energies = line["potential"].values
        if 0 < node < len(x) - 1 and energies[node] < energies[[node - 1, node + 1]].min():
            _check_well(x, energies, node, stiffness, mode)
        if stiffness <= 0:
            stiffness = abs(surface(np.linspace(x[0], x[-1], 257), 2)).mean()
    frequency = np.sqrt(stiffness / mass)
    if frequency < 1e-6:
        frequency = kT if kT > 0 else _ANY_FREQUENCY

    friction, noise = (line[name] for name in ("friction_spectrum", "noise_spectrum"))
    peaks = abs(friction.values).max(axis=1)
    if np.isnan(kT):  # the friction may vanish in the well, by symmetry
        at = node if peaks[node] > 1e-6 * peaks.max() else int(peaks.argmax())
        kT = implied_temperature(line["omega"].values, friction.values[at], noise.values[at])
    total = (line["bare_force"] + line["adiabatic_force"]).values
    tables = [
        (total, True),
        *((_at_frequency(each, frequency), False) for each in (friction, noise)),
    ]
    folded, sign = fold(positions, x[0], x[-1], boundary)
    sampled = [
        line_spline(x, table, boundary, odd)(folded) * sign**odd if len(x) > 1 else table.repeat(5)
        for table, odd in tables
    ]
    closed = boundary != "open"
    estimate = motion(
        positions, *sampled, mass=mass, frequency=frequency, start=centre, closed=closed
    )
    if estimate.relaxation_time is None and (damping := sampled[1].mean()) > 0:  # free diffusion
        estimate = replace(estimate, relaxation_time=min(mass / damping, LONGEST / frequency))
    return round(centre, 8), frequency, kT, estimate


def _scales(point: xr.Dataset, layout: Layout) -> dict[str, object]:
    node = _lowest_node(point["potential"].values, layout.boundaries(point))
    results = []
    for mode, index in zip(layout.modes, node, strict=True):
        others = {other: i for other, i in zip(layout.modes, node, strict=True) if other != mode}
        own = dict.fromkeys(("mode", "mode_other"), layout.modes.index(mode))
        results.append(_along(point.isel(others | own, missing_dims="ignore"), mode, index))
    centres, frequencies, temperatures, motions = zip(*results, strict=True)
    return {
        "equilibrium_position": centres,
        "mode_frequency": frequencies,
        "thermal_energy": np.mean(temperatures),
        **combine(list(motions), np.array(frequencies)),
    }


def with_scales(forces: xr.Dataset) -> xr.Dataset:
    """Add the scales that the dataset lacks.

    Without a temperature, `thermal_energy` follows from D̃ / γ̃ in the well.
    """
    missing = [name for name in SCALES if name not in forces]
    if not missing:
        return forces
    layout = Layout.of(forces)
    shape = tuple(layout.sweep.values())
    points = [
        _scales(forces.isel(dict(zip(layout.sweep, index, strict=True))), layout)
        for index in np.ndindex(shape)
    ]
    stacked = {name: np.array([point[name] for point in points]) for name in missing}
    return forces.assign(
        {name: layout.label(name, v.reshape(shape + v.shape[1:])) for name, v in stacked.items()}
    )

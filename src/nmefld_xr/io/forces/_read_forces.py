"""Forces from other programs' files and from arrays."""

import hashlib
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from nmefld_xr.errors import caution
from nmefld_xr.io.forces import _arguments, convert
from nmefld_xr.io.forces._opening import open_all
from nmefld_xr.io.forces.convert import with_scales
from nmefld_xr.io.forces.parsing import Hints, Source
from nmefld_xr.models import Template
from nmefld_xr.schema import MODE_DIMS, SCALES, SURFACES, VARIABLES, FloatArray, Layout
from nmefld_xr.units import is_angle

_WELL = ("mode_frequency", "equilibrium_position")


def read_forces(
    friction: Any,
    *,
    potential: Any = None,
    noise: Any = None,
    mass: Any = None,
    temperature: Any = None,
    boundary: str | Mapping[str, str] | None = None,
    x: Any = None,
    omega: Any = None,
    t: Any = None,
    units: Mapping[str, str] | None = None,
    columns: Mapping[str, str | Sequence[str]] | Sequence[str] | None = None,
    components: str | Sequence[str] | None = None,
) -> xr.Dataset:
    """Make the dataset that `electronic_forces` gives, from files or arrays.

    Without data for the noise, the fluctuation-dissipation theorem gives it:
    D̃(ω) = ω coth(ω / 2k_BT) Re γ̃(ω), or classically 2k_BT Re γ̃(ω). Both hold in equilibrium only.
    A file must state its units. Friction in a unit without mass, such as 1/ps, is mass-weighted
    and is multiplied by √(m_i m_j). Files are read and checked at once, up to 2 GB each.
    What had to be assumed is told in the attribute ``forces_assumed``.

    Parameters
    ----------
    friction
        γ(t) or Re γ̃(ω): a CSV or whitespace table (long or wide), FHI-aims output, netCDF, HDF5,
        ``.npz``, xarray, a data frame, an array or a mapping of arrays. Or a list of files, one for
        each of the positions `x`. Or a folder: of HEOM runs by bias and position, or of FHI-aims
        runs along a path. It may hold the noise, the potential and other forces too.
    potential
        The potential in any of those forms, VASP's ``neb.dat``, a PLUMED grid, or a function of
        the position such as `harmonic`. By default it is that in `friction`, or else flat.
    noise
        ``"quantum"``, ``"classical"``, or D(t) or D̃(ω) in any of those forms. By default it is
        that in `friction`, or else quantum.
    mass
        Such as ``"1.008 u"``, or a mapping over the modes. That of an angle is a moment of
        inertia. Folders bring their own.
    temperature
        Such as ``"300 K"``. A list is swept as ``kT``.
    boundary
        ``"closed"`` (the default), ``"open"``, ``"periodic"`` or ``"mirror"``, or a mapping over
        the modes. A periodic grid that lacks its end point gains it.
    x, omega, t
        The grids of bare arrays, and those of the result. Data with their own are interpolated.
    units
        Units that the data do not state, as in ``{"friction": "1/ps", "x": "bohr"}``.
    columns
        What columns hold, as in ``{"free": "potential", "notes": ""}``, where an empty name skips
        one. For a table without a header, the list of its headings, or for several such
        files a mapping like ``{"potential": [...], "friction": [...]}``.
    components
        The modes to keep of a tensor at one geometry, such as ``"z"``.

    Examples
    --------
    >>> import numpy as np, nmefld_xr as nx
    >>> omega = np.linspace(0, 0.5, 51)
    >>> forces = nx.read_forces(
    ...     2 / (1 + (omega / 0.1) ** 2), omega=omega, x=np.linspace(-1, 1, 9),
    ...     units={"friction": "1/ps", "x": "angstrom"},
    ...     potential=nx.harmonic("100 meV"), mass="1.008 u", temperature="300 K",
    ... )
    >>> round(nx.to_units(forces.friction_spectrum, "u/ps").max().item(), 3)
    2.016
    """
    units = _arguments.unit_names(units)
    stated = _arguments.grids(x, omega, t, units)
    kT = _arguments.thermal_energy(temperature)
    theorem = _arguments.theorem(noise, convert.THEOREMS)
    given = {"friction": friction, "noise": None if theorem else noise}
    given["potential"] = None if _is_formula(potential) else potential
    hints = Hints(stated, *_arguments.column_names(columns, given), units, components)

    sources, modes = open_all(given, hints)
    main = sources["friction"]
    potential, mass = _arguments.oscillator(main, potential, mass)
    positions = _arguments.position_units(sources.values(), modes, stated)
    layout = Layout(modes, {}, (), _arguments.length_unit(sources.values(), positions, mass))
    grids = _arguments.converted_grids(stated, layout)
    weighted = {role: convert.convert(source, layout) for role, source in sources.items()}
    _arguments.check_sweeps(sources.values(), modes, kT)
    masses = _arguments.masses(mass, main, layout, [m for m, unit in positions if is_angle(unit)])
    for role, names in weighted.items():
        for name in names:
            sources[role].data[name] = sources[role].data[name] * _mass_weights(masses)

    formula = (
        partial(convert.evaluate, potential, masses, layout) if _is_formula(potential) else None
    )
    grid = _grid(list(sources.values()), layout, grids, boundary, formula)
    if theorem is None:
        measured = "noise" in sources or main.data.keys() & {"correlation", "noise_spectrum"}
        theorem = "given" if measured else "quantum"
    if kT is None:
        kT = next((main.data[name] for name in ("kT", "thermal_energy") if name in main.data), None)
    noisy = sources.get("noise", main)
    spectra = convert.spectra(main, noisy, theorem, kT, grids.get("omega"))
    if theorem == "given" and temperature is not None and kT is not None:
        theorem = _theorem_at(kT, noisy, spectra)
        if theorem != "given":
            spectra = convert.spectra(main, noisy, theorem, kT, spectra[0]["omega"].values)

    _arguments.check_size(grid, spectra[1], modes)
    convert.check_resolved(spectra[0], main, grid)
    tables = _surfaces(sources, grid)
    if formula:
        tables["potential"] = formula(grid)
    if potential is not None or "bare_force" not in tables:
        tables["bare_force"] = convert.slope_force(tables["potential"], grid)
    tables.setdefault("adiabatic_force", xr.zeros_like(tables["bare_force"]))
    kernels, attrs = _kernel_tables(sources, spectra, theorem, grid, grids.get("t"))
    tables |= kernels | {"mode_mass": masses}
    if kT is not None:
        tables["thermal_energy"] = kT
    if all(each is None for each in (potential, mass, x)):  # the data's own scales still hold
        kept = SCALES if noise is None and temperature is None else _WELL
        tables |= {name: main.data[name] for name in kept if name in main.data}

    attrs |= {f"forces_{k}": v for source in sources.values() for k, v in source.notes.items()}
    if assumed := dict.fromkeys(each for source in sources.values() for each in source.assumed):
        attrs["forces_assumed"] = " ".join(assumed)
    forces = with_scales(_labelled(tables, layout).assign_attrs(attrs))
    forces.attrs["forces_checksum"] = _checksum(forces)
    if forces.attrs["forces_given"].startswith("markovian"):
        return forces
    return convert.with_time_kernels(forces, grids.get("t"))


def _is_formula(potential: Any) -> bool:
    parts = potential if isinstance(potential, list | tuple) and potential else [potential]
    return any(callable(part) or isinstance(part, Template) for part in parts)


def _grid(
    sources: Sequence[Source],
    layout: Layout,
    given: Mapping[str, FloatArray],
    boundary: Any,
    formula: Callable[[xr.Coordinates], xr.DataArray] | None,
) -> xr.Coordinates:
    """The positions of the result. Sources that lack the end of a period gain it."""
    for other in sources[1:]:
        convert.align_with_path(sources[0], other)
    kinds, given = convert.boundaries(sources, layout.modes, boundary), dict(given)
    for mode in (mode for mode, kind in kinds.items() if kind == "periodic"):
        period = convert.period_of(sources, mode, None)
        if period is None and formula:
            known = formula(convert.choose_grid(sources, layout, given, kinds))
            period = convert.period_of([], mode, known)
        if period is not None:
            for source in sources:
                convert.close(source, mode, period)
            given |= {mode: convert.completed(given[mode], period)} if mode in given else {}
    return convert.choose_grid(sources, layout, given, kinds)


def _theorem_at(
    kT: xr.DataArray, source: Source, spectra: tuple[xr.DataArray, xr.DataArray]
) -> str:
    """What to do with a noise that was read, when a temperature is given too.

    Noise that came from a temperature, by a theorem, follows the new one. Any other stays.
    """
    own = source.data.get("thermal_energy", source.data.get("kT"))
    if own is not None and bool((abs(own - kT) <= 1e-3 * kT).all()):
        return "given"
    if own is not None and (theorem := convert.theorem_of(*spectra, own)):
        source.assumed.append(f"The noise is {theorem}, and is made anew at the new temperature.")
        return theorem
    if own is None:
        diagonal = dict.fromkeys(MODE_DIMS, 0)
        parts = xr.broadcast(*(s.isel(diagonal, missing_dims="ignore").real for s in spectra))
        friction, noise = (
            p.transpose(..., "omega").values.reshape(-1, p["omega"].size) for p in parts
        )
        at = friction.max(axis=1).argmax()
        implied = convert.implied_temperature(spectra[0]["omega"].values, friction[at], noise[at])
        thermal = implied > 0 and convert.theorem_of(*spectra, implied)
        if kT.size == 1 and not (thermal and abs(implied / kT.item() - 1) > 0.02):
            return "given"
    caution(
        f"{source.name}: the noise is taken as it was read, and is not that of this temperature. "
        "To make it from the temperature, pass noise='quantum' or noise='classical'."
    )
    return "given"


def _mass_weights(masses: xr.DataArray) -> xr.DataArray:
    if "mode" not in masses.dims:
        return masses
    return (masses * masses.rename(mode="mode_other")) ** 0.5


def _surfaces(sources: Mapping[str, Source], grid: xr.Coordinates) -> dict[str, xr.DataArray]:
    """The tables without memory. Those of the potential's source take precedence."""
    if "potential" in sources and "potential" not in sources["potential"].data:
        raise sources["potential"].error(
            "nothing here is named potential. Say what is, with columns=."
        )
    tables = {
        str(name): convert.on_grid(table, str(name), source, grid)
        for source in sources.values()
        for name, table in source.data.data_vars.items()
        if name in (*SURFACES, "truncation_error")
    }
    if "potential" not in tables:
        if "bare_force" in tables:
            raise sources["friction"].error("there is a bare force, but no potential.")
        tables["potential"] = xr.DataArray(np.zeros(tuple(grid.sizes.values())), grid, list(grid))
    return tables


def _kernel_tables(
    sources: Mapping[str, Source],
    spectra: tuple[xr.DataArray, xr.DataArray],
    theorem: str,
    grid: xr.Coordinates,
    t: Any,
) -> tuple[dict[str, xr.DataArray], dict[str, Any]]:
    """The spectra and the kernels that were given in time, on the grid, and their attributes."""
    main, noisy = sources["friction"], sources.get("noise", sources["friction"])
    witnesses = spectra if theorem == "given" else spectra[:1]
    friction = convert.on_grid(spectra[0], "friction_spectrum", main, grid, witnesses)
    noise = convert.on_grid(spectra[1], "noise_spectrum", noisy, grid, witnesses)
    noise, removed = convert.nonnegative(noise)
    if theorem != "given" and "mode" in friction.dims and removed > 1e-3:
        friction = convert.passive(friction)  # or the theorem would fail where the noise was cut
    tables = {"friction_spectrum": friction.real, "noise_spectrum": noise.real}
    if friction.dtype.kind == "c":
        tables["friction_spectrum_imag"] = friction.imag
    if "mode" in noise.dims:
        tables["noise_spectrum_imag"] = noise.imag
    owners = dict.fromkeys(convert.FRICTION, main)
    owners |= dict.fromkeys(convert.NOISE if theorem == "given" else (), noisy)
    given = {name: source.data[name] for name, source in owners.items() if name in source.data}
    for name in (name for name in ("friction", "correlation") if name in given):
        t = given[name]["t"].values if t is None else t
        if np.array_equal(t, given[name]["t"].values):
            tables[name] = convert.on_grid(given[name], name, owners[name], grid, witnesses)
    memory = any({"omega", "t"} & set(table.dims) for table in given.values())
    attrs = {"forces_noise": theorem, "forces_given": "markovian " * (not memory) + " ".join(given)}
    return tables, attrs | {"forces_negative_noise": removed}


def _labelled(tables: Mapping[str, xr.DataArray], layout: Layout) -> xr.Dataset:
    """One dataset in which every variable has the whole sweep, then its own dimensions."""
    forces = xr.Dataset(tables, attrs={"stage": "forces", "length_unit": layout.length_unit})
    for dim in (dim for dim in (*MODE_DIMS, "omega", "t") if dim in forces.dims):
        order = {dim: list(layout.modes)} if dim in MODE_DIMS else {}
        forces = forces.sel(order)
        forces[dim] = layout.coordinate(dim, order.get(dim, forces[dim].values))
    sweep = Layout.of(forces).sweep
    for name in tables:
        dims = (*sweep, *VARIABLES[name].dimensions(layout.modes))
        variable = forces[name].variable.set_dims({dim: forces.sizes[dim] for dim in dims})
        attrs = VARIABLES[name].attrs(layout.length_unit)
        forces[name] = dims, np.ascontiguousarray(variable.values).reshape(variable.shape), attrs
    return forces


def _checksum(forces: xr.Dataset) -> str:
    """Identifies the numbers, so that a stored run notices an edited file.

    A swept temperature is a coordinate, which may grow, so what follows from it is left out.
    """
    digest = hashlib.sha256()
    if forces.attrs["forces_noise"] != "given":
        forces = forces.drop_vars(convert.NOISE, errors="ignore")
        forces = forces.isel(kT=0, missing_dims="ignore")
    derived = {*SCALES, "kT"} - {"mode_mass"}
    for name in sorted(map(str, forces.variables.keys() - derived)):
        if forces[name].dtype.kind == "f":
            digest.update(np.ascontiguousarray(forces[name].values + 0.0).data)
    return digest.hexdigest()[:16]

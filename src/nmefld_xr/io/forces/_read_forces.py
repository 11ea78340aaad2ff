"""Forces from other programs' files and from arrays."""

import hashlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from nmefld_xr.errors import InputError, suggestion
from nmefld_xr.io.forces import _arguments, convert
from nmefld_xr.io.forces.convert import with_scales
from nmefld_xr.io.forces.layouts import Hints, Source, open_source
from nmefld_xr.models import Template
from nmefld_xr.schema import MODE_DIMS, SCALES, SURFACES, VARIABLES, Layout

_THEOREMS = ("quantum", "classical")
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
    columns: Mapping[str, str] | Sequence[str] | None = None,
    components: str | Sequence[str] | None = None,
) -> xr.Dataset:
    """Make the dataset that `electronic_forces` gives, from files or arrays.

    Without data for the noise, the fluctuation-dissipation theorem gives it:
    D̃(ω) = ω coth(ω / 2k_BT) Re γ̃(ω), or classically 2k_BT Re γ̃(ω). Both hold in equilibrium only.
    A file must state its units. Friction in a unit without mass, such as 1/ps, is mass-weighted
    and is multiplied by √(m_i m_j). Files are read and checked at once, up to 2 GB each.

    Parameters
    ----------
    friction
        γ(t) or Re γ̃(ω): a CSV or whitespace table (long or wide), FHI-aims output, netCDF, HDF5,
        ``.npz``, xarray, a data frame, an array or a mapping of arrays. Or a list of files, one for
        each of the positions `x`. It may hold the noise, the potential and other forces too.
    potential
        The potential in any of those forms, or a function of the position such as `harmonic`.
        By default it is that in `friction`, or else flat.
    noise
        ``"quantum"``, ``"classical"``, or D(t) or D̃(ω) in any of those forms. By default it is
        that in `friction`, or else quantum.
    mass
        Such as ``"1.008 u"``, or a mapping over the modes.
    temperature
        Such as ``"300 K"``. A list is swept as ``kT``.
    boundary
        ``"closed"`` (the default), ``"open"``, ``"periodic"`` or ``"mirror"``, or a mapping over
        the modes. A periodic grid holds both ends of its period.
    x, omega, t
        The grids of bare arrays, and those of the result. Data with their own are interpolated.
    units
        Units that the data do not state, as in ``{"friction": "1/ps", "x": "bohr"}``.
    columns
        What columns hold, as in ``{"free": "potential", "notes": ""}``, where an empty name skips
        one. For a table without a header, the list of its headings.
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
    renames, header = _arguments.column_names(columns)
    kT = _arguments.thermal_energy(temperature)
    theorem = _arguments.theorem(noise, _THEOREMS)
    parts = potential if isinstance(potential, list | tuple) and potential else [potential]
    formula = any(callable(part) or isinstance(part, Template) for part in parts)
    given = {"friction": friction, "noise": None if theorem else noise}
    given["potential"] = None if formula else potential

    sources, modes = _open(given, Hints(stated, renames, header), units, components)
    layout = Layout(modes, {}, (), _arguments.length_unit(sources.values(), modes, stated, mass))
    grids = _arguments.converted_grids(stated, layout)
    weighted = {role: convert.convert(source, layout) for role, source in sources.items()}
    _arguments.check_sweeps(sources.values(), modes, kT)
    main = sources["friction"]
    masses = _arguments.masses(mass, main, layout)
    for role, names in weighted.items():
        for name in names:
            sources[role].data[name] = sources[role].data[name] * _mass_weights(masses)

    if theorem is None:
        measured = "noise" in sources or main.data.keys() & {"correlation", "noise_spectrum"}
        theorem = "given" if measured else "quantum"
    if kT is None:
        kT = next((main.data[name] for name in ("kT", "thermal_energy") if name in main.data), None)
    spectra = convert.spectra(main, sources.get("noise", main), theorem, kT, grids.get("omega"))

    grid = convert.choose_grid(list(sources.values()), layout, grids, boundary)
    _arguments.check_size(grid, spectra[1], modes)
    tables = _surfaces(sources, grid)
    if formula:
        tables["potential"] = convert.evaluate(potential, masses, layout, grid)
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
    forces = with_scales(_labelled(tables, layout).assign_attrs(attrs))
    forces.attrs["forces_checksum"] = _checksum(forces)
    if forces.attrs["forces_given"].startswith("markovian"):
        return forces
    return convert.with_time_kernels(forces, grids.get("t"))


def _open(
    given: Mapping[str, Any], hints: Hints, units: Mapping[str, str], components: Any
) -> tuple[dict[str, Source], tuple[str, ...]]:
    """Each argument's data under the schema's names, and the modes."""
    sources: dict[str, Source] = {}
    modes: tuple[str, ...] = ()
    used = set(hints.grids)
    for role, value in given.items():
        if value is None and role != "friction":
            continue
        source = sources[role] = open_source(value, role, hints)
        used |= convert.state_units(source, units)
        if components is not None and "mode" in source.data.dims:
            convert.select_components(source, components)
        elif components is not None and role == "friction":
            raise source.error("components= needs a tensor, and this friction is none.")
        modes = convert.find_modes(source, list(hints.grids), modes)
        convert.arrange(source, modes, hints.renames.values())
        used |= convert.state_units(source, units)
        if role == "friction":  # a bare array of noise or potential lies on the friction's grid
            own = {
                dim: source.data[dim].variable
                for dim in (*modes, "omega", "t")
                if dim in source.data.dims
            }
            hints = Hints(own | dict(hints.grids), hints.renames, None, hints.renamed)
    names = {str(name) for source in sources.values() for name in source.data.variables}
    for key in units.keys() - used:
        raise InputError(f"units= names {key!r}, which was not read. {suggestion(key, names)}")
    for key in hints.renames.keys() - hints.renamed:
        raise InputError(f"columns= names {key!r}, but no column has that heading.")
    return sources, modes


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
    friction = convert.on_grid(spectra[0], "friction_spectrum", main, grid)
    noise = convert.on_grid(spectra[1], "noise_spectrum", noisy, grid)
    noise, removed = convert.nonnegative(noise)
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
            tables[name] = convert.on_grid(given[name], name, owners[name], grid)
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

"""`propagate`: from atoms, a calculator and a friction to a lazy ensemble of trajectories."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from ase import Atoms

from nmefld_xr.atomistic.emt import HydrogenOnMetal, Medium
from nmefld_xr.atomistic.ensemble._bond import bond_lengths
from nmefld_xr.atomistic.ensemble._copies import Snapshot
from nmefld_xr.atomistic.ensemble._course import FINAL, SAMPLED, Course
from nmefld_xr.atomistic.ensemble._exits import Exits
from nmefld_xr.atomistic.ensemble._placing import parameter, plan_placing
from nmefld_xr.atomistic.ensemble._sources import Adsorbate, Beam
from nmefld_xr.atomistic.ensemble._temperatures import at_times, thermal_energies, varies
from nmefld_xr.atomistic.friction import MASS, TIME, Friction, atom_indices, frictions_of
from nmefld_xr.atomistic.motion import Stepper, adsorbates, fixed_atoms, thermostat
from nmefld_xr.atomistic.motion import molecules as bonded
from nmefld_xr.core import Point, point_objects, unpack
from nmefld_xr.dynamics import Chain, Timing, check_size, check_time, plan_timing
from nmefld_xr.errors import InputError, check_count
from nmefld_xr.models import fingerprint
from nmefld_xr.schema import SCALES, Array, Layout, Status
from nmefld_xr.units import to_internal

_LAYOUT = Layout((), {}, (), "angstrom")
#: The arguments that set a temperature, and the parameters that they become.
_TEMPERATURES = {"temperature": "kT", "lattice_temperature": "lattice_kT"}
#: The default steps in fs. One is taken that is at most a tenth of the lightest mass's root in u.
_STEPS = (0.01, 0.025, 0.05, 0.1, 0.2, 0.25, 0.5, 1.0)


def _structure(atoms: Any, calculator: Any) -> tuple[Atoms, Any]:
    """A copy of the atoms with momenta that obey the constraints, and their calculator."""
    if not isinstance(atoms, Atoms) or not len(atoms):
        raise InputError(f"atoms must be ASE's Atoms with at least one atom, not {atoms!r:.80}.")
    calculator = atoms.calc if calculator is None else calculator
    if not (hasattr(calculator, "get_forces") or callable(calculator)):
        raise InputError("The atoms have no calculator. Set atoms.calc, or give calculator=.")
    if isinstance(calculator, type):  # it makes a calculator, though it has that method itself
        calculator = partial(calculator)
    atoms = atoms.copy()
    if not np.isfinite([atoms.positions, atoms.get_momenta()]).all():
        raise InputError("The atoms' positions or momenta are not finite.")
    atoms.set_positions(atoms.positions)  # a constraint on a bond takes its length now
    atoms.set_momenta(atoms.get_momenta())
    for constraint in atoms.constraints:  # left by get_forces, and no part of the atoms' identity
        vars(constraint).pop("constraint_forces", None)
    if isinstance(calculator, HydrogenOnMetal):
        Medium.of(calculator.parameters["metal"], atoms)
    return atoms, calculator


def _molecule_index(atoms: Atoms, frictions: Sequence[Friction], molecules: Any) -> Array:
    if molecules is None:
        index = bonded(atoms, adsorbates(atoms, frictions))
    else:
        index = np.full(len(atoms), -1)
        for k, members in enumerate(molecules if np.iterable(molecules) else [molecules]):
            members = atom_indices(members, len(atoms), "Each of molecules")
            if np.any(index[members] >= 0):
                raise InputError("molecules lists an atom twice.")
            index[members] = k
    if index.max() < 0:
        raise InputError("There is nothing to follow: all atoms are fixed, or molecules is empty.")
    return index


def _timing(atoms: Atoms, duration: Any, dt: Any, interval: Any) -> Timing:
    """The defaults depend on the duration as little as they can, so that it can be extended."""
    duration, dt = check_time("duration", duration), check_time("dt", dt)
    interval = check_time("interval", interval)
    if duration is None:
        raise InputError("Give a duration, such as '1 ps'.")
    if dt is None:
        longest = 0.1 * np.sqrt(atoms.get_masses()[~fixed_atoms(atoms)].min(initial=400))
        usual = max(step for step in _STEPS if step <= max(1.01 * longest, _STEPS[0]))
        dt = check_time("dt", f"{usual} fs")
        if interval is not None:
            dt = interval / math.ceil(interval / dt * (1 - 1e-9))
    if interval is None:
        count, most = math.ceil(duration / dt * (1 - 1e-9)), 10 if len(atoms) < 30 else 100
        stride = math.gcd(count, most)
        interval = dt * (stride if count <= 1000 * stride else most)
        duration = max(duration, interval)
    scales = xr.Dataset(dict.fromkeys(SCALES, 0.0))  # atoms have none to check the step against
    return plan_timing(scales, duration, dt, interval)


def _described(things: Sequence[Any], digest: str) -> str:
    return " ".join([*(getattr(each, "__name__", type(each).__name__) for each in things), digest])


def _nothing(_: Point) -> None:
    return None


def _itself(point: Point) -> Point:
    return point


def _named(name: str, kernel: Callable[[Point], Any], point: Point) -> dict[str, Any]:
    return {name: kernel(point)}


def propagate(
    atoms: Atoms,
    friction: Any = None,
    trajectories: int = 100,
    *,
    temperature: Any = None,
    duration: float | str = "1 ps",
    seed: int = 0,
    dt: float | str | None = None,
    interval: float | str | None = None,
    initial: Beam | Adsorbate | None = None,
    stop: Any = None,
    lattice_temperature: Any = None,
    lattice_friction: float | str | None = None,
    molecules: Sequence[int | Sequence[int]] | None = None,
    calculator: Any = None,
    chunks: Mapping[str, int] | None = None,
) -> xr.Dataset:
    """Propagate an ensemble of whole atoms with electronic friction, lazily.

    The steps are those of `ElectronicLangevin`. `HydrogenOnMetal` with its own friction or none,
    and no constraint but `FixAtoms`, runs compiled and without the GIL. A bare number is in eV,
    ħ/eV or Å, and a string may carry a unit.

    Parameters
    ----------
    atoms
        With their calculator, masses and constraints. They are copied at the call.
    friction
        As for `ElectronicLangevin`.
    trajectories
        Their number at each sweep point.
    temperature
        That of the electrons, such as ``"300 K"``. A list is swept as ``kT``. Or a function of the
        time in ħ/eV, or a `TwoTemperatureModel`.
    duration
        It is rounded up to whole intervals.
    seed
        A trajectory depends only on the seed, its index and its point's parameters. On one kind of
        processor, its bits are the same for any chunks, threads and ensemble size.
    dt
        By default 0.1 fs for H and D, and up to 1 fs if all moving atoms are heavier.
    interval
        The time between samples, a multiple of `dt`. By default 100 steps, or 10 for fewer than 30
        atoms, or a part of that which divides the duration.
    initial
        This module's `Beam` or `Adsorbate`. By default every trajectory starts in the atoms' own
        state.
    stop
        A coordinate z, or ``(low, high)`` where either may be None. A trajectory ends at the first
        step at which a molecule's centre of mass is beyond one and moves away.
    lattice_temperature
        By default that of the electrons. A list is swept as ``lattice_kT``.
    lattice_friction
        The rate of a Langevin thermostat on the slab, such as ``"5/ps"``. That is its default if
        the lattice is given a temperature that depends on time, or that no `initial` uses.
        Otherwise the slab follows Newton's equations.
    molecules
        The atoms of each molecule, such as ``[[0, 1]]``. All others are the slab. By default they
        are the bonded groups of the atoms that have the tag 0 beside tagged layers, or else feel
        the friction, or else are not of the commonest element.
    calculator
        A function that makes the calculator, for one that cannot be pickled. Without it, such a
        calculator serves one task at a time, and only in this process.
    chunks
        The sizes of a task, such as ``{"trajectory": 16, "t": 128}``.

    Returns
    -------
    xarray.Dataset
        ``position`` and ``momentum`` on (trajectory, t, atom, axis), and ``sampled_potential`` and
        ``dissipated_energy`` on (trajectory, t), which are NaN once a trajectory has ended.
        Positions are not wrapped into the cell. ``status`` says how it ended: 0 completed, 2
        overflowed, 3 stopped below, 4 stopped above, 5 its calculator failed. ``final_time`` is
        that of the passage, ``final_position`` and ``final_momentum`` are those of the last step,
        and ``leaving_molecule`` is the ``molecule_index`` that left. ``conservation_error`` is the
        energy that the steps have added.

    Examples
    --------
    >>> from ase.build import add_adsorbate, fcc111
    >>> atoms = fcc111("Au", (3, 3, 3), a=4.201, vacuum=10.0)
    >>> add_adsorbate(atoms, "H", 6.0)
    >>> atoms.calc = HydrogenOnMetal("Au")
    >>> beam = Beam(energy=["1 eV", "3.33 eV"], angle=45)
    >>> ensemble = propagate(atoms, atoms.calc.friction, 8, temperature="300 K", initial=beam)
    >>> ensemble.position.dims
    ('beam_energy', 'trajectory', 't', 'atom', 'axis')
    """
    atoms, calculator = _structure(atoms, calculator)
    trajectories, seed = check_count("trajectories", trajectories), check_count("seed", seed, 0)
    baths = frictions_of(friction)
    index = _molecule_index(atoms, baths, molecules)
    placing, coordinates, default_stop = plan_placing(initial, atoms, index)

    rate = lattice_friction
    if rate is not None:
        rate = to_internal(rate, "energy", name="lattice_friction") * TIME
    if temperature is None and (baths or (lattice_temperature is None and (rate or initial))):
        raise InputError("Give a temperature, such as '300 K'. It may be 0.")
    wanted = varies(lattice_temperature) or (lattice_temperature is not None and initial is None)
    source = temperature if lattice_temperature is None else None
    baths += thermostat(atoms, index >= 0, rate, wanted, source)
    temperatures = [0.0 if temperature is None else temperature, lattice_temperature]
    for k, (name, label) in enumerate(_TEMPERATURES.items()):
        if varies(temperatures[k]):
            at_times(temperatures[k], k, np.zeros(1))  # refuses a wrong unit now
        elif temperatures[k] is not None:
            coordinates |= parameter(label, thermal_energies(temperatures[k], name), "eV")
            temperatures[k] = None

    if placing.height is not None:  # other adsorbates are part of the surface
        index = np.where(np.isin(np.arange(len(atoms)), placing.molecule), 0, -1)
    exits = Exits.of(index, default_stop if stop is None else stop)
    timing = _timing(atoms, duration, dt, interval)
    sweep = xr.Dataset(coords=coordinates, attrs={"length_unit": "angstrom"})
    found = Layout.of(sweep)
    layout = Layout((), found.sweep, found.parameters, "angstrom")
    if isinstance(chunks, Mapping | None):
        chunks = {
            "trajectory": 16,
            "t": int(np.clip(2**15 // len(atoms), 1, 2048)),
            **(chunks or {}),
        }
    check_size(layout, trajectories, chunks, timing.samples, timing.stride)

    memory_size = len(Stepper(atoms, timing.dt / TIME, baths).memory)
    snapshot = Snapshot(calculator=calculator, friction=baths, temperature=temperatures)
    course = Course(atoms, snapshot, placing, exits, seed, timing.dt, timing.stride, memory_size)
    curve = (
        partial(course.curve, placing.molecule, placing.height) if placing.vibrates else _nothing
    )
    chain = Chain(
        course,
        point_objects(curve, xr.Dataset(), (), name="bond"),
        (),
        point_objects(_itself, sweep, (), name="launch"),
        layout,
        trajectories=trajectories,
        times=timing.times,
        chunks=chunks,
    )
    variables = chain.variables(
        sampled=dict.fromkeys(SAMPLED, "float64"),
        final=FINAL,
        sizes={"atom": len(atoms), "axis": 3, "word": course.record.itemsize // 4},
    )
    meanings = (f"{each.value} {each.name.lower()}" for each in Status if each != Status.LEFT_GRID)
    variables["status"].attrs["meanings"] = ", ".join(meanings)
    coordinates |= chain.coordinates()
    coordinates["atom"] = layout.coordinate("atom", np.arange(len(atoms)))
    coordinates["axis"] = layout.coordinate("axis", list("xyz"))
    digests = snapshot.fingerprints
    attrs = {
        "seed": seed,
        "dt": timing.dt,
        "interval": timing.interval,
        "initial": placing.description,
        "stop": exits.description,
        "atoms": f"{atoms.get_chemical_formula()} {fingerprint(atoms)}",
        "calculator": _described([calculator], digests["calculator"]),
        "friction": _described(baths, digests["friction"]),
        "temperature": _described([t for t in temperatures if t], digests["temperature"]),
    }
    attrs = {f"ensemble_{name}": value for name, value in attrs.items()}
    return xr.Dataset(
        variables | _structure_variables(course, index),
        coordinates,
        {"stage": "ensemble", "length_unit": "angstrom"} | attrs,
    )


def _structure_variables(course: Course, index: Array) -> dict[str, xr.Variable]:
    """What the results need to know of the atoms. One diatomic that can leave gets its curve."""
    atoms, exits = course.atoms, course.exits
    values = {
        "atomic_number": atoms.numbers.astype(np.int64),
        "atom_mass": atoms.get_masses() * MASS,
        "molecule_index": index.astype(np.int64),
        "cell_vectors": atoms.cell.array.copy(),
        "cell_periodic": atoms.pbc.copy(),
    }
    variables = {}
    if list(map(len, exits.molecules)) == [2] and np.isfinite(exits.high):
        values["bond_lengths"] = bond_lengths(atoms, exits.molecules[0])
        kernel = partial(
            _named, "bond_potential", partial(course.curve, exits.molecules[0], exits.high)
        )
        curve = point_objects(kernel, xr.Dataset(), (), name="curve")
        sizes = {"bond_point": (len(values["bond_lengths"]),)}
        variables["bond_potential"] = unpack(curve, "bond_potential", _LAYOUT, sizes)
    return variables | {name: _LAYOUT.label(name, each) for name, each in values.items()}

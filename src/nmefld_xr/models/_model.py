"""The general model: a molecule, its leads, and the parameters to sweep."""

import itertools
import json
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from nmefld_xr import units
from nmefld_xr.errors import InputError, caution, check_choice, per_mode
from nmefld_xr.models._parameters import check_name, coordinate
from nmefld_xr.models._reach import check_reach
from nmefld_xr.models._system import Reservoir, System
from nmefld_xr.models._well import Limits, lowest_point
from nmefld_xr.models.entries import (
    Constant,
    Entry,
    Nested,
    Scope,
    Sum,
    Table,
    Term,
    Values,
    amplitudes,
    hermitian,
    leaves,
    mass_key,
    names_of,
    number,
    oscillator,
    pairwise,
    real,
    term,
    widths,
)
from nmefld_xr.schema import BOUNDARIES, FloatArray, Layout

#: A k_BT above this many eV is refused, as a temperature in kelvin that lacks its unit.
_HOTTEST = 20.0
#: Each point of a sweep is surveyed at once, and has tasks of its own in every stage.
_MOST_POINTS = 100_000


@dataclass(frozen=True)
class Lead:
    """A metal in equilibrium, with the level width Γ_mn(E) = V*_m V_n W² / ((E − μ)² + W²).

    Every argument is an entry as `Model` describes. Only `gamma` and `coupling` may depend on x.

    Parameters
    ----------
    gamma
        The full width Γ_m of each site. Each site decays into states of its own, as spins do.
    coupling
        Instead of `gamma`: the amplitudes V_m in √eV, which may be complex. The sites then share
        the lead's states, and interfere. Several rows are independent channels.
    kT, mu
        The temperature k_BT and the chemical potential μ.
    bandwidth
        The half width W of the Lorentzian band. The default is a wide band.
    cutoff
        For a wide band whose coupling depends on x. The adiabatic force then grows as
        Γ′/2π · ln W and the kernels are singular at t = 0, so those take W = `cutoff`.

    Examples
    --------
    >>> import nmefld_xr as nx
    >>> left = nx.Lead([0.1, 0], kT="300 K", mu="phi / 2", bandwidth=10)
    """

    gamma: Any = None
    _: KW_ONLY
    coupling: Any = None
    kT: Any
    mu: Any = 0.0
    bandwidth: Any = math.inf
    cutoff: Any = Reservoir.cutoff


class Model:
    """A molecule between any number of leads.

    H = Σ h_mn(x) d†_m d_n + Σ_{m<n} U_mn(x) n_m n_n + Σ p²/2m + potential(x) + leads.

    An entry may be a number (in eV, ħ/eV and the model's length), a string with a unit, a formula
    such as ``"delta + 0.1 * x"``, a `tabulated` function, a callable, or nested lists of these. The
    names of a callable's arguments say which modes and parameters it gets. Derivatives come from
    finite differences with a step of 0.001.

    Parameters
    ----------
    hamiltonian
        The Hermitian matrix h, or one entry for one site. Each spin counts as a site.
    leads
        A mapping from names to each `Lead`, or one lead.
    potential
        The bare potential: an entry, `harmonic`, `morse`, `double_well`, or a list to be summed.
    mass
        One for all modes, or a mapping. A dimensionless `harmonic` mode has 1/Ω by default.
    interaction
        The symmetric matrix U, or one entry for every pair of sites.
    parameters
        Your own names, with a value or a list of values to sweep.
    modes
        The names of the coordinates. One mode is always ``"x"``.
    length_unit
        ``"1"`` for dimensionless oscillator coordinates, or ``"angstrom"``.
    limits
        ``(low, high)``, or a mapping over modes: the range of the default grids. If left out, it
        follows from the tables or from the potential.
    boundary
        ``"closed"``, ``"open"``, ``"periodic"`` or ``"mirror"``, or a mapping over modes. If left
        out, a mode that the potential does not confine is open.

    Examples
    --------
    >>> import nmefld_xr as nx
    >>> nx.Model(
    ...     hamiltonian=lambda x, gate: gate + 0.02 * x,
    ...     leads=nx.Lead(gamma=0.1, kT="300 K"),
    ...     potential=nx.harmonic("30 meV"),
    ...     parameters={"gate": [0.0, 0.1]},
    ... )
    <Model with 1 site(s), modes (x), leads (metal), gate=[0.0, 0.1]>
    """

    def __init__(
        self,
        *,
        hamiltonian: Any,
        leads: Lead | Mapping[str, Lead],
        potential: Any,
        mass: Any = None,
        interaction: Any = None,
        parameters: Mapping[str, Any] | None = None,
        modes: Sequence[str] = ("x",),
        length_unit: str = "1",
        limits: Any = None,
        boundary: str | Mapping[str, str] | None = None,
    ) -> None:
        self.modes = (modes,) if isinstance(modes, str) else tuple(modes)
        if len(self.modes) < 2 and self.modes != ("x",):
            raise InputError(f"modes must be ('x',) or at least two names, not {modes!r}.")
        for index, mode in enumerate(self.modes):
            check_name(mode, "mode", self.modes[:index])
        if not isinstance(parameters, Mapping | None):
            raise InputError("parameters must map names to values, as in {'phi': [0, 0.4]}.")
        for name in parameters or {}:
            check_name(name, "parameter", self.modes)
        self._kind = "general"
        self._length_unit = check_choice("length_unit", length_unit, ("1", "angstrom"))
        self._parameters = {
            name: coordinate(name, value, length_unit) for name, value in (parameters or {}).items()
        }
        if (points := math.prod(each.size for each in self._parameters.values())) > _MOST_POINTS:
            raise InputError(
                f"The sweep has {points:,} points, and the limit is {_MOST_POINTS:,}. Sweep fewer "
                "values or parameters at a time."
            )
        scope = Scope(self.modes, tuple(self._parameters), length_unit)
        parts = potential if isinstance(potential, list | tuple) else [potential]
        total = Sum([term(part, "energy", scope, "potential") for part in parts])
        self._potential = Entry(total, "potential", real)
        self._hamiltonian = Entry(
            term(hamiltonian, "energy", scope, "hamiltonian"), "hamiltonian", hermitian
        )
        self._mass = self._read_mass(mass, scope)
        pairs = None if interaction is None else term(interaction, "energy", scope, "interaction")
        self._lead_numbers, couplings = self._read_leads(leads, scope)
        terms = [total, self._hamiltonian.term, *couplings.values(), *filter(None, [pairs])]
        self._limits, self._boundary = self._read_range(limits, boundary, terms)

        first = next(self._points(()))
        probes = self._probes(first)
        self._sites = self._hamiltonian.field(self.modes, self._values(first))(probes).shape[-1]
        form = partial(pairwise, self._sites)
        self._interaction = Entry(pairs, "interaction", form) if pairs else None
        self._couplings = {
            name: self._coupling(name, field, each) for (name, field), each in couplings.items()
        }
        self._check(first, probes)

    def _read_mass(self, mass: Any, scope: Scope) -> dict[str, tuple[Term, bool]]:
        """Each mode's mass, or else (marked True) the frequency whose inverse it is."""
        given, masses = per_mode(mass, self.modes, "mass"), {}
        for mode in self.modes:
            well = oscillator(self._potential.term, mode)
            if mode in given:
                if self._length_unit != "1":
                    units.check_bare_mass(given[mode])
                masses[mode] = term(given[mode], "mass", scope, "mass"), False
            elif well and self._length_unit == "1":
                masses[mode] = well.arguments["frequency"], True
            else:
                raise InputError(
                    f"mass is needed for {mode}, which is no dimensionless oscillator."
                )
            if set(masses[mode][0].names) & set(self.modes):
                raise InputError(f"The mass of {mode} cannot depend on position.")
        return masses

    def _read_leads(
        self, leads: Any, scope: Scope
    ) -> tuple[dict[str, dict[str, Term]], dict[tuple[str, str], Term]]:
        leads = {"metal": leads} if isinstance(leads, Lead) else leads
        if not isinstance(leads, Mapping) or not leads:
            raise InputError("leads must be a Lead, or a mapping from names to at least one Lead.")
        numbers: dict[str, dict[str, Term]] = {}
        couplings = {}
        for name, lead in leads.items():
            if not isinstance(name, str) or not isinstance(lead, Lead):
                raise InputError(f"leads must map names to Lead objects, not {name!r} to {lead!r}.")
            if (lead.gamma is None) == (lead.coupling is None):
                raise InputError(f"The lead {name!r} needs either gamma or coupling.")
            field, kind = ("coupling", None) if lead.gamma is None else ("gamma", "energy")
            label = f"{field} of the lead {name!r}"
            couplings[name, field] = term(getattr(lead, field), kind, scope, label)
            numbers[name] = {}
            for field in ("mu", "kT", "bandwidth", "cutoff"):
                label = f"{field} of the lead {name!r}"
                numbers[name][field] = term(getattr(lead, field), "energy", scope, label)
                if set(numbers[name][field].names) & set(self.modes):
                    raise InputError(f"{label} cannot depend on position.")
        return numbers, couplings

    def _coupling(self, name: str, field: str, given: Term) -> Entry:
        label = f"{field} of the lead {name!r}"
        if field == "coupling":
            return Entry(given, label, partial(amplitudes, self._sites))
        # A site whose width is written as 0 needs no channel, which makes a hierarchy smaller.
        listed = enumerate(given.entries if isinstance(given, Nested) else [])
        idle = [site for site, each in listed if isinstance(each, Constant) and each.value == 0]
        coupled = [site for site in range(self._sites) if site not in idle] or [0]
        return Entry(given, label, partial(widths, self._sites, coupled))

    def _read_range(
        self, limits: Any, boundary: Any, terms: list[Term]
    ) -> tuple[Limits, dict[str, str]]:
        ranges: dict[str, tuple[float, float]] = {}
        for table in leaves(terms):
            for mode, points in table.grid.items() if isinstance(table, Table) else ():
                low, high = ranges.get(mode, (-math.inf, math.inf))
                ranges[mode] = max(low, float(points[0])), min(high, float(points[-1]))
                if ranges[mode][0] >= ranges[mode][1]:
                    raise InputError(f"The tables have no range of {mode} in common.")
        for mode, pair in per_mode(limits, self.modes, "limits").items():
            ends = units.to_internal(pair, "length", name="limits", length_unit=self._length_unit)
            if np.shape(ends) != (2,) or not np.isfinite(ends).all() or ends[0] >= ends[1]:
                raise InputError(f"limits of {mode} must be finite (low, high), not {pair!r}.")
            ranges[mode] = float(ends[0]), float(ends[1])
        kinds = per_mode(boundary, self.modes, "boundary")
        for mode, kind in kinds.items():
            if check_choice("boundary", kind, BOUNDARIES) in BOUNDARIES[2:] and mode not in ranges:
                raise InputError(f"The {kind} boundary of {mode} needs limits.")
        return tuple(ranges.get(mode) for mode in self.modes), kinds

    def _probes(self, parameters: Values) -> FloatArray:
        """A few positions of no special symmetry, close to the bare minimum."""
        centre = lowest_point(
            self._potential.field(self.modes, self._values(parameters)), self._limits
        )
        offsets = 0.05 * np.sin(np.outer([0, 1, 2, 3, 4], np.sqrt(np.arange(len(self.modes)) + 2)))
        low, high = np.transpose([pair or (-math.inf, math.inf) for pair in self._limits])
        return np.clip(centre + offsets, low, high)

    def _check(self, first: Values, probes: FloatArray) -> None:
        """Refuse bad input now, not in the middle of a run."""
        groups = [[mass for mass, _ in self._mass.values()]]
        groups += [list(numbers.values()) for numbers in self._lead_numbers.values()]
        hottest = 0.0
        for names in {names_of(group) for group in groups}:
            for point in self._points(names):
                hottest = max(hottest, *(lead.kT for lead in self._at(point).leads))
        if hottest >= units.LIKELY_KELVIN:
            caution(f"kT = {hottest:g} is in eV. For kelvin, write '{hottest:g} K'.")
        self._check_entries(probes)
        uses = self._interaction.term.names if self._interaction else ()
        self._interacting = any(self._at(point).interaction for point in self._points(uses))
        check_reach(self._at(first), probes)

    def _check_entries(self, x: FloatArray) -> None:
        """Evaluate each entry at x, for every value of the parameters that it uses."""
        entries = (self._potential, self._hamiltonian, self._interaction, *self._couplings.values())
        for entry in filter(None, entries):
            for point in self._points(entry.term.names):
                entry.field(self.modes, self._values(point))(x)

    def _points(self, names: Sequence[str] | None = None) -> Iterator[dict[str, float]]:
        """Sweep points in C order. Parameters that are not among `names` keep their first value."""
        axes = [
            np.ravel(each.values)[: None if names is None or name in names else 1].tolist()
            for name, each in self._parameters.items()
        ]
        return (dict(zip(self._parameters, p, strict=True)) for p in itertools.product(*axes))

    def _values(self, parameters: Values) -> dict[str, Any]:
        values = {name: float(parameters[name]) for name in self._parameters}
        for mode, (mass, inverse) in self._mass.items():
            value = number(mass, values, "frequency" if inverse else "mass", positive=True)
            values[mass_key(mode)] = 1 / value if inverse else value
        return values

    def _at(self, parameters: Values) -> System:
        """The model at one sweep point. An interaction that is zero there becomes None."""
        values = self._values(parameters)
        leads = []
        for name, terms in self._lead_numbers.items():
            numbers = {
                field: number(
                    each,
                    values,
                    f"{field} of the lead {name!r}",
                    positive=field != "mu",
                    finite=field != "bandwidth",
                )
                for field, each in terms.items()
            }
            if numbers["kT"] > _HOTTEST:
                kT = numbers["kT"]
                raise InputError(f"kT = {kT:g} would be in eV. For kelvin, write '{kT:g} K'.")
            coupling = self._couplings[name].field(self.modes, values)
            leads.append(Reservoir(name, coupling=coupling, **numbers))
        interaction = self._interaction.field(self.modes, values) if self._interaction else None
        if (
            interaction
            and interaction.constant
            and not interaction(np.zeros(len(self.modes))).any()
        ):
            interaction = None
        return System(
            modes=self.modes,
            mass=np.array([values[mass_key(mode)] for mode in self.modes]),
            sites=self._sites,
            hamiltonian=self._hamiltonian.field(self.modes, values),
            interaction=interaction,
            potential=self._potential.field(self.modes, values),
            leads=tuple(leads),
        )

    def _coordinates(self) -> dict[str, xr.Variable]:
        """The parameters: a list is a dimension, and a number is a scalar coordinate."""
        return {name: each.copy() for name, each in self._parameters.items()}

    def _dataset(self) -> xr.Dataset:
        """A dataset without variables: parameters, leads, sites, modes and the description."""
        layout = Layout((), {}, (), self._length_unit)
        labels: dict[str, Any] = {"lead": list(self._couplings), "site": np.arange(self._sites)}
        if len(self.modes) > 1:
            labels |= {"mode": list(self.modes), "mode_other": list(self.modes)}
        coordinates = {name: layout.coordinate(name, values) for name, values in labels.items()}
        attrs = {"length_unit": self._length_unit, "model": self._description()}
        return xr.Dataset(coords=self._coordinates() | coordinates, attrs=attrs)

    def _description(self) -> str:
        """JSON that states everything but the parameters' values. It is never executed."""
        description = {
            "kind": self._kind,
            "modes": self.modes,
            "hamiltonian": self._hamiltonian.term.describe(),
            "interaction": self._interaction.term.describe() if self._interaction else None,
            "potential": self._potential.term.describe(),
            "mass": {
                mode: "1/frequency" if inverse else mass.describe()
                for mode, (mass, inverse) in self._mass.items()
            },
            "leads": {
                name: {entry.label.split()[0]: entry.term.describe()}
                | {field: each.describe() for field, each in self._lead_numbers[name].items()}
                for name, entry in self._couplings.items()
            },
        }
        return json.dumps(description, ensure_ascii=False)

    def __repr__(self) -> str:
        title = "Model" if self._kind == "general" else f"Model {self._kind}"
        parts = [
            f"{title} with {self._sites} site(s)",
            f"modes ({', '.join(self.modes)})",
            f"leads ({', '.join(self._couplings)})",
            *(f"{name}={each.values.tolist()}" for name, each in self._parameters.items()),
        ]
        return f"<{', '.join(parts)}>"


def check_model(model: object) -> Model:
    """Return `model` if it is one."""
    if not isinstance(model, Model):
        raise InputError(
            f"Expected a model, such as donor_acceptor() returns, not a {type(model).__name__}."
        )
    return model

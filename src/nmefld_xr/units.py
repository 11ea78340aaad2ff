"""Physical units: into eV, ħ/eV and the model's length, and back out to the user's own.

With ħ = e = k_B = 1 every unit is a power of energy times a power of length. Kelvin, volts and
1/ps (an angular frequency or a rate) are therefore energies. So are cm⁻¹ and THz, as hcν̃ and hν.
Within a product, such as rad·THz or A²/Hz, a hertz is 1/s.
"""

import contextlib
import math
import numbers
import re
import unicodedata
from collections.abc import Mapping
from functools import cache, lru_cache
from typing import Any, NamedTuple, TypeVar

import numpy as np
import xarray as xr

from nmefld_xr.errors import InputError, caution, suggestion

_Labelled = TypeVar("_Labelled", xr.Dataset, xr.DataArray)

#: For each kind of quantity: its unit, the same where length is dimensionless, and an example.
_KINDS = {
    "energy": ("eV", "eV", "30 meV"),
    "time": ("hbar/eV", "hbar/eV", "2 ps"),
    "length": ("angstrom", "1", "1.5 angstrom"),
    "mass": ("hbar**2/eV/angstrom**2", "hbar**2/eV", "1.008 u"),
    "momentum": ("hbar/angstrom", "hbar", "10 u*angstrom/ps"),
}

#: Spellings that are understood in any letter case, under the name that pint has for them.
_SPELLINGS = {
    "eV": "ev",
    "meV": "mev",
    "hartree": "hartree hartrees ha eh e_h",
    "rydberg": "rydberg ry",
    "kJ": "kj",
    "kcal": "kcal",
    "kelvin": "k kelvin",
    "volt": "v volt volts",
    "millivolt": "mv",
    "femtosecond": "fs",
    "picosecond": "ps",
    "nanosecond": "ns",
    "second": "s",
    "angstrom": "å ang angs angstrom angstroms angstroem ångström",
    "bohr": "bohr bohrs a0 a_0",
    "nanometer": "nm",
    "centimeter": "cm",
    "unified_atomic_mass_unit": "u amu da dalton",
    "hbar": "hbar ħ",
    "terahertz": "thz",
    "avogadro_number": "mol",
    "conductance_quantum": "g0 g_0",
    "radian": "rad radian radians",
    "degree": "deg degree degrees",
}
#: The measured constants, from CODATA 2022. pint's own change from one release to the next, and a
#: stored run resumes only with the same numbers. Hartree and bohr follow from these.
_MEASURED = (
    "atomic_mass_constant = 1.66053906892e-27 kg",
    "electron_mass = 9.1093837139e-31 kg",
    "proton_mass = 1.67262192595e-27 kg",
    "neutron_mass = 1.67492750056e-27 kg",
    "rydberg_constant = 1.0973731568157e7 / m",
)
#: A k_BT of this many eV or more is likely a temperature in kelvin that lacks its unit.
LIKELY_KELVIN = 4.0
#: 1 u in ħ²/(eV Å²), near enough for a message. Bare numbers must not load pint.
_DALTON = 239.225
_WORDS = {word: name for name, words in _SPELLINGS.items() for word in words.split()}
_WORD = re.compile(r"([^\W\d][^\W\d]*0?)(?:\*\*([-+]?[\d.]+|\([-+]?[\d.]+\))|([-+]?\d))?")
_OFFSET = r"deg(?:rees?)?(?:\W+1\W+|_)?[cf]|celsius|fahr"  # temperatures that do not start at 0 K
_DECADE = re.compile(r"(?:1(?:\.0*)?e|10\*\*)\(?([-+]?\d{1,2})\)?[\s*]+(?=[^\s*])", re.I)
_NUMBER = re.compile(
    r"\s*([-+]?(?:(?:\d+\.?\d*|\.\d+)(?:[ed][-+]?\d+)?|inf(?:inity)?))(.*)", re.I | re.S
)


class _Unit(NamedTuple):
    """`scale` × eV^`energy` × Å^`length`."""

    scale: float
    energy: float
    length: float


@cache
def _registry() -> Any:
    import pint

    registry: Any = pint.UnitRegistry()
    constants = pint.Context("constants")
    for definition in _MEASURED:
        constants.redefine(definition)
    registry.add_context(constants)
    registry.enable_contexts("constants")
    return registry


def _joined(match: re.Match[str]) -> str:
    """Closes a stray space within a unit, as in ``me V``."""
    return match[1] if (match[1] + match[2]).lower() in _WORDS else match[0]


def _expression(unit: str, spectroscopic: bool) -> str:
    """Rewrite a unit as people spell it into one that pint reads."""
    text = re.sub("[⁻⁺]?[⁰¹²³⁴⁵⁶⁷⁸⁹]+", r"^\g<0>", unit.strip())
    text = unicodedata.normalize("NFKC", text).replace("−", "-").replace("^", "**")
    text = re.sub("[·⋅×]", "*", re.sub(r"\*\*\{(.*?)\}", r"**\1", text))
    if re.search(r"\ba\.?\s?u\b", text, re.I):
        raise InputError(f"{unit!r} could mean atomic or arbitrary units. Write hartree or bohr.")
    if "MeV" in text:
        raise InputError(f"{unit!r} would be a million eV. Write meV.")
    text = re.sub(r"\b([^\W\d]+)\s+(?=([^\W\d]+))", _joined, text)
    text = re.sub(r"(?<=\w)\.(?=[^\W\d])", "*", re.sub(r"°$", "degree", text))
    decade = _DECADE.match(text)
    text = text[decade.end() :] if decade else text
    cycles = re.fullmatch(
        r"[(\s]*(?:1?\s*/)?\s*[^\W\d]*(?:hz|hertz)(?:\*{0,2}-1)?[)\s]*", text, re.I
    )

    def respell(match: re.Match[str]) -> str:
        name = _WORDS.get(match[1].lower(), match[1])
        if spectroscopic:
            name = {"centimeter": "(cm/planck_constant/c)", "A": "angstrom"}.get(name, name)
            name = match[1] if re.fullmatch("[fpn]?S", match[1]) else name
        if cycles:
            name = f"(turn*{name})"
        return f"({name}**{match[2] or match[3] or 1})"

    # Only small literal powers reach pint, which would evaluate a tower of them.
    bare = re.sub(r"\)\*\*-?\d\b(?!\*\*)", ")", _WORD.sub("w", text))
    if len(text) > 80 or not re.fullmatch(r"[\s()*/1w]*", bare) or "**" in bare:
        raise InputError(f"Cannot read the unit {unit!r}.")
    text = re.sub(r"(?<=[\w)])\s+(?=[\w(])", "*", _WORD.sub(respell, text))
    text = "1" + text if text.startswith("/") or not text else text
    return f"1e{decade[1]}*{text}" if decade else text


@lru_cache(maxsize=256)
def _parse(unit: str, spectroscopic: bool) -> _Unit:
    expression, quantity = _expression(unit, spectroscopic), _registry().Quantity
    try:
        base = quantity(expression).to_base_units()
        powers = dict(base.dimensionality)
    except Exception:  # pint's parser lets errors of many types through
        known = ["eV", "meV", "cm^-1", "hartree", "K", "V", "fs", "ps", "angstrom", "bohr", "u"]
        raise InputError(f"Unknown unit {unit!r}. {suggestion(unit, known)}") from None
    natural = {
        "[length]": ("angstrom", 0, 1),
        "[time]": ("hbar/eV", -1, 0),
        "[mass]": ("hbar**2/eV/angstrom**2", -1, -2),
        "[temperature]": ("eV/boltzmann_constant", 1, 0),
        "[current]": ("e*eV/hbar", 1, 0),
    }
    if not powers.keys() <= natural.keys() or re.search(_OFFSET, expression, re.I):
        raise InputError(f"The unit {unit!r} cannot be used here.")
    scale, energy, length = float(base.magnitude), 0.0, 0.0
    for dimension, power in powers.items():
        name, energies, lengths = natural[dimension]
        scale /= quantity(name).to_base_units().magnitude ** power
        energy, length = energy + power * energies, length + power * lengths
    return _Unit(scale, energy, length)


def factor(unit: str, target: str) -> float | None:
    """What turns a number in `unit` into one in `target`, or None if they measure different things.

    cm⁻¹ is read as an energy, A as ångström and S as siemens only where nothing else fits.
    """
    if unit == target:
        return 1.0
    for old_reading, new_reading in ((False, False), (True, False), (False, True), (True, True)):
        old, new = _parse(unit, old_reading), _parse(target, new_reading)
        if (old.energy, old.length) == (new.energy, new.length):
            # Rounding off pint's last digits makes 1000 meV exactly 1 eV.
            return float(f"{old.scale / new.scale:.13e}")
    return None


def is_angle(unit: object) -> bool:
    """Whether `unit` is the degree or the radian."""
    word = unit.strip().lower() if isinstance(unit, str) else ""
    return word == "°" or _WORDS.get(word) in ("degree", "radian")


def internal_unit(kind: str, length_unit: str = "1") -> str:
    """The unit in which the package holds a quantity of this kind."""
    return _KINDS[kind][length_unit == "1"]


def kind_of(unit: str) -> str | None:
    """The kind of quantity that a unit measures. A is a length, and cm⁻¹ an energy."""
    kinds = ("length", "energy", "time", "mass", "momentum")
    return next((kind for kind in kinds if factor(unit, internal_unit(kind, "angstrom"))), None)


def _scale(unit: str, kind: str, name: str, length_unit: str) -> float:
    try:
        scale = factor(unit, internal_unit(kind, length_unit))
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    if scale is not None:
        return scale
    if factor(unit, internal_unit(kind, "angstrom")) is not None:
        raise InputError(
            f"{name} is given in {unit}, but this model's coordinate is dimensionless. "
            "Give a bare number."
        )
    raise InputError(f"{name}: {unit!r} is not a unit of {kind}, as in {_KINDS[kind][2]!r}.")


def split_quantity(text: str, name: str) -> tuple[float, str]:
    """The number and the unit, which may be empty, of a string such as ``"300 K"``."""
    match = _NUMBER.fullmatch(text.replace("−", "-"))
    if match is None or re.match(r",\d", match[2]):
        raise InputError(f"{name}: {text!r} is not a number with a decimal point and a unit.")
    return float(match[1].lower().replace("d", "e")), match[2].strip()


def unit_of(value: Any) -> str:
    """The first unit that a value states, or an empty string."""
    if isinstance(value, str):
        return split_quantity(value, "a value")[1]
    if isinstance(value, xr.DataArray):
        return "" if (unit := value.attrs.get("units", "1")) == "1" else str(unit)
    if isinstance(value, Mapping | list | tuple):
        parts = value.values() if isinstance(value, Mapping) else value
        return next(filter(None, map(unit_of, parts)), "")
    return f"{value.units:C}" or "1" if hasattr(value, "units") else ""


def check_bare_mass(mass: Any) -> None:
    """Warn of a number beside lengths in Å that is lighter than any atom, and may mean u."""
    listed = np.ravel(mass) if isinstance(mass, np.ndarray) else mass
    for each in listed if isinstance(listed, list | tuple | np.ndarray) else [listed]:
        if isinstance(each, numbers.Real) and 0 < float(each) < _DALTON:
            value = float(each)
            caution(f"A bare mass is in ħ²/(eV Å²), so {value:g} is {value / _DALTON:.4g} u.")
            return


def to_internal(value: Any, kind: str, *, name: str, length_unit: str = "1") -> Any:
    """Convert `value` to the internal unit of its `kind`; errors speak of it as `name`.

    A number, a string or a scalar pint quantity gives a float. A list or array of those gives a
    float array, and a DataArray (read in its ``units`` attribute, if any) gives a DataArray.
    """
    if isinstance(value, xr.DataArray):
        converted = value.copy(
            data=to_internal(value.values, kind, name=name, length_unit=length_unit)
        )
        if unit := value.attrs.get("units"):
            converted = converted * _scale(str(unit), kind, name, length_unit)
        return converted.assign_attrs(units=internal_unit(kind, length_unit))
    if hasattr(value, "magnitude") and hasattr(value, "units"):
        magnitude = to_internal(value.magnitude, kind, name=name)
        return magnitude * _scale(f"{value.units:C}", kind, name, length_unit)
    if isinstance(value, str):
        number, unit = split_quantity(value, name)
        return number * _scale(unit, kind, name, length_unit) if unit else number
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        with contextlib.suppress(OverflowError):
            if not math.isnan(value):
                return float(value)
    elif np.ma.is_masked(value):
        raise InputError(f"{name} has a masked value, which is a gap.")
    elif isinstance(value, np.ndarray) and value.ndim == 0:
        return to_internal(value.item(), kind, name=name, length_unit=length_unit)
    elif isinstance(value, np.ndarray) and value.dtype.kind in "iuf":
        if np.isnan(value).any():
            raise InputError(f"{name} holds NaN.")
        return np.array(value, dtype=float)
    elif isinstance(value, list | tuple | range) or (
        hasattr(value, "__array__") and np.ndim(value)
    ):
        items = [to_internal(each, kind, name=name, length_unit=length_unit) for each in value]
        if len({np.shape(each) for each in items}) > 1:
            raise InputError(f"{name} has rows of different lengths.")
        return np.array(items, dtype=float)
    shown = "NaN" if isinstance(value, float) else repr(value)
    raise InputError(f"{name} must be a number or a string like {_KINDS[kind][2]!r}, not {shown}.")


def _converted(variable: xr.Variable, name: object, unit: object) -> xr.Variable:
    if "units" not in variable.attrs:
        raise InputError(f"{name} has no units attribute, so it cannot be converted.")
    if not isinstance(unit, str):
        raise InputError(f"The unit for {name} must be a string such as 'meV', not {unit!r}.")
    scale = factor(variable.attrs["units"], unit)
    if scale is None:
        raise InputError(f"{name} is in {variable.attrs['units']}, which cannot become {unit}.")
    attrs: dict[Any, Any] = {**variable.attrs, "units": unit}
    if "period" in attrs:
        attrs["period"] = attrs["period"] * scale
    return xr.Variable(variable.dims, variable.data * scale, attrs)


def to_units(data: _Labelled, unit: str | None = None, /, **units: str) -> _Labelled:
    """Convert a result to your own units, lazily. Do this after the last stage.

    Parameters
    ----------
    data
        A dataset or an array from any stage.
    unit
        For an array: the unit of its values.
    **units
        The unit of the variable or coordinate of that name, and of its ``_error``. The keywords
        `energy`, `time` and `length` convert all that is in eV, ħ/eV or Å. Since ħ = e = k_B = 1,
        an energy may also become K, V, 1/ps, cm⁻¹ (E = hcν̃) or THz (E = hν).

    Examples
    --------
    >>> import nmefld_xr as nx, xarray as xr
    >>> omega = ("omega", [0.1], {"units": "eV"})
    >>> friction = xr.DataArray([1.0], {"omega": omega}, attrs={"units": "hbar/angstrom**2"})
    >>> friction = nx.to_units(friction, "u/ps", omega="cm^-1")
    >>> round(friction.item(), 4), round(friction.omega.item(), 1)
    (6.3508, 806.6)
    """
    if isinstance(data, xr.DataArray):
        own = "values" if data.name is None or data.name in data.coords else str(data.name)
        units = units if unit is None else units | {own: unit}
        return to_units(data.to_dataset(name=own), **units)[own].rename(data.name)
    if not isinstance(data, xr.Dataset):
        raise InputError(f"Expected a Dataset or a DataArray, not a {type(data).__name__}.")
    if unit is not None:
        raise InputError(f"Say what is to be in {unit!r}, as in time='ps' or omega='cm^-1'.")
    kinds: dict[Any, str] = {
        internal_unit(kind, "angstrom"): kind for kind in ("energy", "time", "length")
    }
    known = [*map(str, data.variables), *kinds.values()]
    for key in units.keys() - set(known):
        raise InputError(f"There is no {key!r} to convert. {suggestion(key, known)}")
    changed = {}
    for name, variable in data.variables.items():
        keys = [
            str(name),
            str(name).removesuffix("_error"),
            kinds.get(variable.attrs.get("units"), ""),
        ]
        if variable.attrs.get("units") == "1":  # a relative error does not follow its variable
            keys = keys[:1]
        if chosen := next((key for key in keys if key in units), None):
            changed[name] = _converted(variable, name, units[chosen])
    coordinates = {name: changed.pop(name) for name in list(changed) if name in data.coords}
    return data.assign(changed).assign_coords(coordinates)

"""What the columns and arrays of other programs' files are called, and where their units stand."""

import re
import unicodedata
from collections.abc import Iterable, Mapping

from nmefld_xr import units
from nmefld_xr.errors import InputError
from nmefld_xr.schema import RESERVED, SCALES, SURFACES

_ALIASES = {
    "x": "position positions coordinate coordinates reaction_coordinate q",
    "omega": "ω w ħω hbar_omega freq frequency frequencies energies excitation_energy wavenumber",
    "t": "time times tau τ",
    "friction": "friction_kernel kernel memory_kernel γ_t gamma_t",
    "friction_spectrum": "re_friction re_gamma re_γ γ_ω gamma_omega",
    "friction_spectrum_imag": "im_friction im_gamma im_γ",
    "noise": "d diffusion",
    "correlation": "force_correlation d_t",
    "noise_spectrum": "d_ω d_omega",
    "potential": "bare_potential potential_energy total_energy total pes u v",
    "adiabatic_force": "f_ad",
    "phi": "φ",
    "delta": "δ",
    "kT": "kt kbt k_bt temperature",
}
_MEANING = {alias: name for name, words in _ALIASES.items() for alias in (name, *words.split())}
_HEADING = re.compile(r"(.*?)\s*(?:\[(.*)\]|\((.*)\)|\s/\s(.*)|\sin\s(.*))", re.I | re.S)

#: The names that are no parameter's. Any other may be swept.
TAKEN = frozenset({*RESERVED, *SCALES, *SURFACES})
#: What a table runs over, besides parameters.
AXES = ("x", "omega", "t")
#: Columns that hold names and not numbers.
LABELS = ("lead", "mode", "mode_other")


def is_unit(text: str | None, target: str | None = None) -> bool:
    """Whether `text` is a unit; with `target`, one that converts to it."""
    try:
        return bool(text) and (units.factor(str(text), target or "eV") is not None or not target)
    except InputError:
        return False


def is_length(unit: str | None) -> bool:
    """Whether a position can be in this unit: a length or an angle."""
    return units.is_angle(unit) or is_unit(unit, "angstrom")


def positions_among(columns: Mapping[str, str | None], known: Iterable[str] = ()) -> list[str]:
    """Which of the `columns`, given with their units, are positions. Those `known` as modes are.

    A unit of length marks one, and so does a tensor's element such as ``rr``. An angle counts where
    there is no other position, and is a parameter otherwise.
    """
    marked = {*known, *(n for n in columns if {n * 2, f"{n}_{n}"} & columns.keys() and n)}
    found = [
        name
        for name, unit in columns.items()
        if name == "x" or name in marked or (name not in RESERVED and is_unit(unit, "angstrom"))
    ]
    return found or [name for name, unit in columns.items() if units.is_angle(unit)]


def natural_order(name: str) -> list[tuple[float, str]]:
    """A key that sorts image_2 before image_10, and z_-0.5 before z_0.25."""
    parts = re.findall(r"((?:(?<![^\W_])-)?(?:\d*\.\d+|\d+))|(.)", name, re.S)
    return [(float(number), "") if number else (float("inf"), text) for number, text in parts]


def word_of(name: str) -> str:
    """A name in lower case, with underscores for whatever is no letter or digit."""
    return re.sub(r"\W+", "_", unicodedata.normalize("NFKC", name).casefold()).strip("_")


def meaning(name: str, beside: Iterable[str] = ()) -> str:
    """The package's name for a column, whatever its letter case and spelling.

    `beside` names the other columns. Next to "omega" or "t", "frequency" is a parameter.
    """
    word, others = word_of(name), set(map(word_of, beside))
    known = _MEANING.get(word, word)
    taken = known in others or (word == "frequency" and "t" in others)
    return word if taken and word not in RESERVED else known


def split_heading(heading: str) -> tuple[str, str | None]:
    """The name and unit of ``x [Å]``, ``x (Å)``, ``x / Å`` or ``x in Å``."""
    heading = heading.strip()
    match = _HEADING.fullmatch(heading) if len(heading) < 200 else None
    if match is None or meaning(match[3] or "") in AXES:  # as in "D(t)"
        return heading, None
    if match[3] and ")" in match[3].partition("(")[0]:  # as in "D(t) (eV^2)"
        inner, _, rest = match[3].partition(")")
        return f"{match[1]}({inner})", rest.strip().removeprefix("(")
    unit = next(group for group in match.groups()[1:] if group is not None).strip()
    return match[1], "1" if unit.lower() in ("-", "dimensionless") else unit or None


def stated_units(text: str) -> dict[str, str]:
    """The units that a title, a comment or a corner cell gives, as in ``friction in 1/ps``."""
    found = {}
    pattern = r"\b(\w{1,30})\s*(?:\[([^\]\n]{1,40})\]|\(([^)\n]{1,40})\)|\sin\s+([^\s,;\"]{1,40}))"
    for name, *spellings in re.findall(pattern, text, re.I):
        unit = "".join(spellings).strip().rstrip(".")
        known = "friction" if name.lower() == "friction_tensor" else meaning(name)
        if known in _ALIASES and meaning(unit) not in AXES and is_unit(unit):
            found[known] = unit
    return found

"""The verdict that every result carries: whether to trust it, and if not, why and what to do."""

from collections.abc import Iterable
from typing import Any

from nmefld_xr.schema.variables._variable import Variable

#: Text of a fixed width is a plain array, which dask, zarr and netCDF handle without looking at it.
_WIDTH = 1000

_JUDGEMENT = {
    "reliable": Variable("", "1", "whether the result can be trusted", "bool"),
    "doubt": Variable("", "1", "why the result cannot be trusted, and the remedy", f"<U{_WIDTH}"),
}

#: Tables by which a method is judged. A Markovian embedding has those of the spectra it drops.
GAUGES = {
    "vibration_friction": Variable("x mode", "hbar/L**2", "friction at Ω"),
    "vibration_noise": Variable("x mode", "hbar*eV/L**2", "noise at Ω"),
    "peak_friction": Variable("x mode", "hbar/L**2", "largest friction up to 10 Ω"),
    "memory_lag": Variable("x mode", "hbar/eV/L", "memory time per length of the friction"),
    "kick_variance": Variable("x mode", "hbar**2/L**2", "squared impulse within the memory time"),
    "missed_friction": Variable("x mode", "hbar/L**2", "friction at Ω less the Markovian one"),
    "missed_noise": Variable("x mode", "hbar*eV/L**2", "noise at Ω less the Markovian one"),
}

#: What an ensemble knows of its embedding besides those, and of how it was prepared.
PREPARATION = {
    "well_weight": Variable("x", "1", "stationary probability of a well, at its bottom"),
    "hopping_time": Variable("", "hbar/eV", "shortest mean stay in a well"),
    "expected_excitation": Variable("mode", "1", "N_vib expected without trajectories"),
    "expected_excitation_error": Variable("mode", "1", "uncertainty of the expected N_vib"),
    "expected_relaxation_time": Variable("", "hbar/eV", "relaxation time of the energy in the run"),
    "spurious_heat": Variable("", "eV", "expected excess over the quantum energy"),
    "spurious_heat_error": Variable("", "eV", "uncertainty of that excess"),
    "stationary_start": Variable("", "1", "whether the start was the stationary state", "bool"),
    "acceleration": Variable("", "1", "factor by which friction and noise were scaled"),
    "noise_correction": Variable("", "1", "factor on the noise towards the quantum energy"),
    "start_bias": Variable("", "1", "bound on the relative bias from the start and the scaling"),
}

VARIABLES = _JUDGEMENT | GAUGES | PREPARATION

#: The verdict's variables, each with its dimensions besides those of the sweep.
VERDICT: dict[str, tuple[str, ...]] = dict.fromkeys(_JUDGEMENT, ())


def verdict(doubts: Iterable[str]) -> dict[str, Any]:
    """``reliable`` and ``doubt`` of one sweep point. Empty and repeated doubts are dropped.

    Each doubt is a line that names a cause and gives its remedy. The gravest comes first, because
    tables may show only the beginning.

    >>> verdict(["", "The run is too short. Use a longer duration."])
    {'reliable': False, 'doubt': 'The run is too short. Use a longer duration.'}
    """
    text = "\n".join(dict.fromkeys(line for each in doubts if each for line in each.splitlines()))
    if len(text) > _WIDTH:
        text = f"{text[: _WIDTH - 2].rpartition(' ')[0]} …"
    return {"reliable": not text, "doubt": text}

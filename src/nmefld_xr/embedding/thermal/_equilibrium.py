"""Whether an embedding describes electrons in equilibrium."""

import numpy as np
import xarray as xr

from nmefld_xr.core import Point
from nmefld_xr.embedding.common import friction_spectrum, noise_spectrum
from nmefld_xr.errors import InputError
from nmefld_xr.schema import FloatArray

#: A current of this many k_BT e/ħ is rounding. A perfect channel carries it at 10⁻⁴ k_BT/e.
_NO_CURRENT = 2e-5
#: How far fitted noise may be from the fluctuation-dissipation theorem, relative to its peak.
_OFF_THEOREM = 0.15
_REMEDY = "Run propagate with one bead and a stop, and use escape_rate."


def _biased(what: str, evidence: str) -> InputError:
    return InputError(f"{what} needs electrons in equilibrium, without bias. {evidence} {_REMEDY}")


def thermal_inputs(embedding: xr.Dataset, what: str) -> list[str]:
    """Refuse what can be seen without computing, and name what `check_equilibrium` reads too."""
    kT = embedding["thermal_energy"]
    if not np.all((kT > 0) & np.isfinite(kT)):
        raise InputError(f"{what} needs a temperature above zero, and the embedding has none.")
    for name, values in embedding.coords.items():
        if values.attrs.get("long_name") == "bias Φ" and np.any(abs(values) > 1e-4 * kT):
            raise _biased(what, f"Here {name} reaches {max(values.values.flat, key=abs):g} V.")
    if "current" not in embedding:
        return ["thermal_energy"]
    current = embedding["current"]
    if current.chunks is None and np.any(abs(current) > _NO_CURRENT * kT):
        raise _biased(what, "Here a current flows.")
    return ["thermal_energy", "current"]


def check_equilibrium(
    point: Point, values: dict[str, FloatArray], vibration: float, relevance: FloatArray, what: str
) -> None:
    """No current may flow, and the noise at the vibration must lie between the two theorems."""
    kT = float(point["thermal_energy"])
    if "current" in point and abs(point["current"]).max(initial=0) > _NO_CURRENT * kT:
        raise _biased(what, f"A current flows{point.where}.")
    omega = np.array([vibration])
    friction, noise = (
        np.einsum("nii,i->n", spectrum(values, omega)[:, 0].real, 1 / point["mode_mass"])
        * relevance
        for spectrum in (friction_spectrum, noise_spectrum)
    )
    quantum = vibration / np.tanh(vibration / (2 * kT))
    # White noise may have been taken at a frequency above the vibration.
    highest = quantum if "markovian_noise" not in values else 4 * max(quantum, 2 * kT)
    if "markovian_noise" in values and friction.max() > 0:
        quantum = np.clip(noise[friction.argmax()] / friction.max(), 2 * kT, highest)
    off = np.maximum(noise - quantum * friction, 2 * kT * friction - noise)
    if off.max() > _OFF_THEOREM * max(noise.max(), 2 * kT * friction.max()):
        worst = off.argmax()
        raise _biased(
            what,
            f"The noise{point.where} is {noise[worst] / (2 * kT * friction[worst] + 1e-300):.3g} "
            f"times 2 kT γ in places, against the fluctuation-dissipation theorem at kT={kT:g}.",
        )

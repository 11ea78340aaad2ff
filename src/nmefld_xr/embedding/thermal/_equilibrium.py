"""Whether an embedding describes electrons in equilibrium."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import xarray as xr

from nmefld_xr.core import Point
from nmefld_xr.embedding.common import friction_spectrum, noise_spectrum
from nmefld_xr.errors import InputError
from nmefld_xr.schema import Array, FloatArray

#: A current of this many k_BT e/ħ is rounding. A perfect channel carries it at 10⁻⁴ k_BT/e.
_NO_CURRENT = 2e-5
#: How far fitted noise may be from the fluctuation-dissipation theorem, relative to its peak.
_OFF_THEOREM = 0.15
#: An antisymmetric friction of up to this share of mΩ is left out.
_TURNING = 0.05


@dataclass(frozen=True)
class Equilibrium:
    """The checks on behalf of `what`, which read the variables `inputs`.

    `omega` is the frequency at which white noise was taken, if that is known.
    """

    what: str
    inputs: tuple[str, ...]
    omega: float | None

    @classmethod
    def of(cls, embedding: xr.Dataset, what: str) -> "Equilibrium":
        """Refuse at once what can be seen without computing."""
        if "potential" not in embedding:
            raise InputError(f"{what} needs an embedding on a grid, not one from on_the_fly.")
        kT, current = embedding["thermal_energy"], embedding.get("current")
        if not np.all((kT > 0) & np.isfinite(kT)):
            raise InputError(f"{what} needs a temperature above zero, and the embedding has none.")
        inputs = ("thermal_energy", "current")[: 1 + (current is not None)]
        checks = cls(what, inputs, embedding.attrs.get("embedding_omega"))
        for name, values in embedding.coords.items():
            if values.attrs.get("long_name") == "bias Φ" and np.any(abs(values) > 1e-4 * kT):
                raise checks._biased(f"Here {name} reaches {max(values.values.flat, key=abs):g} V.")
        if (
            current is not None
            and current.chunks is None
            and (abs(current) > _NO_CURRENT * kT).any()
        ):
            raise checks._biased("Here a current flows.")
        return checks

    def _biased(self, evidence: str) -> InputError:
        return InputError(
            f"{self.what} needs electrons in equilibrium, without bias. {evidence} For a rate, "
            "run propagate with one bead and a stop, and use escape_rate."
        )

    def check(
        self, point: Point, values: Mapping[str, Array], vibration: float, relevance: FloatArray
    ) -> None:
        """No current may flow, and the noise must lie between the classical and the quantum one."""
        kT, omega = float(point["thermal_energy"]), np.array([vibration])
        if "current" in point and abs(point["current"]).max(initial=0) > _NO_CURRENT * kT:
            raise self._biased(f"A current flows{point.where}.")
        weights = 1 / np.sqrt(np.outer(point["mode_mass"], point["mode_mass"]))
        tensor, noise = (
            each(values, omega)[:, 0].real * weights * relevance[:, None, None]
            for each in (friction_spectrum, noise_spectrum)
        )
        friction, noise = (np.trace(each, axis1=1, axis2=2) for each in (tensor, noise))
        half = max(vibration if self.omega is None else self.omega, 1e-9 * kT) / (2 * kT)
        classical = 2 * kT * friction
        off = np.maximum(noise - classical * half / np.tanh(half), classical - noise)
        if off.max() > _OFF_THEOREM * max(noise.max(), classical.max()):
            ratio = noise[off.argmax()] / (classical[off.argmax()] + 1e-300)
            raise self._biased(
                f"The noise{point.where} is {ratio:.3g} times 2 kT γ in places, against the "
                f"fluctuation-dissipation theorem at kT={kT:g}."
            )
        if abs(tensor - tensor.swapaxes(1, 2)).max() / 2 > _TURNING * vibration:
            raise InputError(
                f"{self.what} needs a symmetric friction. Its antisymmetric part{point.where} "
                "deflects like a magnetic field, which no bath of oscillators does. Use "
                "propagate with one bead, and escape_rate."
            )

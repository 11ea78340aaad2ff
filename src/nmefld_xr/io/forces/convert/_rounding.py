"""Undo what printing with few digits does to a tensor: it loses its symmetry and its positivity."""

import numpy as np

from nmefld_xr.core import semidefinite
from nmefld_xr.io.forces.parsing import Source
from nmefld_xr.schema import MODE_DIMS, FloatArray

#: Faults below the first share of the peak are left. Those above the second are no rounding.
_HARMLESS, _MOST = 5e-4, 0.05


def _last_digit(values: FloatArray) -> float:
    """The place value of the last printed digit of the largest numbers, or 0 if there is none."""
    peak = abs(values).max()
    large = values[abs(values) >= 10 ** np.floor(np.log10(peak))][:10_000]
    for digit in 10 ** (np.floor(np.log10(peak)) - np.arange(1, 7)):
        if abs(large / digit - (large / digit).round()).max() < 1e-4:
            return float(digit)
    return 0.0


def mend_tensors(source: Source) -> None:
    """Make spectra symmetric and semidefinite, where rounding explains why they are not."""
    for name in source.data.keys() & {"friction_spectrum", "noise_spectrum"}:
        if "mode" not in source.data[name].dims or f"{name}_imag" in source.data:
            continue
        table = source.data[name].transpose(..., *MODE_DIMS)
        values, peak = table.values.astype(float), float(abs(table).max())
        if not peak or not (digit := _last_digit(values)):
            continue
        skew = abs(values - values.swapaxes(-1, -2)).max()
        dip = -np.linalg.eigvalsh(values + values.swapaxes(-1, -2)).min() / 2
        # Each element is off by up to half a digit, and an eigenvalue by up to the sum of a row.
        explained = skew <= 1.01 * digit and dip <= digit * values.shape[-1] / 2
        if explained and _HARMLESS < max(skew, dip) / peak < _MOST:
            source.data[name] = table.copy(data=semidefinite(values))
            source.assumed.append(
                f"{name} was rounded to {digit:g}, and is made symmetric and semidefinite again."
            )

"""The files of one run of the HEOM code of Rudge and co-workers, at one bias and position.

Units are eV, ħ/eV and a dimensionless x, and no file says so. Each file holds a multiple of the
package's quantity. The integrands have no header, and each has its own times and its own end.
"""

import contextlib
import os
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import splev, splint, splrep

from nmefld_xr.errors import InputError
from nmefld_xr.io import read_text
from nmefld_xr.io.forces.parsing import parse_numbers, thinned
from nmefld_xr.schema import FloatArray

#: For each kernel: its file, the sign that it has there, and the file that holds its integral.
KERNELS = {
    "friction": ("friction_integrand_heom.dat", -1, "friction.dat"),
    "correlation": ("corrfunc_integrand_heom.dat", 1, "corrfunc.dat"),
}
FORCE, CURRENT = "adiabatic_force.dat", "current_ad.dat"
FILES = {FORCE, CURRENT, *(file for own, _, total in KERNELS.values() for file in (own, total))}

_DIGITS = b"-+.0123456789eE \t\n"
#: The last printed digit of an integrand.
PRINTED = 1e-10


def _checked_rows(path: str, columns: int | None) -> FloatArray:
    """Any spelling of the numbers, and for a fault its line."""
    text = read_text(path)
    try:
        rows, lines = parse_numbers(path, text, columns)
    except InputError as error:
        cut = not text.endswith("\n") or "no rows" in str(error)
        raise InputError(f"{error}{' The file may have been cut short.' * cut}") from None
    decimals = [len(cell.partition(".")[2]) for cell in text.rpartition("\n")[2].split()]
    if decimals and decimals[-1] < decimals[0] > 4 and not text[-1].isspace():
        raise InputError(f"{path}, line {lines[-1]}: the file was cut short in its last number.")
    return rows


def rows_of(path: str, columns: int | None = 2) -> FloatArray:
    """The numbers of a file, below its heading if it has one."""
    with open(path, "rb") as file:
        raw = file.read(2**24)
    if raw[:1].isalpha():
        raw = raw.partition(b"\n")[2]
    # A tree has tens of thousands of files, and nearly all are as the program wrote them.
    if len(raw) < 2**24 - 2**10 and raw.endswith(b"\n") and not raw.translate(None, _DIGITS):
        cells, count = raw.split(), raw.count(b"\n")
        width = columns or len(raw.partition(b"\n")[0].split())
        with contextlib.suppress(ValueError):
            if len(cells) == count * width > count:
                return np.array(cells, dtype=float).reshape(count, width)
    return _checked_rows(path, columns)


@dataclass(frozen=True)
class Kernel:
    """γ(t) or D(t) of one run, on its own times."""

    path: str
    t: FloatArray
    values: FloatArray
    spline: tuple

    @classmethod
    def of(cls, folder: str, name: str) -> "Kernel":
        file, sign, _ = KERNELS[name]
        path = os.path.join(folder, file)
        t, values = rows_of(path).T
        steps = np.diff(t)
        if t[0] != 0 or (steps < 0).any():
            raise InputError(f"{path}: the times must start at 0 and increase.")
        new = np.append(True, steps > 0)  # a step may be shorter than the last printed digit
        t, values = t[new], sign * values[new]
        if len(t) < 4:
            raise InputError(f"{path} was cut short: it holds {len(t)} times.")
        return cls(path, t, values, splrep(t, values))

    @property
    def peak(self) -> float:
        return float(abs(self.values).max())

    @property
    def remainder(self) -> float:
        """The size over the last twentieth of the time."""
        return float(abs(self.values[np.searchsorted(self.t, 0.95 * self.t[-1]) :]).max())

    def misses(self, integral: float) -> float:
        """How far the integral is from the one that the run reported, as a share of ∫|γ| dt."""
        size = np.diff(self.t) @ abs(self.values[1:]) + 100 * PRINTED * self.t[-1]
        return float(abs(splint(0, self.t[-1], self.spline) - integral) / size)

    def __call__(self, t: FloatArray) -> FloatArray:
        """Values at increasing times. Beyond the end, only an exponential tail goes on."""
        inside = np.searchsorted(t, self.t[-1], side="right")
        result = np.zeros(len(t))
        result[:inside] = splev(t[:inside], self.spline)
        start = min(int(np.searchsorted(self.t, 0.9 * self.t[-1])), len(self.t) - 3)
        tail = self.values[start:] * np.sign(self.values[-1])
        if tail[-1] > 10 * PRINTED and (np.diff(tail) <= 0).all() and tail[0] > 1.1 * tail[-1]:
            rate = np.log(tail[0] / tail[-1]) / (self.t[-1] - self.t[start])
            result[inside:] = self.values[-1] * np.exp(-rate * (t[inside:] - self.t[-1]))
        return result


def common_times(kernels: list[Kernel]) -> FloatArray:
    """As few times as follow each of the `kernels` to 2 × 10⁻⁵ of its peak, and its tail too."""
    end = max(kernel.t[-1] for kernel in kernels)
    first = min(np.diff(kernel.t[:4]).max() for kernel in kernels)
    usual = min(np.median(np.diff(kernel.t)) for kernel in kernels)
    fine = np.geomspace(min(first, usual) / 4, 8 * usual, 64)
    even = np.arange(9 * usual, end, max(usual, end / 8192))
    t = np.unique(np.r_[0, fine[fine < end], even, np.geomspace(end * 1.01, 3 * end, 32)])
    tables = np.array([kernel(t) for kernel in kernels]).T
    # The step at which a tail was dropped is no feature to resolve.
    allowed = [
        2e-5 * k.peak + 3 * PRINTED + np.where(t > 0.9 * k.t[-1], k.remainder / 2, 0)
        for k in kernels
    ]
    return t[thinned(t, tables, np.array(allowed).T, 48)]

"""What a fit aims at: which frequencies it reads, and how its error is measured. NumPy only."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.interpolate import CubicSpline

from nmefld_xr.schema import Array, FloatArray

#: Up to this many oscillator lengths from the minimum, errors at Ω are relative to the local value.
#: An orbit that goes further also crosses the middle, so beyond it the largest value counts.
_REACH = 15.0


def size(values: Array) -> FloatArray:
    """The Frobenius norm over the last two axes, without the reactive part Im γ̃ᵢⱼ + Im γ̃ⱼᵢ."""
    if values.shape[-1] == 1:
        return np.abs(values[..., 0, 0].real)
    skew = (values.imag - values.imag.swapaxes(-1, -2)) / 2
    return np.sqrt(np.sum((values.real**2 + skew**2).reshape(*values.shape[:-2], -1), axis=-1))


def interpolated(omega: FloatArray, values: Array, new: FloatArray) -> Array:
    """A spectrum of shape (node, omega, ...) at other frequencies, from S(−ω) = S(ω)*."""
    mirrored = slice(3, 0 if omega[0] == 0 else None, -1)
    points = np.concatenate([-omega[mirrored], omega])
    known = np.concatenate([values[:, mirrored].conj(), values], axis=1)
    return np.ascontiguousarray(CubicSpline(points, known, axis=1)(new))


def _inside(omega: FloatArray, band: tuple[float, float]) -> Array:
    return (omega >= band[0]) & (omega <= band[1])


@dataclass(frozen=True)
class Focus:
    """Where accuracy counts: within `band`, and most of all around the `vibrations` Ω.

    A spectrum is followed in relative terms down to `floor` at Ω. `peak` is that of all nodes,
    and beyond the frequency `tail` they have all decayed.
    """

    vibrations: FloatArray
    band: tuple[float, float]
    floor: float
    peak: float
    tail: float

    def broad(self, omega: FloatArray, sizes: FloatArray, peak: Array | float) -> FloatArray:
        """The size against which an error counts away from the vibrations."""
        return np.maximum(peak, sizes) * self.outside(omega)

    def outside(self, omega: FloatArray) -> FloatArray:
        """How many times larger an error may be: 1 within the band, and about 30 far from it."""
        distance = np.maximum(self.band[0] - omega, omega - self.band[1]).clip(0)
        width = min(self.band[1], omega[-1]) - self.band[0]
        return 1 + 30 * np.tanh(3 * distance / width) ** 2

    def scale(self, omega: FloatArray, sizes: FloatArray) -> FloatArray:
        """The size against which an error counts, for each node and frequency.

        It is the node's peak in general, and the spectrum's own value near a vibration.
        """
        peak = sizes[:, _inside(omega, self.band)].max(axis=1, keepdims=True) + 1e-9 * self.peak
        # A weak node's own peak, far above Ω, must not take the poles from its low frequencies.
        broad = self.broad(omega, sizes, np.hypot(peak, 0.05 * self.peak))
        inverse, outside = 1 / broad**2, self.outside(omega)
        # A tail is low but long, and its area is part of the kernel at t = 0.
        inverse = inverse * (1 + np.minimum(omega / self.tail, 10) ** 2)
        for vibration in self.vibrations:
            there = sizes[:, [np.abs(omega - vibration).argmin()]]
            level = (0.15 * there) ** 2 + sizes**2 + self.floor**2 + (1e-4 * peak) ** 2
            offset = (omega / vibration - 1) ** 2
            nearness = 1 / (1 + offset) + 5 / (1 + 100 * offset)
            inverse = inverse + (nearness / outside) ** 2 / level
        return 1 / np.sqrt(inverse)


@dataclass(frozen=True)
class Target:
    """Spectra of shape (node, omega, mode, mode), where `omega` holds the `vibrations`.

    `distance` is each node's distance from the minimum, in oscillator lengths, and `peak` is the
    largest size of the data within the band.
    """

    omega: FloatArray
    values: Array
    vibrations: FloatArray
    band: tuple[float, float]
    distance: FloatArray
    peak: float

    @classmethod
    def of(
        cls,
        omega: FloatArray,
        values: Array,
        frequencies: Array,
        band: tuple[float, float] | None = None,
        distance: Array | float = 0.0,
    ) -> "Target":
        """Add to the grid those of the modes' `frequencies` that lie within data and band."""
        low, high = band or (0.0, np.inf)
        known = (frequencies > 0) & (frequencies >= low) & (frequencies <= min(high, omega[-1]))
        vibrations: list[float] = []
        for frequency in np.sort(frequencies[known]):
            if not vibrations or frequency > 1.01 * vibrations[-1]:
                vibrations.append(frequency)
        distance = np.broadcast_to(distance, len(values))
        peak = float(size(values)[:, _inside(omega, (low, high))].max())
        return cls(omega, values, np.array(vibrations), (low, high), distance, peak).on(omega)

    def on(self, omega: FloatArray) -> "Target":
        """The same spectra at the frequencies `omega` and at the vibrations."""
        clear = np.all(np.abs(omega[:, None] / self.vibrations - 1) > 1e-3, axis=1)
        omega = np.union1d(omega[clear], self.vibrations)
        if np.array_equal(omega, self.omega):
            return self
        return replace(self, omega=omega, values=interpolated(self.omega, self.values, omega))

    @cached_property
    def _fine(self) -> FloatArray:
        """Frequencies that resolve narrow lines, up to where the spectra have decayed."""
        omega, scale = self.omega, 4 * min(self.vibrations, default=self.omega[-1] / 100)
        matters = self.inside & (self.sizes.max(axis=0) > 0.02 * self.peak)
        ends = np.arcsinh(np.array([omega[0], omega[matters][-1]]) / scale)
        return scale * np.sinh(
            np.linspace(ends[0], ends[1], min(2 + int(np.ptp(ends) / 0.014), 400))
        )

    def refined(self) -> "Target":
        """The spectra with frequencies added, where a narrow line could hide between the data."""
        omega, fine = self.omega, self._fine
        nearest = omega[np.interp(fine, omega, np.arange(len(omega))).round().astype(int)]
        return self.on(np.union1d(omega, fine[np.abs(fine - nearest) > 0.4 * np.gradient(fine)]))

    @property
    def dense(self) -> Array:
        """Indices of frequencies that resolve narrow lines, if the grid is `refined`."""
        return np.interp(self._fine, self.omega, np.arange(len(self.omega))).round().astype(int)

    @cached_property
    def sizes(self) -> FloatArray:
        """The size of each value."""
        return size(self.values)

    @cached_property
    def inside(self) -> Array:
        """Which frequencies lie in the band."""
        return _inside(self.omega, self.band)

    @cached_property
    def at_vibrations(self) -> Array:
        """The indices of the vibrations in `omega`."""
        return np.searchsorted(self.omega, self.vibrations)

    @cached_property
    def changes_sign(self) -> bool:
        """Whether a vibration is driven somewhere, which a friction under bias can do."""
        there = self.values[:, self.at_vibrations].real
        lowest = np.linalg.eigvalsh(there + there.swapaxes(-1, -2)) / 2
        return bool(lowest.min(initial=0) < -1e-3 * lowest.max(initial=0))

    @cached_property
    def _typical(self) -> FloatArray:
        """The largest size at each vibration, unless the well is far more weakly coupled."""
        there = self.sizes[:, self.at_vibrations]
        in_well = there[self.distance <= self.distance.min() + 1].max(axis=0)
        return np.clip(10 * in_well, 1e-6 * there.max(axis=0), there.max(axis=0))

    @cached_property
    def focus(self) -> Focus:
        """The weighting that suits these spectra."""
        floor = (0.2 if self.changes_sign else 1e-3) * min(self._typical, default=0)
        last = np.flatnonzero(self.sizes.max(axis=0) >= 0.05 * self.peak)[-1]
        tail = self.omega[max(last, 1)] if np.isinf(self.band[1]) else np.inf
        return Focus(self.vibrations, self.band, floor, self.peak, tail)

    def _reference(self, beyond: Array) -> FloatArray:
        there = self.sizes[:, self.at_vibrations]
        least, beyond = (1.0 if self.changes_sign else 0.01) * self._typical, beyond[:, None]
        floor = least ** (1.0 - beyond) * there.max(axis=0) ** beyond
        return np.maximum(there, np.maximum(floor, 1e-9 * self.peak))

    @cached_property
    def reference(self) -> FloatArray:
        """What the errors at the vibrations are relative to, of shape (node, vibration)."""
        return self._reference(self.distance > 1.001 * _REACH)

    @cached_property
    def eased(self) -> FloatArray:
        """A `reference` with no step, and a margin, for fits that a spline must join."""
        return self._reference(np.clip((self.distance - _REACH - 1) / 4, 0, 1))

    @cached_property
    def importance(self) -> FloatArray:
        """How much each node's relative errors count, from 0 to 1."""
        peaks = self.sizes[:, self.inside].max(axis=1) / self.peak
        there = np.max(self.sizes[:, self.at_vibrations] / self.eased, axis=1, initial=0)
        return np.maximum(3 * peaks, there).clip(1e-3, 1)

    def probes(self, count: int, absolute: bool = False) -> Array:
        """Nodes whose spectra differ most from each other, in shape or else in `absolute` terms."""
        alive = np.flatnonzero(self.sizes.max(axis=1) > 1e-8 * self.sizes.max())
        columns = slice(None, None, max(len(self.omega) // 64, 1))
        sizes, weight = self.sizes[alive], self.importance[alive, None]
        peak = sizes[:, self.inside].max(axis=1, keepdims=True) / weight + 0.05 * self.peak
        broad = self.focus.broad(self.omega, sizes, self.peak if absolute else peak)
        fine = self.focus.scale(self.omega, sizes) / weight
        # The trace shows where the lines are, and does not depend on how the axes are turned.
        trace = np.trace(self.values[alive].real, axis1=-2, axis2=-1)
        shapes = np.hstack([(trace / broad)[:, columns], 0.1 * (trace / fine)[:, columns]])
        chosen: list[int] = []
        distance = np.sum(shapes**2, axis=1)
        close = 1e-6 * distance.max()
        while len(chosen) < count and distance.max() > close:
            chosen.append(int(distance.argmax()))
            distance = np.minimum(distance, np.sum((shapes - shapes[chosen[-1]]) ** 2, axis=1))
        return alive[chosen]

    def resolving(self, nodes: Array, accuracy: float) -> Array:
        """Indices of few frequencies, whose spline follows the spectra of `nodes` to `accuracy`."""
        omega = self.omega
        scale = self.focus.scale(omega, self.sizes[nodes])
        values = self.values[nodes].reshape(len(nodes), len(omega), -1)
        stretched = np.arcsinh(omega / min(self.vibrations, default=omega[-1] / 30) * 2)
        even = np.linspace(stretched[0], stretched[-1], 32)
        within = np.flatnonzero(self.inside)
        seeds = [
            np.interp(even, stretched, np.arange(len(omega))).round().astype(int),
            within[np.linspace(0, len(within) - 1, 24).round().astype(int)],
            self.at_vibrations,
        ]
        index = np.unique(np.concatenate(seeds))
        while len(index) < min(160, len(omega)):
            spline = CubicSpline(stretched[index], values[:, index], axis=1)
            missed = np.max(np.linalg.norm(spline(stretched) - values, axis=-1) / scale, axis=0)
            split = (np.maximum.reduceat(missed, index[:-1]) > accuracy) & (np.diff(index) > 1)
            if not split.any():
                break
            index = np.union1d(index, (index[:-1] + index[1:])[split] // 2)
        return index

"""One step of 16 ring polymers in a thermal bath, as vector code.

C(dt/2) B(dt/2) O(dt) B(dt/2) C(dt/2). C moves the free ring by the square root of its Cayley
transform, which has no resonances however stiff the springs are (Korol, Bou-Rabee and Miller).
B kicks with the beads' forces and the bath's springs. O advances the momenta together with each
normal mode's bath, by the implicit midpoint rule. Second order in dt. Between steps, positions in
a harmonic well have their exact distribution.

Bead j lies at Σ_n cas(2πjn/N) x_n, so that x_0 is the centroid, and every normal mode has the
physical mass and temperature. The bath couples to G_n, the normal modes of g(x_j) + r(x_0)·x_j.
"""

from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any, NamedTuple

from nmefld_xr.dynamics.kernel._gaussians import fill_gaussians
from nmefld_xr.dynamics.kernel._lookup import corner_weights, interpolate
from nmefld_xr.dynamics.kernel._simd import DOUBLE, INDEX, LANES, WORD, Code, Memory, Value, dot
from nmefld_xr.dynamics.kernel._step import Step
from nmefld_xr.dynamics.kernel._work import STATUS
from nmefld_xr.schema import Status

#: The entries of `RingWork.sizes`. `apart` is the distance between the two halves of a transform's
#: result, `span` the length of an array over the beads, and `width` that of a sample.
RING_SIZES = ("beads", "apart", "span", "iterations", "thermostat", "observed", "width", "samples")


def padded(columns: int) -> int:
    """The length of a table's row, which is read in tiles of 4 or 8."""
    return 4 if columns <= 4 else -(-columns // 8) * 8


class RingVariant(NamedTuple):
    """The choices that are compiled in. Numbers of beads and of poles are not among them.

    `coupling` is ``"uniform"`` if g is zero and r constant, ``"beads"`` if only r is constant,
    and ``"centroid"`` otherwise. ``"point"`` is for one bead, which needs only ∇g. There is one
    bath for each mode, with `channels` channels.
    """

    modes: int
    channels: int
    coupling: str
    double: bool

    @property
    def outlets(self) -> int:
        """The channels of all baths."""
        return self.modes * self.channels

    @property
    def pitch(self) -> int:
        """The length of a bead's row: the force, its curvature, and perhaps ∇g and g."""
        each = {"uniform": 0, "point": self.modes}.get(self.coupling, 1 + self.modes)
        return padded(self.modes * (1 + self.modes) + self.outlets * each)

    @property
    def shift_pitch(self) -> int:
        """The length of the centroid's row: r and ∇r."""
        return padded(self.outlets * self.modes * (1 + self.modes))

    @property
    def scratch(self) -> dict[str, int]:
        """The arrays over the beads or the normal modes, each with its number of components."""
        vectors = dict.fromkeys(("beads", "force", "drag", "velocity"), self.modes)
        return vectors | dict.fromkeys(("rate", "tension", "on_beads"), self.outlets)


class RingStep(Step):
    """Emits a ring polymer's step. The centroid ends as the position of one bead does."""

    def __init__(self, code: Code, variant: Any, arrays: Mapping[str, Memory], dt: Value):
        super().__init__(code, variant, arrays, dt)
        self.ring: RingVariant = variant
        self.point, one = variant.coupling == "point", Value(code, INDEX(1))
        self.count, self.span = (one if self.point else self._size(n) for n in ("beads", "span"))
        self.outlets, self.channels = range(variant.outlets), range(variant.channels)
        self.half_step, self.zero = (dt * 0.5).to(self.real), code.constant(0, self.real)
        self.shape = self.spare + 1
        self.motion = self.shape + self.count * variant.modes
        self.memory = self.motion + self.count * variant.modes
        self.scratch, first = {}, 0
        for name, components in variant.scratch.items():
            shared = arrays["scratch"] + self.span * first
            self.scratch[name] = code.variables([self.zero] * components) if self.point else shared
            first += components

    def _size(self, name: str) -> Value:
        return self.arrays["sizes"].by(1)[RING_SIZES.index(name)]

    def _get(self, name: str, n: Value | int) -> list[Value]:
        return [self.scratch[name][self.span * i + n] for i in range(self.ring.scratch[name])]

    def _put(self, name: str, n: Value | int, values: Sequence[Value]) -> None:
        for i, value in enumerate(values):
            self.scratch[name][self.span * i + n] = value

    def _transform(
        self, source: Memory, strides: tuple[Any, Any], name: str, count: int, to: int
    ) -> None:
        """From normal modes to beads (`to` = 0) or back (1), for `count` components.

        `strides` lead to the next component and the next bead. Results that lie half the ring
        apart differ only in the sign of the odd terms.
        """
        if self.point:
            return self._put(name, 0, [source[i * strides[0]] for i in range(count)])
        code, apart = self.code, self._size("apart")
        pairs, terms = (apart + 1) >> 1, (self.count + 1) >> 1
        with code.loop(count) as component, code.loop(pairs) as pair:
            values, sums = source + component * strides[0], code.variables([self.zero] * 4)
            matrix = self.arrays["transform"].by(1) + (pairs * to + pair) * terms * 4
            with code.loop(terms) as term:
                both = [values[(term * 2 + odd) * strides[1]] for odd in (0, 1)]
                for i in range(4):
                    sums[i] = sums[i] + both[i % 2] * matrix[term * 4 + i]
            out = self.scratch[name] + (component * self.span + pair * 2)
            for i in (0, 1):
                out[apart + i] = sums[2 * i] - sums[2 * i + 1]
                out[i] = sums[2 * i] + sums[2 * i + 1]

    def _convert(self, source: str, name: str, to: int) -> None:
        self._transform(self.scratch[source], (self.span, 1), name, self.ring.scratch[name], to)

    def _turn(self) -> None:
        """C, as three shears, which keep the phase space's volume whatever their rounding."""
        with self.code.loop(self.count * (0 if self.point else self.ring.modes)) as i:
            factors = self.arrays["rotation"].by(1) + i * 4
            x = self.shape[i] + self.motion[i] * factors[0]
            self.motion[i] = p = self.motion[i] + x * factors[1]
            self.shape[i] = x + p * factors[0]

    def _wrapped(self, mode: int, place: Value) -> Value:
        cells, inverse = (
            self._axis(name, mode).to(place.element) for name in ("cells", "inverse_period")
        )
        return place - (place * inverse).call("floor") * cells

    def _cell(self, places: Sequence[Value]) -> list[Value]:
        """Store the cell's node, and return the place within it. End cells reach further."""
        node, fractions = self.code.constant(0, WORD), []
        for mode, given in enumerate(places):
            cells = self._axis("cells", mode).to(self.real)
            margin = self.arrays["fringe"].by(1)[3 * mode]
            place = self._wrapped(mode, given).clip(-margin, cells + margin)
            cell = place.clip(0, cells - 1).to(WORD)
            fractions.append(place - cell.to(self.real))
            node = node + cell * self._axis("stride", mode).to(WORD)
        self.arrays["nodes"][0] = node
        return fractions

    def _look_up(self, table: str, pitch: Any, fractions: Sequence[Value], out: Memory) -> None:
        nodes, corners = self.arrays["nodes"].by(1), []
        for shifts in product((0, 1), repeat=self.ring.modes):
            base = self.arrays[table].by(1)
            for mode in (mode for mode in self.modes if shifts[mode]):
                base = base + self._axis("stride", mode).to(INDEX) * pitch
            corners.append([base + nodes[lane].to(INDEX) * pitch for lane in range(LANES)])
        tile = min(pitch, 8) if isinstance(pitch, int) else 4
        tiles = pitch // tile if isinstance(pitch, int) else pitch >> 2
        interpolate(corners, corner_weights(fractions), tile, tiles, out)

    def _read_beads(self, centre: Sequence[Value], step: Value, measuring: Value) -> None:
        """Fill each bead's row with its force and its coupling, and end rings that lose a bead."""
        code, ring, modes = self.code, self.ring, self.ring.modes
        scales = [self._axis("inverse_spacing", mode) for mode in self.modes]
        centre = [
            self._wrapped(mode, (centre[mode] - self._axis("origin", mode)) * scales[mode]).to(
                self.real
            )
            for mode in self.modes
        ]
        shift, fringe = self.arrays["shift"], self.arrays["fringe"].by(1)
        if ring.coupling == "centroid":
            self._look_up("shifts", ring.shift_pitch, self._cell(centre), shift)
        self._transform(self.shape, (self.count, 1), "beads", modes, 0)
        lost = code.variables([code.constant(0, WORD)])
        with code.loop(self.count) as bead:
            offsets, row = self._get("beads", bead), self.arrays["rows"] + bead * ring.pitch
            places = [centre[m] + offsets[m] * scales[m].to(self.real) for m in self.modes]
            for mode, place in enumerate(places):
                outside = (place < fringe[3 * mode + 1]) | (place > fringe[3 * mode + 2])
                lost[0] = outside.select(lost[0].like(1), lost[0])
            fractions = self._cell(places)
            self._look_up("table", ring.pitch, fractions, row)
            bulges = [fraction - fraction * fraction for fraction in fractions]
            for mode in self.modes:
                curvature = [row[modes * (1 + mode) + other] for other in self.modes]
                row[mode] = dot(curvature, bulges, row[mode])
            for i in range(ring.outlets * modes * (ring.coupling in ("beads", "centroid"))):
                row[modes * (1 + modes) + i] = row[modes * (1 + modes) + i] + shift[i]
            with code.when(measuring & (self._size("observed") > 0), likely=False):
                columns, seen = self._size("observed"), self.arrays["seen"]
                self._look_up("observed", columns, fractions, seen + columns)
                with code.loop(columns) as column:
                    seen[column] = seen[column] + seen[columns + column]
        ending = self._running() & (lost[0] > 0)
        with code.when(ending.any(), likely=False):
            status = self.words[STATUS]
            self.words[STATUS] = ending.select(status.like(int(Status.LEFT_GRID)), status)
            self.end_time[0] = ending.select(step.to(DOUBLE) * self.dt, self.end_time[0])

    def _coupling(self, bead: Value | None) -> list[list[Value]]:
        """∇g + r at a bead, or r alone, as (outlet, mode)."""
        modes, row = self.ring.modes, self.arrays["shift"]
        if bead is not None:
            row = self.arrays["rows"] + (bead * self.ring.pitch + modes * (1 + modes))
        return [[row[outlet * modes + mode] for mode in self.modes] for outlet in self.outlets]

    def _couple(self, source: str, name: str) -> None:
        """The channels' rates from the velocities, or the drag from the channels' tensions."""
        local, forward = self.ring.coupling != "uniform", source == "velocity"
        first, second = ("beads", "on_beads") if forward else ("on_beads", "beads")
        if local:
            self._convert(source, first, 0)
        with self.code.loop(self.count) as n:
            matrix, values = (
                self._coupling(n if local else None),
                self._get(first if local else source, n),
            )
            rows = matrix if forward else zip(*matrix, strict=True)
            self._put(second if local else name, n, [dot(row, values) for row in rows])
        if local:
            self._convert(second, name, 1)

    def _chain(self, n: Value, bath: int) -> tuple[Memory, Memory, Value]:
        """A chain's coefficients, its states and its number of sections. See `Polymer`."""
        entry = self.arrays["directory"].by(1) + (n * self.ring.modes + bath) * 3
        return self.arrays["chains"].by(1) + entry[0], self.memory + entry[1], entry[2]

    def _times(self, n: Value, which: int, values: Sequence[Value]) -> list[Value]:
        """The springs (0) or the instant friction (1) of each bath, applied to its channels."""
        size, products = self.ring.channels, []
        for bath in self.modes:
            matrix, own = self._chain(n, bath)[0] + which * size**2, values[bath * size :][:size]
            products += [
                dot(own, [matrix[c * size + d] for d in self.channels]) for c in self.channels
            ]
        return products

    def _stretch(self) -> None:
        """The tension of the bath's springs, and their force on the centroid through r."""
        ring, modes, local = self.ring, self.ring.modes, self.ring.coupling != "uniform"
        if local:
            g = self.arrays["rows"] + (modes * (1 + modes) + ring.outlets * modes)
            self._transform(g, (1, ring.pitch), "rate", ring.outlets, 1)
        with self.code.loop(self.count) as n:
            shape = [self.shape[self.count * mode + n] for mode in self.modes]
            starts = self._get("rate", n) if local else [self.zero] * ring.outlets
            extension = [
                dot(r, shape, g) for r, g in zip(self._coupling(None), starts, strict=True)
            ]
            self._put("tension", n, tension := self._times(n, 0, extension))
            if ring.coupling == "centroid":
                slopes = self.arrays["shift"] + ring.outlets * modes
                pulls = [-u * x for u in tension for x in shape]
                force = [
                    dot(pulls, [slopes[i * modes + mode] for i in range(len(pulls))], before)
                    for mode, before in enumerate(self._get("force", 0))
                ]
                self._put("force", 0, force)

    def _release(self) -> None:
        """Advance the baths as if the ring stood still, and add their mean force to the tension."""
        size = self.ring.channels
        with self.code.loop(self.count) as n:
            tension = self._get("tension", n)
            for bath in self.modes:
                numbers, states, sections = self._chain(n, bath)
                numbers = numbers + 2 * size**2
                noise = self.arrays["gaussians"][self.count * bath + n] * numbers[size]
                own = [tension[bath * size + c] + noise * numbers[c] for c in self.channels]
                sums = self.code.variables([*own, noise])
                with self.code.loop(sections) as section:
                    k, z = numbers + (section * (5 + 4 * size) + size + 1), states + section * 2
                    change = z[0] * k[0] + z[1] * k[1] + sums[size] * k[2]
                    first = z[0] + change
                    second = z[1] + first * k[3]
                    sums[size] = sums[size] + first * k[4]
                    z[0], z[1] = first + change, second + first * k[3]
                    for c in self.channels:
                        sums[c] = sums[c] + (first * k[5 + c] + second * k[5 + size + c])
                tension[bath * size : (bath + 1) * size] = [sums[c] for c in self.channels]
            self._put("tension", n, tension)

    def _drive(self) -> None:
        """Add the baths' response to the step's mean rates."""
        size = self.ring.channels
        with self.code.loop(self.count) as n:
            rates = self._get("rate", n)
            for bath in self.modes:
                numbers, states, sections = self._chain(n, bath)
                own = rates[bath * size :][:size]
                with self.code.loop(sections) as section:
                    k = numbers + (section * (5 + 4 * size) + 2 * size**2 + 3 * size + 6)
                    z = states + section * 2
                    for i in (0, 1):
                        z[i] = dot(own, [k[i * size + c] for c in self.channels], z[i])

    def _solve(self, iterations: Value) -> None:
        """Take the tension from the force, and iterate for the drag at the step's mean velocity."""
        code = self.code
        with code.loop(iterations + 1) as iteration:
            with code.when(iteration > 0):
                self._couple("velocity", "rate")
                with code.loop(self.count) as n:
                    self._put("tension", n, self._times(n, 1, self._get("rate", n)))
            self._couple("tension", "drag")
            with code.when(iteration.equals(0)), code.loop(self.count) as n:
                both = zip(self._get("force", n), self._get("drag", n), strict=True)
                self._put("force", n, [force - drag for force, drag in both])
                self._put("drag", n, [self.zero] * self.ring.modes)
            with code.when(iteration < iterations), code.loop(self.count) as n:
                force, drag, velocity = self._get("force", n), self._get("drag", n), []
                for m in self.modes:
                    mean = self.motion[self.count * m + n] + (force[m] - drag[m]) * self.half_step
                    velocity.append(mean * self._axis("inverse_mass", m).to(self.real))
                self._put("velocity", n, velocity)

    def _kick(self) -> None:
        """B O B. The impulses take the place of the forces."""
        code, thermostat = self.code, self._size("thermostat") > 0
        with code.when(thermostat, likely=False), code.loop(self.count) as n:
            drag = []
            for mode, force in enumerate(self._get("force", n)):
                i = self.count * mode + n
                factors = self.arrays["rotation"].by(1) + (i * 4 + 2)
                momentum = self.motion[i] + force * self.half_step
                drag.append(momentum * factors[0] + self.arrays["gaussians"][i] * factors[1])
            self._put("drag", n, drag)
        with code.when(~thermostat):
            self._drive()
        with code.loop(self.count) as n:
            both = zip(self._get("force", n), self._get("drag", n), strict=True)
            self._put("force", n, impulses := [(f - d) * self.dt.to(self.real) for f, d in both])
            for mode in self.modes:
                i = self.count * mode + n
                self.motion[i] = self.motion[i] + impulses[mode]
        running = self._running()
        for mode, impulse in enumerate(self._get("force", 0)):
            x, p = self.x[mode], self.p[mode]
            after = p + impulse.to(DOUBLE)
            self.x[mode] = running.select(x + self._half_drift(mode, p + after), x)
            self.p[mode] = running.select(after, p)

    def _sample(self, block: Value, sample: Value) -> Memory:
        return self.arrays["samples"] + (block * self._size("samples") + sample) * self._size(
            "width"
        )

    def _measure(self, out: Memory) -> None:
        """The centroid's force, the virial Σ x_n f_n, and the sums of the observed columns."""
        modes, virial = self.ring.modes, self.code.variables([self.zero] * self.ring.modes)
        with self.code.loop(self.count) as n:
            for mode, force in enumerate(self._get("force", n)):
                virial[mode] = virial[mode] + force * self.shape[self.count * mode + n]
        for mode, force in enumerate(self._get("force", 0)):
            out[2 * modes + mode], out[3 * modes + mode] = force, virial[mode]
        with self.code.loop(self._size("observed")) as i:
            out[i + 4 * modes], self.arrays["seen"][i] = self.arrays["seen"][i], self.zero

    def note(self, block: Value, sample: Value) -> None:
        """Sample the centroid. One that has ended stays where it did."""
        out = self._sample(block, sample)
        for mode in self.modes:
            out[mode] = self.x[mode].to(self.real)
            out[self.ring.modes + mode] = self.p[mode].to(self.real)

    def move(self, step: Value, block: Value, sample: Value) -> Value:
        """Take a step, or if `sample` is not negative, measure the ring where it is.

        The two share their code for the forces. Returns whether any trajectory is running.
        """
        code, measuring = self.code, sample >= 0
        ahead = measuring.select(Value(code, DOUBLE(0)), 1.0)
        centre = [self.x[m] + self._half_drift(m, self.p[m]) * ahead for m in self.modes]
        self._check(centre, step, ahead * 0.5)  # type: ignore[arg-type]
        with code.when(self._running().any(), likely=True):
            with code.when(~measuring, likely=True):
                self._turn()
                draws = self.count * self.ring.modes
                fill_gaussians(self.words, self.arrays["gaussians"], draws, self.spare, step)
            self._read_beads(centre, step, measuring)
            self._transform(self.arrays["rows"], (1, self.ring.pitch), "force", self.ring.modes, 1)
            for mode, force in enumerate(self._get("force", 0)):
                self.force[mode], self.motion[self.count * mode] = force, self.p[mode].to(self.real)
            if not self.point:
                self._stretch()
            in_bath = ~measuring & self._size("thermostat").equals(0)
            with code.when(in_bath, likely=True):
                self._release()
            self._solve(in_bath.select(self._size("iterations"), 0))
            with code.when(measuring, likely=False):
                self._measure(self._sample(block, sample))
            with code.when(~measuring, likely=True):
                self._kick()
                self._turn()
        return self._running().any()

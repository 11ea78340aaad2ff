"""One step of 16 ring polymers in a thermal bath, as vector code.

C(dt/2) B(dt/2) O(dt) B(dt/2) C(dt/2). C moves the free ring by the square root of its Cayley
transform, which has no resonances however stiff the springs are (Korol, Bou-Rabee and Miller).
B kicks with the beads' forces and the bath's springs. O advances the momenta together with each
normal mode's bath, by the implicit midpoint rule. Second order in dt. Between steps, positions in
a harmonic well have their exact distribution.

Bead j lies at Σ_n cas(2πjn/N) x_n, so that x_0 is the centroid, and every normal mode has the
physical mass and temperature. The bath couples to G_n, the normal modes of g(x_j) + r(x_0)·x_j.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from functools import partial
from itertools import compress, product
from typing import Any

from nmefld_xr.dynamics.kernel._gaussians import fill_gaussians
from nmefld_xr.dynamics.kernel._lookup import corner_weights, interpolate
from nmefld_xr.dynamics.kernel._ring_work import RING_SIZES, RingVariant
from nmefld_xr.dynamics.kernel._simd import DOUBLE, INDEX, LANES, WORD, Code, Memory, Value, dot
from nmefld_xr.dynamics.kernel._step import Step
from nmefld_xr.dynamics.kernel._work import STATUS
from nmefld_xr.schema import Status

_MIXING = ("beads", "centroid")


class RingStep(Step):
    """Emits a ring polymer's step. The centroid ends as the position of one bead does.

    Unless the coupling mixes the normal modes, one loop over them holds all sweeps, in registers.
    """

    def __init__(self, code: Code, variant: Any, arrays: Mapping[str, Memory], dt: Value):
        super().__init__(code, variant, arrays, dt)
        self.ring: RingVariant = variant
        self.point, self.mixing = variant.coupling == "point", variant.coupling in _MIXING
        self.count = Value(code, INDEX(1)) if self.point else self._size("beads")
        self.span, self.size, self.current = self._size("span"), variant.channels, self.count
        self.half_step, self.zero = (dt * 0.5).to(self.real), code.constant(0, self.real)
        self.shape = self.spare + 1
        self.motion = self.shape + self.count * variant.modes
        self.memory = self.motion + self.count * variant.modes
        #: Each array, with the strides to its next component and to its next bead.
        self.scratch: dict[str, tuple[Memory, Any, int]] = {}
        first = 0
        for name, components in variant.scratch.items():
            if self.mixing or (name in ("beads", "mean") and not self.point):
                self.scratch[name] = arrays["scratch"] + self.span * first, self.span, 1
            else:
                self.scratch[name] = code.variables([self.zero] * components), 1, 0
            first += components

    def _size(self, name: str) -> Value:
        return self.arrays["sizes"].by(1)[RING_SIZES.index(name)]

    def _get(self, name: str, n: Value | int) -> list[Value]:
        array, apart, along = self.scratch[name]
        return [array[apart * i + (n if along else 0)] for i in range(self.ring.scratch[name])]

    def _put(self, name: str, n: Value | int, values: Sequence[Value]) -> None:
        array, apart, along = self.scratch[name]
        for i, value in enumerate(values):
            array[apart * i + (n if along else 0)] = value

    @contextmanager
    def _sweep(self) -> Iterator[Value]:
        with self.code.loop(self.count) if self.mixing else nullcontext(self.current) as n:
            yield n

    def _transform(self, source: Memory, apart: Any, along: Any, name: str, back: bool) -> None:
        """From normal modes to beads, or `back`, with the source's strides as in `scratch`.

        Results that lie half the ring apart differ only in the sign of the odd terms.
        """
        code, count, half = self.code, self.ring.scratch[name], self._size("apart")
        if self.point:
            return self._put(name, 0, [source[i * apart] for i in range(count)])
        pairs, terms = (half + 1) >> 1, (self.count + 1) >> 1
        with code.loop(count) as component, code.loop(pairs) as pair:
            values, sums = source + component * apart, code.variables([self.zero] * 4)
            matrix = self.arrays["transform"].by(1) + (pairs * int(back) + pair) * terms * 4
            with code.loop(terms) as term:
                both = [values[(term * 2 + odd) * along] for odd in (0, 1)]
                for i in range(4):
                    sums[i] = sums[i] + both[i % 2] * matrix[term * 4 + i]
            out = self.scratch[name][0] + (component * self.span + pair * 2)
            for i in (0, 1):
                out[half + i] = sums[2 * i] - sums[2 * i + 1]
                out[i] = sums[2 * i] + sums[2 * i + 1]

    def _turn(self, i: Value) -> None:
        """C, as three shears, which keep the phase space's volume whatever their rounding."""
        along, across = (self.arrays["rotation"].by(1)[i * 4 + k] for k in (0, 1))
        x = self.shape[i] + self.motion[i] * along
        self.motion[i] = p = self.motion[i] + x * across
        self.shape[i] = x + p * along

    @contextmanager
    def _rows(self, table: str, pitch: Any, centre: Sequence[Value], beads: bool) -> Iterator[Any]:
        """Loop over the `beads` or the centroid alone, and give the index, the places in cells and
        in the cell, and a function that writes the row. End cells reach beyond the lattice."""
        cells, inverse, scale = (
            [self._axis(name, mode).to(self.real).spread() for mode in self.modes]
            for name in ("cells", "inverse_period", "inverse_spacing")
        )
        margins = [self.arrays["fringe"].by(1)[3 * mode].spread() for mode in self.modes]
        strides = [self._axis("stride", mode).to(INDEX) * pitch for mode in self.modes[:-1]]
        strides.append(pitch)
        plain = self.ring.plain and table == "table"
        with self.code.loop(self.count if beads else 1) as bead:
            places, node, fractions = list(centre), self.code.constant(0, WORD), []
            for m, offset in enumerate(self._get("beads", bead) if beads else ()):
                places[m] = places[m] + offset * scale[m]
            for m, place in enumerate(places):
                place = place - (place * inverse[m]).call("floor") * cells[m]
                place = place.clip(-margins[m], cells[m] + margins[m])
                cell = place.call("floor").clip(0, cells[m] - 1)
                fractions.append(place - cell)
                stride = strides[m] if isinstance(strides[m], int) else strides[m].to(WORD)
                node = node + cell.to(WORD) * stride
            self.arrays["nodes"][0], nodes, corners = node, self.arrays["nodes"].by(1), []
            for shifts in product((0,) if plain else (0, 1), repeat=self.ring.modes):
                base = self.arrays[table].by(1) + sum(compress(strides, shifts))
                corners.append([base + nodes[lane].to(INDEX) for lane in range(LANES)])
            weights = [self.zero.like(1)] if plain else corner_weights(fractions)
            tile = min(pitch, 8) if isinstance(pitch, int) else 4
            tiles = pitch // tile if isinstance(pitch, int) else pitch >> 2
            yield bead, places, fractions, partial(interpolate, corners, weights, tile, tiles)

    def _read_beads(self, centre: Sequence[Value], step: Value) -> None:
        """Fill each bead's row with its force and its coupling, and end rings that lose a bead."""
        code, ring, modes, shift = self.code, self.ring, self.ring.modes, self.arrays["shift"]
        if ring.coupling == "centroid":
            with self._rows("shifts", ring.shift_pitch, centre, False) as (*_, write):
                write(shift)
        if not self.point:
            self._transform(self.shape, self.count, 1, "beads", False)
        lowest, highest = code.variables(centre), code.variables(centre)
        with self._rows("table", ring.pitch, centre, not self.point) as (j, places, within, write):
            row = self.arrays["rows"] + j * ring.pitch
            write(found := code.variables([self.zero] * 4) if ring.plain else row)
            bulges = [fraction - fraction * fraction for fraction in within]
            for m, place in enumerate(places):
                force = found[0] + found[2] * within[0] if ring.plain else found[m]
                row[m] = dot([found[modes * (1 + m) + k] for k in self.modes], bulges, force)
                lowest[m] = (place < lowest[m]).select(place, lowest[m])
                highest[m] = (place > highest[m]).select(place, highest[m])
            for i in range(ring.outlets * modes * self.mixing):
                row[modes * (1 + modes) + i] = row[modes * (1 + modes) + i] + shift[i]
        for m in () if self.point else self.modes:
            fringe = self.arrays["fringe"].by(1) + 3 * m
            ending = self._running() & ((lowest[m] < fringe[1]) | (highest[m] > fringe[2]))
            with code.when(ending.any(), likely=False):
                status = self.words[STATUS]
                self.words[STATUS] = ending.select(status.like(int(Status.LEFT_GRID)), status)
                self.end_time[0] = ending.select(step.to(DOUBLE) * self.dt, self.end_time[0])
        self._transform(self.arrays["rows"], 1, ring.pitch, "mean", True)

    def _coupling(self, bead: Value | None) -> list[list[Value]]:
        """∇g + r at a bead, or r alone, as (outlet, mode)."""
        modes, row = self.ring.modes, self.arrays["shift"]
        if bead is not None:
            row = self.arrays["rows"] + (bead * self.ring.pitch + modes * (1 + modes))
        return [[row[i * modes + mode] for mode in self.modes] for i in range(self.ring.outlets)]

    def _couple(self, source: str, name: str) -> None:
        """The channels' rates from the velocities, or the drag from the channels' tensions."""
        forward, first, second = source == "velocity", source, name
        if self.mixing:
            first, second = ("beads", "on_beads") if forward else ("on_beads", "beads")
            self._transform(*self.scratch[source], first, False)
        with self._sweep() as n:
            matrix = self._coupling(None if self.ring.coupling == "uniform" else n)
            rows = matrix if forward else zip(*matrix, strict=True)
            self._put(second, n, [dot(row, self._get(first, n)) for row in rows])
        if self.mixing:
            self._transform(*self.scratch[second], name, True)

    def _chain(self, n: Value, bath: int) -> tuple[Memory, Memory, Value]:
        """A chain's coefficients, its states and its number of sections. See `Polymer`."""
        entry = self.arrays["directory"].by(1) + (n * self.ring.modes + bath) * 3
        return self.arrays["chains"].by(1) + entry[0], self.memory + entry[1], entry[2]

    def _times(self, n: Value, which: int, values: Sequence[Value]) -> list[Value]:
        """The springs (0) or the instant friction (1) of each bath, applied to its channels."""
        size, products = self.size, []
        for bath, c in product(self.modes, range(size)):
            row = self._chain(n, bath)[0] + (which * size + c) * size
            products.append(dot(values[bath * size :][:size], [row[d] for d in range(size)]))
        return products

    def _stretch(self) -> None:
        """The tension of the bath's springs, and their force on the centroid through r."""
        ring, modes = self.ring, self.ring.modes
        if self.mixing:
            g = self.arrays["rows"] + (modes * (1 + modes) + ring.outlets * modes)
            self._transform(g, 1, ring.pitch, "rate", True)
        with self._sweep() as n:
            self._put("force", n, self._get("mean", n))
            if self.point:
                return self._put("tension", n, [self.zero] * ring.outlets)
            shape = [self.shape[self.count * mode + n] for mode in self.modes]
            starts = self._get("rate", n) if self.mixing else [None] * ring.outlets
            lengths = [dot(r, shape, g) for r, g in zip(self._coupling(None), starts, strict=True)]
            self._put("tension", n, tension := self._times(n, 0, lengths))
            if ring.coupling == "centroid":
                slopes, force = self.arrays["shift"] + ring.outlets * modes, self._get("force", 0)
                for i, (u, x, mode) in enumerate(product(tension, shape, self.modes)):
                    force[mode] = force[mode] - u * x * slopes[i]
                self._put("force", 0, force)

    def _release(self) -> None:
        """Advance the baths as if the ring stood still, and add their mean force to the tension."""
        size = self.size
        with self._sweep() as n:
            tension = self._get("tension", n)
            for bath in self.modes:
                numbers, states, sections = self._chain(n, bath)
                numbers = numbers + 2 * size**2
                noise = self.arrays["gaussians"][self.count * bath + n] * numbers[size]
                own = [tension[bath * size + c] + noise * numbers[c] for c in range(size)]
                sums = self.code.variables([*own, noise])
                with self.code.loop(sections) as section:
                    k, z = numbers + (section * (5 + 4 * size) + size + 1), states + section * 2
                    change = z[0] * k[0] + z[1] * k[1] + sums[size] * k[2]
                    first = z[0] + change
                    second = z[1] + first * k[3]
                    sums[size] = sums[size] + first * k[4]
                    for c in range(size):
                        sums[c] = sums[c] + first * k[5 + c] + second * k[5 + size + c]
                    z[0], z[1] = first + change, second + first * k[3]
                tension[bath * size : (bath + 1) * size] = [sums[c] for c in range(size)]
            self._put("tension", n, tension)

    def _drive(self) -> None:
        """Add the baths' response to the step's mean rates."""
        size = self.size
        with self._sweep() as n:
            for bath in self.modes:
                numbers, states, sections = self._chain(n, bath)
                own = self._get("rate", n)[bath * size :][:size]
                with self.code.loop(sections) as section:
                    k = numbers + (section * (5 + 4 * size) + 2 * size**2 + 3 * size + 6)
                    z = states + section * 2
                    z[0], z[1] = [
                        dot(own, [k[i * size + c] for c in range(size)], z[i]) for i in (0, 1)
                    ]

    def _solve(self, iterations: Value | int) -> None:
        """Iterate for the drag at the step's mean velocity."""
        inverse = [self._axis("inverse_mass", mode).to(self.real) for mode in self.modes]
        with self.code.loop(iterations):
            with self._sweep() as n:
                pulls = zip(self.modes, self._get("force", n), self._get("drag", n), strict=True)
                mean = [
                    self.motion[self.count * m + n] + (f - d) * self.half_step for m, f, d in pulls
                ]
                self._put("velocity", n, [p * each for p, each in zip(mean, inverse, strict=True)])
            self._couple("velocity", "rate")
            with self._sweep() as n:
                self._put("tension", n, self._times(n, 1, self._get("rate", n)))
            self._couple("tension", "drag")

    def _pull(self) -> None:
        """Take the tension from the force."""
        self._couple("tension", "drag")
        with self._sweep() as n:
            both = zip(self._get("force", n), self._get("drag", n), strict=True)
            self._put("force", n, [force - drag for force, drag in both])
            self._put("drag", n, [self.zero] * self.ring.modes)

    def _thermostat(self) -> None:
        with self._sweep() as n:
            drag = []
            for mode, force in enumerate(self._get("force", n)):
                i = self.count * mode + n
                factors = self.arrays["rotation"].by(1) + (i * 4 + 2)
                momentum = self.motion[i] + force * self.half_step
                drag.append(momentum * factors[0] + self.arrays["gaussians"][i] * factors[1])
            self._put("drag", n, drag)

    def _kick(self) -> None:
        """The rest of the step. The impulses take the place of the mean forces."""
        with self._sweep() as n:
            both = zip(self._get("force", n), self._get("drag", n), strict=True)
            self._put("mean", n, impulses := [(f - d) * (self.half_step * 2) for f, d in both])
            for mode in () if self.point else self.modes:
                i = self.count * mode + n
                self.motion[i] = self.motion[i] + impulses[mode]
                self._turn(i)

    @contextmanager
    def _sweeps(self) -> Iterator[None]:
        with nullcontext(self.count) if self.mixing else self.code.loop(self.count) as self.current:
            self._stretch()
            yield

    def _sample(self, block: Value, sample: Value) -> Memory:
        index = block * self._size("samples") + sample
        return self.arrays["samples"] + index * self._size("width")

    def _measure(self, centre: Sequence[Value], out: Memory) -> None:
        """The sums of the observed columns, the centroid's force, and the virial Σ x_n f_n."""
        code, modes, columns = self.code, self.ring.modes, self._size("observed")
        with code.loop(columns + 2 * modes) as i:
            out[i + 2 * modes] = self.zero
        with code.when(columns > 0), self._rows("observed", columns, centre, True) as (*_, write):
            write(self.arrays["seen"])
            with code.loop(columns) as i:
                out[i + 4 * modes] = out[i + 4 * modes] + self.arrays["seen"][i]
        with self._sweeps():
            self._pull()
            with self._sweep() as n:
                self._put("mean", n, self._get("force", n))
                for m, force in enumerate(self._get("force", n)):
                    out[3 * modes + m] = out[3 * modes + m] + force * self.shape[self.count * m + n]
        for mode, force in enumerate(self._get("mean", 0)):
            out[2 * modes + mode] = force

    def _step(self, step: Value) -> None:
        code, thermostat = self.code, self._size("thermostat") > 0
        draws, running = self.count * self.ring.modes, self._running()
        fill_gaussians(self.words, self.arrays["gaussians"], draws, self.spare, step)
        for mode, force in enumerate(self._get("mean", 0)):
            self.force[mode], self.motion[self.count * mode] = force, self.p[mode].to(self.real)
        with code.when(thermostat, likely=False), self._sweeps():
            self._pull()
            self._thermostat()
            self._kick()
        with code.when(~thermostat, likely=True), self._sweeps():
            self._release()
            self._pull()
            self._solve(1 if self.ring.plain else self._size("iterations"))
            self._drive()
            self._kick()
        for mode, impulse in enumerate(self._get("mean", 0)):
            x, p = self.x[mode], self.p[mode]
            after = p + impulse.to(DOUBLE)
            self.x[mode] = running.blend(x + self._half_drift(mode, p + after), x)
            self.p[mode] = running.blend(after, p)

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
            for m, x in enumerate(centre):
                place = (x - self._axis("origin", m)) * self._axis("inverse_spacing", m)
                turns = (place * self._axis("inverse_period", m)).call("floor")
                centre[m] = (place - turns * self._axis("cells", m)).to(self.real)
            if not self.point:
                with code.when(~measuring), code.loop(self.count * self.ring.modes) as i:
                    self._turn(i)
            self._read_beads(centre, step)
            if not self.point:
                with code.when(measuring, likely=False):
                    self._measure(centre, self._sample(block, sample))
            with code.when(~measuring, likely=True):
                self._step(step)
        return self._running().any()

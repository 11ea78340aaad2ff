"""One extended ABOBA step of 16 trajectories, as vector code.

A(dt/2) B(dt/2) O(dt) B(dt/2) A(dt/2): A drifts x, B kicks with the conservative force, and O
advances the momentum together with the auxiliary variables, by the implicit midpoint rule.
Second order in dt. Positions and momenta are always in double precision.
"""

from collections.abc import Mapping, Sequence
from itertools import product

from nmefld_xr.dynamics.kernel._control import accumulate, harvest
from nmefld_xr.dynamics.kernel._gaussians import fill_gaussians
from nmefld_xr.dynamics.kernel._lookup import (
    apply_map,
    corner_weights,
    interpolate,
    tile_of,
    transpose,
)
from nmefld_xr.dynamics.kernel._scheme import Frame
from nmefld_xr.dynamics.kernel._simd import (
    BIT,
    DOUBLE,
    INDEX,
    LANES,
    WORD,
    Code,
    Memory,
    Value,
    dot,
)
from nmefld_xr.dynamics.kernel._work import AXES, COEFFICIENTS, SIZES, STATUS, STOP_MODE, Variant
from nmefld_xr.schema import Status


class Step:
    """Emits the parts of a step. `arrays` are the fields of `Work`, cut to one block."""

    def __init__(self, code: Code, variant: Variant, arrays: Mapping[str, Memory], dt: Value):
        self.code, self.variant, self.arrays, self.dt = code, variant, arrays, dt
        self.modes = range(variant.modes)
        self.words, self.real = arrays["words"], arrays["auxiliary"].element
        self.x, self.p, self.end_time = (arrays["phase"] + i * variant.modes for i in range(3))
        self.force, self.noise, self.spare = (
            arrays["auxiliary"] + i * variant.modes for i in range(3)
        )

    def _size(self, name: str) -> Value:
        return self.arrays["sizes"].by(1)[SIZES.index(name)]

    def _axis(self, name: str, mode: int) -> Value:
        return self.arrays["axes"].by(1)[AXES.index(name) * self.variant.modes + mode]

    def _stride(self, mode: int) -> Value:
        """The numbers from one node of the table to the next."""
        if self.variant.narrow and self.variant.modes == 1:
            return Value(self.code, INDEX(tile_of(1)))
        return self._axis("stride", mode).to(INDEX)

    def _controls(self) -> Memory:
        return self.spare + 1 + self._size("friction_size") + self._size("noise_size")

    def _running(self) -> Value:
        return self.words[STATUS].equals(int(Status.COMPLETED))

    def _half_drift(self, mode: int, momentum: Value) -> Value:
        return momentum * (self._axis("inverse_mass", mode) * self.dt * 0.5)

    def _inside(self, mode: int, x: Value) -> Value:
        return (x >= self._axis("low", mode)) & (x <= self._axis("high", mode))

    def _check(self, position: Sequence[Value], step: Value, ahead: float) -> None:
        """End the trajectories whose `position`, `ahead` steps from now, is out of bounds."""
        inside = self._inside(0, position[0])
        for mode in self.modes[1:]:
            inside = inside & self._inside(mode, position[mode])
        ending = self._running() & ~inside
        with self.code.when(ending.any(), likely=False):
            self._end(ending, position, step, ahead)

    def _end(self, ending: Value, position: Sequence[Value], step: Value, ahead: float) -> None:
        """Move the state to the crossing. Between two midpoints, the path is a straight line."""
        delay = self.code.constant(float("inf"), DOUBLE)
        status, which = self.words[STATUS], self.words[STOP_MODE]
        sound = ending
        for mode, beyond in enumerate(position):
            below = beyond < self._axis("low", mode)
            bound = below.select(self._axis("low", mode), self._axis("high", mode))
            time = (bound - self.x[mode]) / (self.p[mode] * self._axis("inverse_mass", mode))
            first = ending & ~self._inside(mode, beyond) & (time < delay)
            outcome = below.select(self._axis("low_status", mode), self._axis("high_status", mode))
            delay, status = first.select(time, delay), first.select(outcome.to(WORD), status)
            which = first.select(which.like(mode), which)
            jump = self._half_drift(mode, self.p[mode]).call("fabs")
            sound = sound & (jump < self._axis("reach", mode))
        sound = sound & (status > int(Status.COMPLETED))
        delay = sound.select(delay, self.dt * ahead)
        for mode in self.modes:
            x, p = self.x[mode], self.p[mode]
            crossing = x + p * self._axis("inverse_mass", mode) * delay
            rounded = crossing.clip(self._axis("low", mode), self._axis("high", mode))
            self.x[mode] = sound.select(rounded, x)
            self.p[mode] = sound.select(p + self.force[mode].to(DOUBLE) * delay, p)
        self.words[STATUS] = (ending & ~sound).select(status.like(int(Status.OVERFLOWED)), status)
        self.words[STOP_MODE] = which
        self.end_time[0] = ending.select(delay + step.to(DOUBLE) * self.dt, self.end_time[0])

    def _places(self) -> tuple[list[Value], list[Value]]:
        """The step's midpoint, and the same in cells from the lattice's origin."""
        middle = [self.x[mode] + self._half_drift(mode, self.p[mode]) for mode in self.modes]
        places = [
            ((x - self._axis("origin", mode)) * self._axis("inverse_spacing", mode)).rounded()
            for mode, x in enumerate(middle)
        ]
        return middle, places

    def _settle(self, places: Sequence[Value]) -> list[Value]:
        """Store the cells of the `places`, and where in them they lie."""
        cells, row = [place.to(WORD).frozen() for place in places], self.code.constant(0, WORD)
        for mode, (place, cell) in enumerate(zip(places, cells, strict=True)):
            self.arrays["fractions"][mode] = (place - cell.to(DOUBLE)).to(self.real)
            if self.variant.cached:
                self.arrays["cells"][mode] = cell
            row = row + cell * self._stride(mode).to(WORD)
        if not self.variant.cached:
            self.arrays["cells"][self.variant.modes] = row
        return cells

    def glance(self) -> Value:
        """Do as `locate`, and say so, if all trajectories run and none is in a cell with a bound.

        Comparing cells costs a third of comparing positions.
        """
        if self.variant.periodic:
            return Value(self.code, BIT(0))
        inner, outside = self.arrays["inner"].by(1), self.words[STATUS]
        outside = outside | -outside
        for mode, cell in enumerate(self._settle(self._places()[1])):
            outside = outside | (cell - inner[2 * mode]) | (-cell + inner[2 * mode + 1])
        return ~(outside < 0).any()

    def locate(self, step: Value) -> Value:
        """Find the cell of the step's midpoint. Returns whether any trajectory is running.

        It moves no running trajectory, so it can be repeated once a missing cell is there.
        """
        middle, places = self._places()
        self._check(middle, step, 0.5)
        for mode, place in enumerate(places):
            cells = self._axis("cells", mode)
            if self.variant.periodic:
                place = place - (place * self._axis("inverse_period", mode)).call("floor") * cells
            # Only trajectories that have ended can lie outside. They must still read valid memory.
            places[mode] = place.clip(0, cells * (1 - 2.0**-50))
        self._settle(places)
        return self._running().any()

    def _corners(self, lane: Value | int, column: Value | int = 0) -> list[Memory]:
        """The table's rows at each corner of one trajectory's cell, from a `column` on."""
        table = self.arrays["table"].by(1) + column
        rows = (self.arrays["cells"] + self.variant.modes).by(1)
        corners = []
        for corner, shifts in enumerate(product((0, 1), repeat=self.variant.modes)):
            base, first = table, corner * LANES if self.variant.cached else 0
            for mode in self.modes:
                if shifts[mode] and not self.variant.cached:
                    base = base + self._stride(mode)
            corners.append(base + rows[lane + first].to(INDEX))
        return corners

    def _look_up(self, fractions: Sequence[Value]) -> dict[str, Memory]:
        """The coefficients at the step's midpoint."""
        variant, buffer = self.variant, self.arrays["coefficients"]
        weights, first = corner_weights(fractions), self._size("mapped") if variant.mapped else 0
        if variant.mapped:
            shape = variant.states + variant.modes, variant.states
            apply_map(self._corners, weights, self.spare + 1, shape, buffer)
        corners = list(zip(*(self._corners(lane, first) for lane in range(LANES)), strict=True))
        tiles = 1 if variant.narrow else self._size("tiles")
        interpolate(corners, weights, tile_of(variant.modes), tiles, buffer + first)
        return {name: buffer + self._size(name) for name in COEFFICIENTS}

    def kick(self, step: Value) -> None:
        """Take the step whose midpoint `locate` has found."""
        with self.code.when(self._running().any(), likely=True):
            fractions = [self.arrays["fractions"][mode] for mode in self.modes]
            # A number that does not depend on the poles folds to a constant, and saves a loop.
            draws = self.variant.noise_scheme.draws(self._size("noise_count"), self.variant.modes)
            draws = step.like(draws)
            fill_gaussians(self.words, self.arrays["gaussians"], draws, self.spare, step)
            self._advance(self._look_up(fractions), fractions)

    def _advance(self, coefficients: dict[str, Memory], fractions: Sequence[Value]) -> None:
        modes, friction = self.variant.modes, self.variant.friction_scheme

        def frame(kind: str, state: Memory) -> Frame:
            return Frame(self.code, modes, self._size(f"{kind}_count"), state, coefficients)

        def row(name: str, mode: int) -> list[Value]:
            return [coefficients[name][mode * modes + other] for other in self.modes]

        memory = frame("friction", self.spare + 1)
        noise, final_noise = self.variant.noise_scheme.step(
            frame("noise", memory.state + self._size("friction_size")), self.arrays["gaussians"]
        )
        if self.variant.control:
            gaussian = self.arrays["gaussians"][0]
            accumulate(self._controls(), coefficients, self.p[0].to(self.real), gaussian)
        drag = friction.release(memory)
        half_step = (self.dt * 0.5).to(self.real)
        bulges = [fraction - fraction * fraction for fraction in fractions]
        impulses, free = [], []
        for mode in self.modes:
            force = dot(row("curvature", mode), bulges, coefficients["force"][mode])
            self.force[mode] = force
            if self.variant.record_force:
                self.noise[mode] = final_noise[mode]
            electronic = noise[mode] - drag[mode] if drag else noise[mode]
            impulses.append((force + electronic * 0.5) * half_step)
            free.append(self.p[mode].to(self.real) + impulses[mode])

        mean, moved = [], []
        for mode in self.modes:
            impulse = dot(row("damping", mode), free, impulses[mode])
            x, p = self.x[mode], self.p[mode]
            mean.append(p.to(self.real) + impulse)
            middle = p + impulse.to(DOUBLE)
            moved.append((self.x + mode, x + self._half_drift(mode, middle + middle)))
            moved.append((self.p + mode, middle + impulse.to(DOUBLE)))
        self._update(moved)
        friction.drive(memory, mean)

    def _update(self, values: Sequence[tuple[Memory, Value]]) -> None:
        """Store the values of the running trajectories."""
        running = self._running()
        with self.code.either(running.all(), likely=True) as (every, some):
            with every:
                for place, value in values:
                    place[0] = value
            with some:
                for place, value in values:
                    place[0] = running.blend(value, place[0])

    def record(self, step: Value, block: Value, sample: Value) -> None:
        """Take a sample of the running trajectories. Those of the others are left undefined."""
        self._check([self.x[mode] for mode in self.modes], step, 0.0)
        place = sample & (LANES - 1)
        sources = [self.x, self.p, self.noise][: 2 + self.variant.record_force]
        values = [[source[mode].to(self.real) for mode in self.modes] for source in sources]
        values += [[each] for each in harvest(self._controls())] if self.variant.control else []
        latest = self.arrays["latest"] + place * self.variant.modes
        self._update(
            [
                (latest + (variable * LANES * self.variant.modes + mode), value)
                for variable, row in enumerate(values)
                for mode, value in enumerate(row)
            ]
        )
        with self.code.when(place.equals(LANES - 1), likely=False):
            self.write(block, sample)

    def write(self, block: Value, sample: Value) -> None:
        """Move the 16 latest samples, of which `sample` is one, to their trajectories' rows."""
        modes, pitch = self.variant.modes, self._size("samples") * self.variant.modes
        with self.code.loop(self.variant.sampled) as variable, self.code.loop(2 * modes) as tile:
            latest = self.arrays["latest"] + (variable * (LANES * modes) + tile * 8)
            row = variable * self._size("trajectories") + block * LANES
            out = self.arrays["samples"].by(1) + (row * pitch + (sample & -LANES) * modes)
            for first, pair in enumerate(transpose([latest[index] for index in range(8)])):
                for half in (0, 8):
                    (out + pitch * (first + half)).by(8)[tile] = pair.shuffle(
                        pair, range(half, half + 8)
                    )

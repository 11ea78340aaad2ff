"""The integrator's equations for one mode, written for JAX and for NumPy.

Both read the table that the kernel reads, interpolate it in the same way, and keep what does not
depend on position out of the look-up. Everything is in single precision.
"""

import numpy as np


def _parts(table):
    """The table, and a function that takes a named coefficient from interpolated rows."""
    columns = table.columns
    constants = columns.constants().astype(np.float32)

    def coefficient(rows, name):
        example = columns.examples[name]
        first = columns.first[name]
        width = example.size * (2 if np.iscomplexobj(example) else 1)
        if name in columns.constant:
            return constants[None, first : first + width]
        return rows[:, first : first + width]

    return np.asarray(table.rows, dtype=np.float32), coefficient


def _relax(decay, real, imag):
    a, b = decay[:, ::2], decay[:, 1::2]
    return real + a * real - b * imag, imag + a * imag + b * real


def stepper(xp, table):
    """``step(state, gaussians)`` for the array library `xp`, and what makes its first arguments."""
    rows, coefficient = _parts(table)
    rows = xp.asarray(rows)
    half = np.float32(table.method.dt / 2)
    drift = np.float32(half / table.mass[0])
    origin, density = np.float32(table.lattice.origin[0]), np.float32(1 / table.lattice.spacing[0])
    memory, lines = table.friction_count, table.noise_count

    def step(state, gaussians):
        x, p, u_real, u_imag, w_real, w_imag = state
        x = x + drift * p
        place = (x - origin) * density
        floor = xp.clip(xp.floor(place), 0, len(rows) - 2)
        cell, share = floor.astype(xp.int32), (place - floor)[:, None]
        left = xp.take(rows, cell, axis=0, mode="clip")
        here = left + share * (xp.take(rows, cell + 1, axis=0, mode="clip") - left)
        bulge = share * (1 - share) * coefficient(here, "curvature")
        force = (coefficient(here, "force") + bulge)[:, 0]
        gain = coefficient(here, "noise_gain")
        if memory:
            before = w_real.sum(axis=1) - u_real.sum(axis=1)
            u_real, u_imag = _relax(coefficient(here, "friction_decay"), u_real, u_imag)
            w_real, w_imag = _relax(coefficient(here, "noise_decay"), w_real, w_imag)
            w_real, w_imag = w_real + gain * gaussians[0], w_imag + gain * gaussians[1]
            force = force + (before + w_real.sum(axis=1) - u_real.sum(axis=1)) / 2
        else:
            force = force + (gain * gaussians[0])[:, 0]
        impulse = half * force
        impulse = impulse + coefficient(here, "damping")[:, 0] * (p + impulse)
        if memory:
            drive, mean = coefficient(here, "friction_drive"), (p + impulse)[:, None]
            u_real, u_imag = u_real + drive[:, ::2] * mean, u_imag + drive[:, 1::2] * mean
        p = p + 2 * impulse
        return x + drift * p, p, u_real, u_imag, w_real, w_imag

    def start(trajectories):
        shapes = (), (), (memory,), (memory,), (lines,), (lines,)
        state = tuple(xp.zeros((trajectories, *shape), xp.float32) for shape in shapes)
        return state, ((2, trajectories, lines) if memory else (1, trajectories, 1))

    return step, start


def with_numpy(table, trajectories, steps):
    """A function that runs the steps, and returns the final positions and momenta."""
    step, start = stepper(np, table)

    def run():
        (state, shape), generator = start(trajectories), np.random.Generator(np.random.SFC64(1))
        for _ in range(steps):
            state = step(state, generator.standard_normal(shape, dtype=np.float32))
        return state[:2]

    return run


def with_jax(table, trajectories, steps, generator, batch):
    """As `with_numpy`, as one jitted scan. Gaussians are drawn for `batch` steps at a time."""
    import jax

    step, start = stepper(jax.numpy, table)
    state, shape = start(trajectories)

    def several(state, key):
        gaussians = jax.random.normal(key, (batch, *shape), jax.numpy.float32)
        return jax.lax.scan(lambda now, draws: (step(now, draws), None), state, gaussians)

    @jax.jit
    def scan(key):
        return jax.lax.scan(several, state, jax.random.split(key, steps // batch))[0][:2]

    return lambda: jax.block_until_ready(scan(jax.random.key(1, impl=generator)))

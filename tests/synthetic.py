"""Ensembles in the schema's form whose statistics are known exactly."""

import numpy as np
import xarray as xr
from scipy.signal import lfilter

from nmefld_xr.schema import Layout

OMEGA = 0.03


def amplitudes(rng, shape, relaxation, *, interval=100.0, level=2.0, start=None):
    """x + ip of a weakly damped oscillator, as a complex Ornstein-Uhlenbeck process along axis -1.

    ⟨x²⟩ = ⟨p²⟩ = N_vib relaxes from `start` to `level` in the time `relaxation`, and the stationary
    ⟨x(t) x(0)⟩ is level · e^{−t / 2 relaxation} cos Ωt.
    """
    step = np.exp(-(0.5 / relaxation + 1j * OMEGA) * interval)
    kicks = rng.standard_normal((*shape, 2)).view(complex)[..., 0]
    kicks[..., 0] *= np.sqrt(level if start is None else start)
    kicks[..., 1:] *= np.sqrt(level * (1 - abs(step) ** 2))
    return lfilter([1.0], [1.0, -step], kicks)


def ensemble_of(z, *, interval=100.0, grid=None, sweep=None, boundary="closed", **tables):
    """An ensemble from x + ip with the shape (*sweep, trajectory, t, mode).

    A table is a function of the mesh (..., mode). By default the potential is ½Ω x², the current
    ±x², and the population ½ + x/100, in terms of the first mode.
    """
    sweep = sweep or {}
    modes = ("x",) if z.shape[-1] == 1 else tuple("abcd"[: z.shape[-1]])
    grid = np.linspace(-20, 20, 41) if grid is None else grid
    layout = Layout(modes, {dim: len(values) for dim, values in sweep.items()}, (), "1")
    mesh = np.stack(np.meshgrid(*[grid] * len(modes), indexing="ij"), axis=-1)
    tables = {
        "potential": lambda x: 0.5 * OMEGA * (x**2).sum(axis=-1) - 7.0,
        "current": lambda x: x[..., :1] ** 2 * [1, -1],
        "population": lambda x: 0.5 + x[..., :1] / 100,
    } | tables
    t = interval * np.arange(z.shape[-2])
    shared = {name: table(mesh) for name, table in tables.items() if table is not None} | {
        "mode_mass": np.full(len(modes), 1 / OMEGA),
        "mode_frequency": np.full(len(modes), OMEGA),
        "equilibrium_position": np.zeros(len(modes)),
    }
    swept = {
        "position": z.real.astype("float32"),
        "momentum": z.imag.astype("float32"),
        "status": np.zeros(z.shape[:-2], dtype="int8"),
        "final_time": np.full(z.shape[:-2], t[-1]),
    }
    coords = {"t": layout.coordinate("t", t), "lead": ["L", "R"], "site": [0], **sweep}
    coords |= {mode: (mode, grid, {"boundary": boundary}) for mode in modes}
    coords |= {"mode": list(modes)} if len(modes) > 1 else {}
    variables = {name: layout.label(name, values, swept=False) for name, values in shared.items()}
    variables |= {name: layout.label(name, values) for name, values in swept.items()}
    return xr.Dataset(variables, coords, {"stage": "ensemble", "length_unit": "1"})


def oscillators(trajectories=300, samples=3000, relaxation=5e3, *, seed=0, modes=1, **options):
    """An ensemble of independent oscillators. `options` go to `amplitudes` or `ensemble_of`."""
    process = {key: options.pop(key) for key in ("level", "start") if key in options}
    process["interval"] = options.get("interval", 100.0)
    shape = (*map(len, options.get("sweep", {}).values()), modes, trajectories, samples)
    z = amplitudes(np.random.default_rng(seed), shape, relaxation, **process)
    return ensemble_of(np.moveaxis(z, -3, -1), **options)


def end(ensemble, trajectory, sample, status):
    """End a trajectory of an unswept ensemble just before `sample`, in place."""
    for name in ("position", "momentum"):
        ensemble[name][trajectory, sample:] = np.nan
    ensemble["status"][trajectory] = status
    ensemble["final_time"][trajectory] = ensemble.t.values[sample] - 1.0

"""Forces with spectra in closed form, in a harmonic well."""

import linear
import numpy as np

from nmefld_xr.schema import Layout

OMEGA = np.concatenate([np.arange(0, 0.6, 0.005), np.geomspace(0.6, 6, 30)])


def line(rate, omega=OMEGA):
    """∫₀^∞ Re e^{−rate t} e^{−iωt} dt."""
    return 0.5 / (rate + 1j * omega) + 0.5 / (np.conj(rate) + 1j * omega)


def forces(friction, noise, *, modes=1, omega=OMEGA, extent=6.0, points=13):
    """`friction` and `noise` map a position to γ̃ and D̃, of shape (omega[, mode, mode])."""
    stiffness = linear.OMEGA * np.eye(modes)
    dataset = linear.embedding({}, stiffness=stiffness, extent=extent, points=points)
    layout = Layout.of(dataset)
    dataset = dataset.assign_coords(omega=layout.coordinate("omega", omega))
    mesh = np.stack(np.meshgrid(*(dataset[m].values for m in layout.modes), indexing="ij"), -1)
    for name, function in (("friction_spectrum", friction), ("noise_spectrum", noise)):
        values = np.array([function(*position) for position in mesh.reshape(-1, modes)])
        values = values.reshape(*mesh.shape[:-1], len(omega), modes, modes)
        dataset[name] = layout.label(name, values.real)
        if np.iscomplexobj(values):
            dataset[f"{name}_imag"] = layout.label(f"{name}_imag", values.imag)
    return dataset.assign_attrs(stage="forces")


def whole(dataset, name):
    """A spectrum's real and imaginary parts as one array."""
    return (dataset[name] + 1j * dataset.get(f"{name}_imag", 0)).values


def error(fitted, exact):
    """The largest difference, relative to the peak."""
    return np.abs(np.asarray(fitted) - np.asarray(exact)).max() / np.abs(np.asarray(exact)).max()

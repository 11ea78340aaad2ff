"""Folders as the HEOM code of the method's authors writes them, filled with given forces."""

import numpy as np

MICROAMPERE = 243.4135  # in one e eV/ħ


def position_name(x):
    """x_-.2 and x_1.0, as bc spells them."""
    return f"x_{x + 0.0:.1f}".replace("_0.", "_.").replace("-0.", "-.")


def write_run(folder, x, friction, correlation, force, current, times=None):
    """One run. The kernels are functions of time, and `times` has each one's own steps."""
    folder.mkdir(parents=True)
    totals, fine = [], np.linspace(0, 30, 3001) ** 2
    for n, (name, kernel, sign) in enumerate(
        [("friction", friction, -1), ("corrfunc", correlation, 1)]
    ):
        totals.append(np.trapezoid(kernel(fine), fine))
        if times is not None:
            rows = zip(times[n].tolist(), (sign * kernel(times[n])).tolist(), strict=True)
            text = "".join(f"{t:15.5f} {value:15.10f}\n" for t, value in rows)
            (folder / f"{name}_integrand_heom.dat").write_text(text)
    current *= MICROAMPERE
    for name, heading, row in (
        ("friction", "Friction", f"{x:.12f}\t{totals[0]:.12f}"),
        ("corrfunc", "Corr. Func.", f"{x:.12f}\t{totals[1]:.12f}"),
        ("adiabatic_force", "Adiabatic Force", f"{x:f}\t{force:f}"),
        ("current_ad", "Current_0\tCurrent_1", f"{x:f}\t{current:f}\t{-current:f}"),
    ):
        (folder / f"{name}.dat").write_text(f"Coord. Val.\t{heading}\n{row}\n")


def adaptive_times(rng, end=300.0):
    """Two grids whose steps start short, as an adaptive integrator's do."""
    steps = rng.uniform(0.5, 1.5, (2, int(end))) * np.minimum(0.02 * 1.3 ** np.arange(int(end)), 1)
    return [np.r_[0, each.cumsum()].round(5) for each in steps]


def write_forces(folder, forces, end=300.0):
    """A dataset of `electronic_forces` on (phi, x), as the folders below a tier."""
    from scipy.interpolate import CubicSpline

    rng, t = np.random.default_rng(0), forces.t.values

    def function(table):
        spline = CubicSpline(t, table.values)
        return lambda s: np.where(s <= t[-1], spline(np.minimum(s, t[-1])), 0)

    for phi in forces.phi.values:
        for x in forces.x.values:
            point = forces.sel(phi=phi, x=x)
            write_run(
                folder / f"voltage_{phi:.2f}eV" / position_name(x),
                x,
                function(point.friction),
                function(point.correlation),
                point.adiabatic_force.item(),
                point.current.values[0],
                adaptive_times(rng, end),
            )

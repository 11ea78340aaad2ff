"""Rates over a high barrier on two cores, and a bead's step beside NumPy and i-PI on one."""

import contextlib
import io
import sys
import tempfile
import time
from pathlib import Path

import dask
import numpy as np
from _timing import TRAJECTORIES, fastest, one_core, show
from scipy.linalg import block_diag

import nmefld_xr as nx
from nmefld_xr.core import point_objects
from nmefld_xr.dynamics import checked_embedding
from nmefld_xr.dynamics._beads import Rings

sys.path.append(str(Path(__file__).parent.parent / "tests"))
import barriers

BEADS, DT, MASS, OMEGA, KT = 32, 1.0, 10.0, 0.1, 0.0125


def _rate(friction, beads, trajectories):
    """From the friction's spectrum to the rate, with the kernel already compiled."""

    def run(count):
        embedding = barriers.parabolic(friction, 1)
        return nx.reactive_flux(embedding, 0.0, beads=beads, trajectories=count).compute()

    with dask.config.set(scheduler="threads", num_workers=2):
        nx.reactive_flux(
            barriers.parabolic(1, 1), 0.0, beads=min(beads, 2), trajectories=99
        ).compute()
        start = time.perf_counter()
        result = run(trajectories)
        seconds = time.perf_counter() - start
    error, limit = float(result.rate_error / result.rate), 10 if beads == 1 else 120
    return (
        f"A rate over 30 k_BT with γ = {friction} mω_b and {beads} bead{'s' * (beads > 1)}",
        f"{seconds:.1f} s for {error:.1%}",
        f"{limit} s for 3%",
        seconds < limit and error < 0.03 and bool(result.reliable),
    )


def _well():
    """A harmonic well with exponential memory, and the polymer that `propagate` makes of it."""
    omega = np.r_[0, np.geomspace(1e-3, 10, 80)]
    forces = nx.read_forces(
        0.1 / (1 + (omega / 0.2) ** 2),
        omega=omega,
        x=np.linspace(-7, 7, 15),
        potential=nx.harmonic(OMEGA),
        mass=MASS,
        temperature=KT,
    )
    embedding, inputs = checked_embedding(nx.decompose(forces).compute())
    rings = Rings.of(BEADS, embedding, False)
    tables = point_objects(
        lambda point: rings.table(DT, False, ("closed",), point),
        embedding,
        inputs + rings.inputs,
        name="table",
    )
    return embedding, tables.compute().item().polymer


def _drifts(polymer):
    """For each normal mode, ẏ = −A y + b ξ with y = (p/√m, z), padded to one size."""
    s = polymer.table.bath.coupling.item() / np.sqrt(MASS)
    size = 1 + max(len(chain.weights) for (chain,) in polymer.chains)
    drifts, inlets = [], []
    for n in range(BEADS):
        (chain,) = polymer.chains[min(n, BEADS - n)]
        direct = s * chain.direct
        drift = np.block([[direct**2 / 2, s * chain.weights.T], [-s * chain.drive, -chain.drift]])
        drifts.append(block_diag(drift, np.eye(size - len(drift))))
        inlets.append(np.pad(np.r_[-direct, chain.inlet], (0, size - len(drift))))
    return np.array(drifts), np.array(inlets)


def _with_numpy(polymer, steps):
    """The same step in single precision, with every normal mode's update as one matrix product."""
    rng, n = np.random.default_rng(1), np.arange(BEADS)
    free = 2 * BEADS * KT * np.sin(np.pi * n / BEADS)
    springs = [polymer.table.strength(polymer.table.bath.springs(each)) for each in free]
    drifts, inlets = _drifts(polymer)
    size = inlets.shape[1]
    inverse, unit = np.linalg.inv(np.eye(size) + DT / 2 * drifts), np.eye(size + 3)
    # The rows are x√m, y, the force and the Gaussian.
    turn, kick, bath = np.tile(unit, (3, BEADS, 1, 1))
    turn[:, :2, :2] = [
        np.array([[1, DT / 2], [-(w**2) * DT / 2, 1]]) / np.hypot(1, w * DT / 2) for w in free
    ]
    kick[:, 1, 0], kick[:, 1, -2] = -DT / 2 * np.array(springs), DT / 2 / np.sqrt(MASS)
    bath[:, 1:-2, 1:-2] = 2 * inverse - np.eye(size)
    bath[:, 1:-2, -1:] = np.sqrt(KT * DT) * inverse @ inlets[..., None]
    step = (turn @ turn @ kick @ bath @ kick)[:, :-2].astype("f4")
    angle = 2 * np.pi * np.outer(n, n) / BEADS
    hartley, lattice = np.cos(angle) + np.sin(angle), polymer.table.lattice
    to_cells = (hartley / np.sqrt(MASS) / lattice.spacing).astype("f4")
    to_modes, origin = (hartley / BEADS).astype("f4"), np.float32(lattice.origin / lattice.spacing)
    force, curvature = polymer.table.rows[:, :2].T
    slope = np.diff(force, append=0).astype("f4") + curvature
    state, other = KT**0.5 * rng.standard_normal((2, BEADS, size + 3, TRAJECTORIES), "f4")
    state[:, 0] /= np.hypot(free, OMEGA)[:, None]
    noise, total = np.empty((BEADS, TRAJECTORIES), "f4"), []
    for count in range(steps):
        place = to_cells @ state[:, 0] - origin
        cell = np.floor(place)
        place -= cell
        cell = cell.astype(np.intp)
        on_beads = force.take(cell) + place * (slope.take(cell) - place * curvature.take(cell))
        state[:, -2], state[:, -1] = to_modes @ on_beads, rng.standard_normal(dtype="f4", out=noise)
        np.matmul(step, state, out=other[:, :-2])
        state, other = other, state
        if count % 30 == 0:
            total.append(OMEGA**2 / 2 * np.sum(state[:, 0] ** 2, axis=0))
    return np.mean(total, axis=0)


_INPUT = """\
<simulation verbosity='quiet' threading='false'>
  <output prefix='run'/><total_steps>1000000</total_steps>
  <ffdirect name='well'><pes>harmonic</pes><parameters>{{k1: {stiffness}}}</parameters></ffdirect>
  <system>
    <beads natoms='{atoms}' nbeads='{beads}'>
      <q shape='({beads}, {freedoms})'>{zeros}</q><p shape='({beads}, {freedoms})'>{zeros}</p>
      <m shape='({atoms})'>{masses}</m><names shape='({atoms})'>{names}</names>
    </beads>
    <cell shape='(3, 3)'>[1e3, 0, 0, 0, 1e3, 0, 0, 0, 1e3]</cell>
    <forces><force forcefield='well'/></forces>
    <ensemble><temperature>{kT}</temperature></ensemble>
    <normal_modes propagator='cayley'/>
    <motion mode='dynamics'><dynamics mode='nvt' splitting='baoab'>
      <timestep>{dt}</timestep>
      <thermostat mode='nm_gle'><A shape='{shape}'>{drifts}</A></thermostat>
    </dynamics></motion>
  </system>
</simulation>"""


def _ipi_step(polymer):
    """i-PI's step for as many oscillators, with the forces computed in its own process."""
    from ipi.scripting import InteractiveSimulation

    atoms, drifts = TRAJECTORIES // 3 + 1, _drifts(polymer)[0]
    # It needs a noise of full rank.
    drifts = drifts + 1e-6 * np.eye(drifts.shape[1])
    text = _INPUT.format(
        stiffness=MASS * OMEGA**2,
        atoms=atoms,
        beads=BEADS,
        freedoms=3 * atoms,
        zeros=[0] * (BEADS * 3 * atoms),
        masses=[MASS] * atoms,
        names=f"[{', '.join('H' * atoms)}]",
        kT=KT,
        dt=DT,
        shape=drifts.shape,
        drifts=drifts.ravel().tolist(),
    )
    with contextlib.redirect_stdout(io.StringIO()):
        return InteractiveSimulation(text).get_motion_step(), 3 * atoms


def _steps():
    embedding, polymer = _well()
    ours, theirs, peers = 60_000, 3000, 100
    lazy = nx.propagate(embedding, TRAJECTORIES, beads=BEADS, dt=DT, duration=ours * DT)
    found = {}
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        step, oscillators = _ipi_step(polymer)
        seconds = fastest(
            lambda: found.update(ours=lazy.compute().sampled_potential_energy.mean("t").values),
            lambda: found.update(numpy=_with_numpy(polymer, theirs)),
            lambda: [step(count) for count in range(peers)],
            repeats=1,
        )
    counts = ours * TRAJECTORIES, theirs * TRAJECTORIES, peers * oscillators
    cost, numpy, ipi = 1e9 * np.array(seconds) / counts / BEADS
    means = [each.mean() * 1e3 for each in found.values()]
    errors = [each.std() * 1e3 / np.sqrt(each.size) for each in found.values()]
    return [
        *(
            (
                f"A bead's step, against {name}",
                f"{other / cost:.1f}× ({cost:.1f} ns against {other:.0f} ns)",
                f"{least}×",
                other / cost >= least,
            )
            for name, other, least in (
                ("NumPy", numpy, 10),
                ("i-PI with a GLE thermostat", ipi, 100),
            )
        ),
        (
            "Their potential energy",
            f"{means[0]:.2f} ± {errors[0]:.2f} meV, NumPy {means[1]:.2f} ± {errors[1]:.2f} meV",
            "the same",
            abs(means[0] - means[1]) < 4 * np.hypot(*errors),
        ),
    ]


def measure():
    cases = ((1, 1000), (0.01, 5000), (10, 12_000))
    rows = [_rate(friction, beads, count) for beads in (1, BEADS) for friction, count in cases]
    one_core()
    return rows + _steps()


if __name__ == "__main__":
    show(measure())

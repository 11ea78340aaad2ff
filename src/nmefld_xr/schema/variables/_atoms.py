"""Variables of an ensemble of whole atoms, and of its results.

Such a dataset has no modes. Where another ensemble has ``mode``, it has ``atom`` and ``axis``.
"""

from nmefld_xr.schema.variables._variable import Variable, errors_of

STRUCTURE = {
    "atom": Variable("atom", "1", "index of the atom", "int64"),
    "axis": Variable("axis", "1", "Cartesian axis", "str"),
    "atomic_number": Variable("atom", "1", "atomic number", "int64"),
    "atom_mass": Variable("atom", "hbar**2/eV/L**2", "mass"),
    "molecule_index": Variable("atom", "1", "molecule of the atom, or −1 for the slab", "int64"),
    "cell_vectors": Variable("cell_vector axis", "L", "vectors of the cell"),
    "cell_periodic": Variable("cell_vector", "1", "whether the cell repeats", "bool"),
    "bond_lengths": Variable("bond_point", "L", "bond length"),
    "bond_potential": Variable("bond_point", "eV", "potential of the free diatomic"),
}

TRAJECTORIES = {
    "dissipated_energy": Variable("trajectory t", "eV", "energy given to the heat baths"),
    "conservation_error": Variable("trajectory", "eV", "energy that the time step has added"),
    "leaving_molecule": Variable("trajectory", "1", "molecule that left, or −1", "int64"),
    "able_to_leave": Variable("trajectory", "1", "whether it has the energy to leave", "bool"),
}

ESTIMATES = {
    "angular_density": Variable("bin", "1/steradian", "probability per solid angle"),
    "mean_polar_angle": Variable("", "degree", "mean polar angle"),
    "state_probability": Variable("vibrational_level rotational_level", "1", "probability"),
    "mean_rotational_level": Variable("", "1", "mean rotational level"),
}

OTHERS = {
    "scattering_angle": Variable("bin", "degree", "angle from the surface normal"),
    "final_polar_angle": Variable("trajectory", "degree", "final angle from the surface normal"),
    "final_azimuth": Variable("trajectory", "degree", "final azimuth, from the forward direction"),
    "rotational_level": Variable("rotational_level", "1", "rotational level", "int64"),
    "final_rotational_level": Variable("trajectory", "1", "final rotational level, not rounded"),
}

VARIABLES = STRUCTURE | TRAJECTORIES | ESTIMATES | errors_of(ESTIMATES) | OTHERS

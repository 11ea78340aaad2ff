"""Variables of an embedding: one friction scheme and one noise scheme, in any combination.

With the velocity v = p/m and unit white noises ξ (complex ones have two such parts):

============  ==================================================================================
friction      force on the nuclei
============  ==================================================================================
Markovian     −markovian_friction · v. It may also stand beside either scheme below.
poles         −Re Σ_k u_k, with u̇_k = −friction_rate_k u_k + friction_weight_k · v
state space   −memory_output · u, with u̇ = memory_drift · u + memory_input · v. It takes
              precedence over poles.
============  ==================================================================================

============  ==================================================================================
noise         force on the nuclei
============  ==================================================================================
white         markovian_noise^½ · ξ
ou            Re Σ_k w_k, with ẇ_k = −noise_rate_k w_k + (2 Re noise_rate_k noise_weight_k)^½ · ξ_k
              and complex ξ_k. Each weight is real and ≥ 0, or a Hermitian semidefinite matrix.
filter        Re Σ_k filter_weight_k · z_k, with ż_k = −filter_rate_k z_k + ξ and one real ξ a mode
============  ==================================================================================

A lazy dataset must know its shape before a tolerance has chosen a size. Unused poles and states
therefore stay in place, with zero weights and a stable rate, and the integrator skips them.
"""

from nmefld_xr.schema.variables._variable import Variable

FRICTION = {
    "markovian_friction": Variable("x mode mode_other", "hbar/L**2", "Markovian friction"),
    "friction_weight": Variable(
        "x pole mode mode_other", "eV/L**2", "friction weight a", "complex128"
    ),
    "friction_rate": Variable("x pole", "eV/hbar", "friction rate b", "complex128"),
    "memory_drift": Variable("x state state_other", "eV/hbar", "drift of the memory"),
    "memory_input": Variable("x state mode", "1/L", "drive of the memory per velocity"),
    "memory_output": Variable("x mode state", "eV/L", "friction force per unit of memory"),
}

NOISE = {
    "markovian_noise": Variable("x mode mode_other", "hbar*eV/L**2", "Markovian noise"),
    # Real for one mode.
    "noise_weight": Variable(
        "x noise_pole mode mode_other", "eV**2/L**2", "noise weight c", "complex128"
    ),
    "noise_rate": Variable("x noise_pole", "eV/hbar", "noise rate d", "complex128"),
    "filter_weight": Variable(
        "x noise_pole mode mode_other", "eV**1.5/hbar**0.5/L", "filter weight g", "complex128"
    ),
    "filter_rate": Variable("noise_pole", "eV/hbar", "filter rate d", "complex128"),
}

FIT = {
    "path_error": Variable("", "1", "relative error of the friction over a cycle"),
    "memory_decay_rate": Variable("x", "eV/hbar", "slowest decay rate of the memory"),
    "friction_error": Variable("x", "1", "error of the friction, relative to its peak"),
    "noise_error": Variable("x", "1", "error of the noise, relative to its peak"),
    "friction_vibration_error": Variable("x", "1", "relative error of the friction at Ω"),
    "noise_vibration_error": Variable("x", "1", "relative error of the noise at Ω"),
}

#: What the quantum theory of fourth order says of a path memory's steady state.
QUANTUM_HEAT = {
    "quantum_heat": Variable("", "eV", "excess of the classical over the quantum energy"),
    "quantum_heat_error": Variable("", "eV", "uncertainty of that excess"),
    "quantum_noise_factor": Variable("", "1", "factor on the noise that removes that excess"),
}

SYMMETRY = {
    # Optional. Without it, every state keeps its sign in the mirror image of a mirrored grid.
    "memory_parity": Variable("state mode", "1", "sign of a state when a mode is mirrored"),
}

VARIABLES = FRICTION | NOISE | FIT | QUANTUM_HEAT | SYMMETRY

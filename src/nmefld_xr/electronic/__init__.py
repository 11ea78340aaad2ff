"""Green's functions, HEOM, and the forces dataset built from them."""

"""Random streams, initial states, the integrator and `propagate`."""

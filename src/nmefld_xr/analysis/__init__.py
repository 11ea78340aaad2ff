"""Steady states, transients, correlations and the energy balance."""

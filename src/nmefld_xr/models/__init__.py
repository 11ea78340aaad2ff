"""Hamiltonians, leads, potentials and the ready-made models."""

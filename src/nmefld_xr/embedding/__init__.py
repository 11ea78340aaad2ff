"""Friction poles, noise, the Markovian limit and path memory."""

"""Stability of the disease-free state, from the linearised mean field."""

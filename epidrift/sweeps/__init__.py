"""Sweeps: a grid of scenarios, back ends and seeds, solved into one tidy table."""

from epidrift.sweeps.sweeping import sweep

__all__ = ["sweep"]

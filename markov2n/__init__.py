"""The exact chain."""

"""The exact chain: its states, how they move, and extinction.

This package is internal. Use it through `epidrift`.
"""

__all__: list[str] = []

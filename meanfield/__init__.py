"""The n-intertwined mean field, its pair closure, its steady states and its stability.

This package is internal. Use it through `epidrift`.
"""

__all__: list[str] = []

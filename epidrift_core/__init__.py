"""What the back ends share: scenarios, the timeline that they become, and results.

This package is internal. Its public names are re-exported by `epidrift`.
"""

__all__: list[str] = []

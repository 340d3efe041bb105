"""Epidemics on networks that change as people move: agents, exact chain and mean field.

Each public name loads on first use, so that the command line starts at once. `__init__.pyi`
lists them, for that and for type checkers.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
__version__ = "0.1.0"

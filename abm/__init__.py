"""Stochastic agents: a Mesa model, and ensembles that run the same compiled kernels.

Mesa loads on first use of a name below, so that ensembles do not wait for it.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

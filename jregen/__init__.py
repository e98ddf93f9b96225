"""Regenerative simulation of Markov chains in JAX.

Names load on first use, from the list in `__init__.pyi`, so the command starts without JAX.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

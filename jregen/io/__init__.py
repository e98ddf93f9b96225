"""Draws and matrices from files, read as `jregen analyze` and `jregen chain` read them.

`jregen.summary` reads frames and xarray by the same rules. Reading a file does not import JAX.
"""

from jregen.io._draws import Chains, read_draws
from jregen.io._matrix import Matrix, read_matrix

__all__ = ["Chains", "Matrix", "read_draws", "read_matrix"]

"""Henderson and Glynn (1997) in code: small splitting constants, and the report's algorithms."""

from jregen.theory._algorithms import algorithm_1, algorithm_2, algorithm_3, recursive_update
from jregen.theory._limit_law import sample_limit
from jregen.theory._moments import Moments, limit_moments, moments

__all__ = [
    "Moments",
    "algorithm_1",
    "algorithm_2",
    "algorithm_3",
    "limit_moments",
    "moments",
    "recursive_update",
    "sample_limit",
]

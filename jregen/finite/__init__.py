"""Exact answers for chains with finitely many states, and models that simulate them."""

from jregen.finite._chain import FiniteChain
from jregen.finite._continuous import ContinuousChain, SemiMarkovChain
from jregen.finite._holding import Holding
from jregen.finite._matrices import MAX_STATES
from jregen.finite._minorization import Minorization, Ranked

__all__ = [
    "MAX_STATES",
    "ContinuousChain",
    "FiniteChain",
    "Holding",
    "Minorization",
    "Ranked",
    "SemiMarkovChain",
]

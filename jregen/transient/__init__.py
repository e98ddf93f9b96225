"""Expectations at and up to a finite horizon, from independent replications.

X_0 is the state that a chain starts in, and X_n is the state n moves later.
"""

from jregen.transient._estimators import coupling, cumulative_cost, plain
from jregen.transient._result import HorizonEstimate

__all__ = ["HorizonEstimate", "coupling", "cumulative_cost", "plain"]

"""The M/M/1 queue as a finite chain, for exact answers at a finite horizon."""

import numpy as np

import jregen


def customers_found(load: float, size: int) -> jregen.FiniteChain:
    """How many customers each arrival finds, with room for `size` − 1 in all.

    Services are exponential with mean 1, so the mean of this number is also the mean wait.
    """
    before, after = np.indices((size, size))
    served = np.minimum(before + 1, size - 1) - after
    service_first = 1 / (1 + load)
    stops = np.where(after > 0, 1 - service_first, 1)
    return jregen.FiniteChain(np.where(served >= 0, service_first ** abs(served) * stops, 0))

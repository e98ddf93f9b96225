"""ArviZ, as the benchmarks call it."""

import warnings

import numpy as np
from jaxtyping import Float

with warnings.catch_warnings(action="ignore", category=FutureWarning):  # about its next version
    import arviz


def arviz_mcse(values: Float[np.ndarray, " n"]) -> float:
    """Its standard error of the mean of one chain, with its default settings."""
    return float(np.squeeze(arviz.mcse(values[None], method="mean")))

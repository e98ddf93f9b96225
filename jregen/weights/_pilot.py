"""From the states of a pilot run, or of stored paths, to tested factors and the moves' weights."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jregen._validation import require, truth_value, whole_number
from jregen._warnings import warn
from jregen._xla import jit_reproducible, under_transformation
from jregen.checkpoint._digests import hash_arrays
from jregen.weights._density import Density, States, take
from jregen.weights._factors import Anchors, Cells, Factors
from jregen.weights._fitting import fit_table
from jregen.weights._guards import find_guards

TABLE_STATES = 1024  # on each side
MOST_CELLS = 256
_NUMBERS_AT_ONCE = 2**18  # of the states that one call of the density is mapped over


def fit_factors(density: Density, states: States, cells: int) -> Factors:
    """The x come from the first halves of the chains, and the y from the second."""
    chains, n = jax.tree.leaves(states)[0].shape[:2]
    half = n // 2
    chain, time = np.divmod(np.arange(TABLE_STATES) * (chains * half) // TABLE_STATES, half)
    xs, ys = take(states, (chain, time)), take(states, (chain, n - half + time))
    table = np.asarray(_table(density, xs, ys))
    fit = jax.device_get(fit_table(table, cells))
    guards = find_guards(table, fit)
    log_s = np.take_along_axis(fit.log_s, fit.x_anchors, 1)
    return Factors(
        density,
        Cells(take(xs, fit.references), fit.centres, fit.members.any(1)),
        old=Anchors(take(xs, np.hstack([fit.x_anchors, guards.x])), log_s),
        new=Anchors(take(ys, np.hstack([fit.y_anchors, guards.y])), fit.log_nu[fit.y_anchors]),
    )


@jit_reproducible
def _table(density: Density, xs: States, ys: States) -> Float[Array, "y x"]:
    return lax.map(lambda y: density.from_each(xs, y), ys, batch_size=32)

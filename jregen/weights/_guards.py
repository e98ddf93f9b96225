"""Guards: the states that make s(x) ν(y) vanish for moves x → y that cannot happen.

A factor is 0 if p is 0 between its state and any anchor or guard on the other side. So an x that
serves as a guard rules out every y that it cannot reach, and a y every x that cannot reach it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jregen._xla import jit_reproducible
from jregen.weights._fitting import Table, TableFit

_GUARD_COUNTS = (4, 8, 16, 32)  # Few counts, so that few kernels serve all fits.
MOST_LEAK = 1e-4


class Guards(NamedTuple):
    x: Int[Array, "cell guard"]
    y: Int[Array, "cell guard"]
    leak: Float[Array, "cell guard"]  # the share of s ν left on impossible moves, after each guard


def find_guards(table: Float[np.ndarray, "y x"], fit: TableFit) -> Guards:
    """As few as leave no leak."""
    if np.isfinite(table).all():
        none = fit.x_anchors[:, :0]
        return Guards(none, none, np.zeros(none.shape))
    guards = jax.device_get(_guards(table, fit))
    enough = (count for count in _GUARD_COUNTS if guards.leak[:, count - 1].max() <= MOST_LEAK)
    count = next(enough, _GUARD_COUNTS[-1])
    return Guards(*(part[:, :count] for part in guards))


@jit_reproducible
def _guards(table: Table, fit: TableFit) -> Guards:
    impossible = jnp.isinf(table)
    as_numbers = impossible.astype(table.dtype)

    def of_cell(x_law, y_law, x_anchors, y_anchors):
        def add_pair(laws, _):
            x_law, y_law = laws
            conflicts = (x_law > 0) * (y_law @ as_numbers)
            x = jnp.where(conflicts.any(), conflicts.argmax(), x_anchors[0])
            y_law = y_law * ~impossible[:, x]
            conflicts = (y_law > 0) * (as_numbers @ x_law)
            y = jnp.where(conflicts.any(), conflicts.argmax(), y_anchors[0])
            x_law = x_law * ~impossible[y]
            whole = x_law.sum() * y_law.sum()
            leak = jnp.where(whole > 0, y_law @ as_numbers @ x_law / whole, 0)
            return (x_law, y_law), Guards(x, y, leak)

        laws = x_law * ~impossible[y_anchors].any(0), y_law * ~impossible[:, x_anchors].any(1)
        return lax.scan(add_pair, laws, length=_GUARD_COUNTS[-1])[1]

    return jax.vmap(of_cell)(fit.x_law, fit.y_law, fit.x_anchors, fit.y_anchors)

"""Making s(x) ν(y) vanish for the moves x → y that cannot happen.

Where both factors are positive, every x must reach every y.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jregen._xla import jit_reproducible
from jregen.weights._partition import Members
from jregen.weights._table import Chosen, Pairs

GUARDS = 4


@jit_reproducible
def reached_together(log_p: Pairs, members: Members) -> Members:
    """The y of each cell to fit on: as many as can be, times the number of x that reach them all.

    If no x reaches the whole of a cell, a fit on all of it would find nothing to keep.
    """
    possible = jnp.isfinite(log_p)
    links, size = possible.astype(log_p.dtype), len(log_p)

    def of_cell(inside: Bool[Array, " y"]) -> Bool[Array, " y"]:
        best_x = (inside.astype(links.dtype) @ links).argmax()
        candidates = inside & possible[:, best_x]
        # The candidates that share the most x with the others rank first.
        shared = links @ (candidates.astype(links.dtype) @ links)
        ranks = jnp.argsort(jnp.argsort(jnp.where(candidates, -shared, 1)))
        first_missed = jnp.where(possible & candidates[:, None], size, ranks[:, None]).min(0)
        kept = jnp.arange(1, size + 1)
        pairs = kept * (first_missed >= kept[:, None]).sum(1)
        return candidates & (ranks < kept[pairs.argmax()])

    return lax.map(of_cell, members)


@jit_reproducible
def with_guards(
    log_p: Pairs,
    x_law: Float[Array, "cell x"],
    y_law: Float[Array, "cell y"],
    xs: Chosen,
    ys: Chosen,
) -> tuple[Chosen, Chosen]:
    """The anchors, and then in turn the x and the y that rule out the most impossible moves.

    A chosen x makes ν vanish at each y that it cannot reach, and a chosen y does the same to s.
    """
    impossible = jnp.isinf(log_p).astype(log_p.dtype)

    def worst(law: Array, conflicts: Array, otherwise: Int[Array, ""]) -> Int[Array, ""]:
        conflicts = jnp.where(law > 0, conflicts, 0)
        return jnp.where(conflicts.any(), conflicts.argmax(), otherwise)

    def of_cell(x_law: Array, y_law: Array, xs: Array, ys: Array) -> tuple[Array, Array]:
        def add_two(laws: tuple[Array, Array], _: None) -> tuple[tuple, tuple]:
            x_law, y_law = laws
            x = worst(x_law, y_law @ impossible, xs[0])
            y_law *= 1 - impossible[:, x]
            y = worst(y_law, impossible @ x_law, ys[0])
            x_law *= 1 - impossible[y]
            return (x_law, y_law), (x, y)

        laws = x_law * (1 - impossible[ys].max(0)), y_law * (1 - impossible[:, xs].max(1))
        _, (x_guards, y_guards) = lax.scan(add_two, laws, length=GUARDS)
        return jnp.append(xs, x_guards), jnp.append(ys, y_guards)

    return jax.vmap(of_cell)(x_law, y_law, xs, ys)

"""The covariance between cycles that different atoms open."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jregen.results.record import Links

# A batched LAPACK call waits for spare threads, and hangs when every core is running a device.
_solve = jax.custom_batching.sequential_vmap(jnp.linalg.solve)


def cross_terms(links: Links, full: bool) -> tuple[Float[Array, "... column"], Bool[Array, ""]]:
    """2 U·c for centred `links`, and whether some atoms never lead to the others.

    c solves (diag(N 1) − N) c = Y up to a constant. Pinning the busiest atom at 0 removes that
    freedom, and drops the one equation whose right side is mostly rounding error.
    """
    atoms = links.transitions.shape[0]
    identity = jnp.eye(atoms, dtype=links.transitions.dtype)
    moves = links.transitions[..., 0] * (1 - identity)
    occupancy = links.opened.d[:, 0, 0]
    busiest = jnp.arange(atoms) == jnp.argmax(occupancy)
    connected = _leading_to(busiest, moves > 0)
    free = (connected & ~busiest)[:, None]
    outflow = jnp.where(free, moves.sum(1, keepdims=True), 1)
    future = _solve(
        identity - jnp.where(free, moves / outflow, 0),
        jnp.where(free, links.opened.x[..., 0] / outflow, 0),
    )
    past = links.closed.x[..., 0]
    apart = jnp.any(~connected & (occupancy > jnp.finfo(occupancy.dtype).eps * occupancy.sum()))
    if not full:
        return 2 * (past * future).sum(0), apart
    matrix = jnp.matmul(past.T, future, precision="highest")
    return matrix + matrix.T, apart


def _leading_to(target: Bool[Array, " atom"], edges: Bool[Array, "atom atom"]) -> Array:
    def widen(sets: tuple[Array, Array]) -> tuple[Array, Array]:
        return sets[1], sets[1] | (edges & sets[1]).any(1)

    start = (jnp.zeros_like(target), target)
    return jax.lax.while_loop(lambda sets: (sets[0] != sets[1]).any(), widen, start)[1]

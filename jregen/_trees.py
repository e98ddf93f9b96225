"""Array operations on whole pytrees."""

import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike, Bool, PyTree


def choose(condition: Bool[ArrayLike, "..."], yes: PyTree, no: PyTree) -> PyTree:
    """`jnp.where` on pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), yes, no)

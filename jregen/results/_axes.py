"""The leading axes of a result or a path: its chains, and whatever `vmap` has run over."""

from typing import Any, TypeVar

import jax
import numpy as np

from jregen._meshes import in_callers_mesh
from jregen._validation import is_traced, require
from jregen._xla import namespace

Tree = TypeVar("Tree")


@in_callers_mesh
def indexed(tree: Tree, index: Any, leading: tuple[int, ...]) -> Tree:
    """NumPy's indexing on the leading axes of every array, which all have that shape."""
    index = index if isinstance(index, tuple) else (index,)
    if is_traced(index):
        tree = jax.tree.map(jax.numpy.asarray, tree)
    else:
        try:  # JAX would give the last entry for one that is out of range.
            np.broadcast_to(0, leading)[index]
        except IndexError as error:
            raise IndexError(f"The leading axes have the shape {leading}: {error}.") from None

    def one(array: Any) -> Any:
        own_axes = (slice(None),) * (array.ndim - len(leading))
        return array[*index, *own_axes]

    return jax.tree.map(one, tree)


def chains_first(tree: Tree, axis: int, rank: int) -> Tree:
    """With one of its `rank` leading axes moved to the front, to be pooled."""
    require(
        rank > 0,
        "This is one result, with no axis of chains to pool. Simulate with chains=8, say.",
    )
    require(
        isinstance(axis, int | np.integer) and -rank <= axis < rank,
        f"axis must be one of the result's leading axes, from 0 to {rank - 1}, but is {axis!r}.",
    )
    leading = jax.tree.leaves(tree)[0].shape[:rank]
    require(0 not in leading, f"There are no chains to pool: the leading axes are {leading}.")
    if (place := axis % rank) == 0:
        return tree
    xp = namespace(tree)
    return jax.tree.map(lambda array: xp.moveaxis(xp.asarray(array), place, 0), tree)

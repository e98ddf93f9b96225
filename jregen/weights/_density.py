"""The user's transition density."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PyTree

from jregen._chain import takes
from jregen._validation import explaining_tracer_errors, require, require_function
from jregen.weights._states import States

NAN_DENSITY = (
    "log_density is NaN between some states of the chain. It may take the logarithm or the root of "
    "a negative number, as it can if its arguments (old, new) are swapped. It is also called on "
    "moves that cannot happen, and must then be -inf, as in jnp.where(possible, ..., -jnp.inf)."
)


class Density(eqx.Module):
    """log p(x, y) as one float, or an error that says why it is not."""

    function: Callable[[Any, Any], Float[ArrayLike, ""]]
    digest: str = eqx.field(static=True, default="")  # so that a changed global gets new kernels

    def __check_init__(self) -> None:
        require_function(log_density=self.function)
        require(
            takes(self.function, 2),
            "log_density must take two arguments, as log_density(old, new). Bind any others with "
            "functools.partial.",
        )

    def __call__(self, x: PyTree, y: PyTree) -> Float[Array, ""]:
        with explaining_tracer_errors():
            found = self.function(x, y)
        if not eqx.is_array_like(found) or jnp.iscomplexobj(found):
            raise ValueError(f"log_density must return one real number, but gave {found!r}.")
        log_p = jnp.asarray(found)
        require(
            log_p.shape == (),
            f"log_density must return one number for a move, but gave the shape {log_p.shape}. "
            "Sum the terms of all the coordinates, with jnp.sum. If the axis is one of stored "
            "chains, pass those as a list.",
        )
        require(
            log_p.dtype != bool,
            "log_density gave True or False, where a logarithm is needed. For a uniform law, "
            "return jnp.where(is_possible, 0.0, -jnp.inf).",
        )
        return log_p.astype(float)

    def from_each(self, xs: States, y: PyTree) -> Float[Array, " x"]:
        return jax.vmap(self, (0, None))(xs, y)

    def to_each(self, x: PyTree, ys: States) -> Float[Array, " y"]:
        return jax.vmap(self, (None, 0))(x, ys)

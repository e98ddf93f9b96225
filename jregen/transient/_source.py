"""The user's model, as the finite-horizon estimators see it."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jregen._chain import AbstractChain, Move, take_step
from jregen._validation import parameter, require
from jregen.drivers._stepping import check_model


class ObservedModel(eqx.Module):
    """A model with its start and its observable."""

    model: AbstractChain
    start: Any  # a state, a function of a key, or None for the model's own
    observe: Callable[[Any], PyTree] | None
    count_jumps: bool = eqx.field(static=True)

    def __check_init__(self) -> None:
        check_model(self.model)
        require(
            self.observe is None or callable(self.observe),
            f"observe must be a function, not {self.observe!r}.",
        )

    def first(self, key: PRNGKeyArray) -> PyTree:
        """X_0."""
        if self.start is None:
            return self.model.init(key)
        return self.checked("start", self.start(key) if callable(self.start) else self.start)

    def checked(self, name: str, state: PyTree) -> PyTree:
        """`state`, if it could be one of the model's."""
        shapes = [jax.tree.map(_outline, x) for x in (self._template(), state)]
        require(
            jax.tree.flatten(shapes[0]) == jax.tree.flatten(shapes[1]),
            f"{name} must give a state of the model, shaped {shapes[0]}, but gave {shapes[1]}.",
        )
        return state

    def move(self, state: PyTree, noise: PyTree) -> tuple[PyTree, Move]:
        """One step."""
        state, move = take_step(self.model, state, noise)
        require(
            move.duration is None or self.count_jumps,
            "This model runs in continuous time, but a horizon counts steps, not time. To study "
            "its chain of jumps pass count_jumps=True; a mean is then per jump, not over time.",
        )
        return state, move._replace(weight=jnp.asarray(move.weight, float))

    def value(self, state: PyTree) -> Float[Array, "*column"]:
        """f at a state: a scalar, or a flat vector."""
        observe = self.model.observe if self.observe is None else self.observe
        observed = observe(self.model.position(state))
        leaves = [jnp.asarray(leaf) for leaf in jax.tree.leaves(observed)]
        if not sum(leaf.size for leaf in leaves) or any(map(jnp.iscomplexobj, leaves)):
            raise ValueError(f"The observable must give real numbers, but gave {observed}.")
        if len(leaves) == 1 and leaves[0].ndim == 0:
            return leaves[0].astype(float)
        return jnp.concatenate([leaf.astype(float).ravel() for leaf in leaves])

    def shape(self) -> tuple[int, ...]:
        """The shape of a value."""
        return jax.eval_shape(lambda state: self.value(state), self._template()).shape

    def known_mean(self, mean: Any) -> Float[Array, "*column"]:
        """The stationary mean, checked against the observable."""
        centre, shape = parameter("mean", mean), self.shape()
        require(
            centre.shape == shape,
            f"mean must have the shape of a value, {shape}, but has shape {centre.shape}.",
        )
        require(abs(centre) < float("inf"), f"mean must be finite, but is {mean}.")
        return centre

    def _template(self) -> PyTree:
        return jax.eval_shape(lambda: self.model.init(jax.random.key(0)))


def _outline(leaf: Any) -> str:
    return str(getattr(leaf, "shape", ()))

"""What the samplers share: the target's log density, the start and the Metropolis split."""

import inspect
import sys
import traceback
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from jregen._chain import AbstractChain
from jregen._loops import while_loop
from jregen._validation import explaining_tracer_errors, is_traced, require
from jregen.mcmc._positions import PositionLayout

LogDensity = Callable[[Any], Float[ArrayLike, ""]]

_START_ATTEMPTS = 100


class AbstractSampler(AbstractChain):
    """A chain whose position is the user's pytree. By default all of it is observed."""

    predicted_rate: eqx.AbstractVar[Float[Array, ""] | None]
    # Static, because a new leaf would change the fingerprints of stored checkpoints.
    _pilot_warned: bool = eqx.field(static=True, default=False, kw_only=True, repr=False)

    def unflatten(self, columns: Float[ArrayLike, "..."]) -> PyTree:
        """Turn `path.values` back into positions, if the position itself was observed.

        Leading axes are kept. Do not use it on a run with `observe=`, whose columns would get the
        wrong names. Index that result by name instead, as in `result["mu"]`.
        """
        position = jax.eval_shape(lambda: self.position(self.init(jax.random.key(0))))
        layout = PositionLayout(position)
        require(
            PositionLayout(jax.eval_shape(lambda own: self.observe(own), position)) == layout,
            "This sampler observes something other than its position, so unflatten would put "
            'numbers under the wrong names. Index the result by name, as in result["mu"].',
        )
        array = columns if is_traced(columns) else np.asarray(columns)
        if layout.shapes == ((),):
            array = array[..., None]  # type: ignore[index]
        require(
            np.shape(array)[-1:] == (layout.size,),
            f"A position has {layout.size} numbers, but these have shape {np.shape(array)}. "
            'For another observable, index the result by name, as in result["mu"].',
        )
        return layout.unflatten(array)


class State(NamedTuple):
    """A position, with the logarithm of the function r in its Metropolis ratio."""

    position: PyTree
    log_ratio: Float[Array, ""]


def evaluate(log_density: LogDensity, position: PyTree) -> Float[Array, ""]:
    """The log density, with −inf for any result that is not finite, so that it is rejected."""
    try:
        with explaining_tracer_errors():
            returned = log_density(position)
        require(returned is not None, "A log density must return a number, but returned None.")
    except Exception as error:
        if _is_numpyro_model(log_density, error):
            raise ValueError(
                "This looks like a NumPyro model, not a log density. "
                "Use jregen.mcmc.from_numpyro(model, *args, key=key, **kwargs)."
            ) from error
        raise
    value = jnp.asarray(returned, float)
    require(
        value.shape == (),
        f"A log density must give one number, but gave shape {value.shape}. Sum over coordinates.",
    )
    return jnp.where(jnp.isfinite(value), value, -jnp.inf)


def _is_numpyro_model(function: Any, error: Exception) -> bool:
    """Whether a function that failed as a log density calls `numpyro.sample`."""
    numpyro = sys.modules.get("numpyro")
    if numpyro is None:
        return False
    running = {frame.f_code for frame, _ in traceback.walk_tb(error.__traceback__)}
    if numpyro.sample.__code__ in running:
        # Under a handler, as in a potential energy, the fault is the model's own.
        return numpyro.handlers.trace.get_trace.__code__ not in running
    if not inspect.isfunction(function) or "sample" not in function.__code__.co_names:
        return False
    named = [function.__globals__.get(name) for name in function.__code__.co_names]
    return any(thing is numpyro or thing is numpyro.sample for thing in named)


def epsilon(log_density: LogDensity, position: PyTree) -> float:
    """The relative spacing of the log density's values, which may be float32 under float64."""
    given = jax.eval_shape(lambda own: 1.0 * log_density(own), position).dtype
    return float(jnp.finfo(given).eps)


def rounding(log_density: LogDensity, position: PyTree, value: Array) -> Float[Array, ""]:
    """The spacing of numbers near `value` of the log density; 0 outside the support."""
    return jnp.where(jnp.isfinite(value), epsilon(log_density, position) * abs(value), 0)


def log_split(old: Array, new: Array, level: Array) -> Float[Array, ""]:
    """The log of min(1, c/r(x)) min(1, r(y)/c) / min(1, r(y)/r(x)), from the logs of r and c.

    Only one of the three factors survives in each ordering, and this form cannot round above 0.
    """
    return jnp.minimum(0, jnp.minimum(level - jnp.minimum(old, new), jnp.maximum(old, new) - level))


def weight_of(state: State, accepted: Array, log_weight: Array) -> Float[Array, ""]:
    """0 for a rejection. A chain that never entered the support is a fault, not a constant."""
    weight = jnp.where(accepted, jnp.exp(log_weight), 0)
    return jnp.where(state.log_ratio > -jnp.inf, weight, jnp.nan)


def read_start(start: Any) -> Any:
    """A function of a key as it is, or a position with array leaves, which compile once."""
    if callable(start):
        return start
    arrays = jax.tree.map(lambda leaf: leaf if is_traced(leaf) else np.asarray(leaf), start)
    leaves = jax.tree.leaves(arrays)
    require(
        len(leaves) > 0 and all(leaf.dtype.kind in "biuf" for leaf in leaves),
        f"start must be a position, or a function from a key to one, but is {start!r}.",
    )
    return arrays


def first_state(start: Any, key: PRNGKeyArray, at: Callable[[PyTree], State]) -> State:
    """The state at the start. A random start is drawn again while it is outside the support."""
    if not callable(start):
        return at(jax.tree.map(jnp.asarray, start))

    def attempt(index: Any) -> State:
        return at(jax.tree.map(jnp.asarray, start(jax.random.fold_in(key, index))))

    def outside(carry: tuple[Array, State]) -> Array:
        return (carry[0] < _START_ATTEMPTS) & ~(carry[1].log_ratio > -jnp.inf)

    nowhere = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(attempt, 0))
    carry = (jnp.uint32(0), nowhere._replace(log_ratio=nowhere.log_ratio - jnp.inf))
    return while_loop(outside, lambda carry: (carry[0] + 1, attempt(carry[0])), carry)[1]


def require_inside(state: State) -> None:
    """Refuse a start at which the chain has no density."""
    require(
        state.log_ratio > -jnp.inf,
        "The log density is infinite or NaN at the start. Start inside the support.",
    )

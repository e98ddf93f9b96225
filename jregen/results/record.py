"""The sums that a finished run leaves behind: all that estimates and pooling need."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, UInt32

from jregen._checks import is_traced
from jregen.results.forms import Form, Frame, Sum, Timed


class Count(NamedTuple):
    """A count that stays exact past 2^31 without 64-bit types. Both parts simply add."""

    low: UInt32[Array, "*shape"]  # modulo 2^32
    rough: Float[Array, "*shape"]

    def exact(self) -> Any:
        """The count as int64; only traced code without 64-bit types gets the rounded float."""
        traced = is_traced(self)
        if traced and jax.dtypes.canonicalize_dtype(np.int64) != np.int64:
            return self.rough
        xp = jnp if traced else np
        low = xp.asarray(self.low).astype(np.int64)
        wraps = xp.round((xp.asarray(self.rough).astype(np.float64) - low) / 2**32)
        return low + wraps.astype(np.int64) * 2**32


class Links(NamedTuple):
    """How the cycles of several atoms follow one another."""

    transitions: Float[Array, "opened closed lane"]
    opened: Sum  # by atom, the total of the cycles that it opened
    closed: Sum  # by atom, the total of the cycles that it closed


class Sums(NamedTuple):
    """The part of a record that pooling adds up."""

    moments: Form  # Σ z z / d: the mean and the variance of one draw
    cross: Form  # Σ K z z: the estimator's quadratic form
    squares: Timed  # Σ K² d d: the degrees of freedom
    between: Form  # over chains, the square of each chain's total
    links: Links | None
    regenerations: Float[Array, "1 lane"]
    draws: Count
    chains: Float[Array, "1 lane"]
    cold_chains: Float[Array, "1 lane"]  # those that may carry a start-up bias


class Extremes(NamedTuple):
    """The part of a record that pooling takes the minimum of."""

    burn_in: Float[Array, "1 lane"]  # of a cold chain
    change_rate: Float[Array, "column lane"]  # of a chain that moves
    minus_frozen_draws: Float[Array, "column lane"]  # of a chain that does not


class Record(eqx.Module):
    """One chain or one pool, as a single lane."""

    frame: Frame
    sums: Sums
    extremes: Extremes
    flags: Int[Array, "column lane"]
    scalar: bool = eqx.field(static=True)
    signed: bool = eqx.field(static=True)  # whether the estimator can be negative

"""A birth-death chain on finitely many states."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from jregen._chain import AbstractChain, Move, Traits
from jregen._validation import is_traced, parameter, require, whole_number
from jregen.finite import FiniteChain
from jregen.finite._matrices import check_size
from jregen.random import Noise

_ROUNDING = 1e-6


class BirthDeath(AbstractChain):
    """From state x, move up with chance `up[x]`, down with chance `down[x]`, or else stay.

    It observes the state, and every state is an atom of weight 1. If it never stays, no
    minorization regenerates more often than the chain returns to its likeliest state (Andradóttir,
    Calvin and Glynn 1995, Example 1).

    Args:
        up: One chance for each state, the last being 0; or one number for all but the last.
        down: One chance for each state, the first being 0; or one number for all but the first.
        size: The number of states, 0 to `size - 1`. Needed only if both chances are numbers.
        start: The state before the first move.
    """

    up: Float[Array, " n"]
    down: Float[Array, " n"]
    start: Int[np.ndarray, ""]

    def __init__(
        self,
        up: Float[ArrayLike, "..."],
        down: Float[ArrayLike, "..."],
        size: int | None = None,
        start: int = 0,
    ) -> None:
        births, deaths = parameter("up", up), parameter("down", down)
        shapes = {births.shape, deaths.shape} - {()}
        if size is not None:
            shapes.add((whole_number("size", size, least=1),))
        if len(shapes) != 1 or len(min(shapes)) != 1:
            raise ValueError(
                "up and down must each be a number or have one chance for each state, and two "
                f"numbers need size. Their shapes are {births.shape} and {deaths.shape}, "
                f"and size is {size}."
            )
        states = np.arange(min(shapes)[0])
        if whole_number("start", start) >= len(states):
            raise ValueError(f"start must be under {len(states)}, but is {start}.")
        self.up = births if births.ndim else births * (states < states[-1])
        self.down = deaths if deaths.ndim else deaths * (states > 0)
        self.start = np.asarray(start, dtype=np.int32)
        if not is_traced(self):
            require(
                self.valid(),
                "up and down must be chances with a sum of at most 1, and none may lead past the "
                f"ends; this fails in state {np.argmin(self._valid_states())}.",
            )

    @property
    def chain(self) -> FiniteChain:
        """The same chain as a matrix, for exact answers and other minorizations."""
        check_size(len(self.up))
        up, down = np.asarray(self.up, np.float64), np.asarray(self.down, np.float64)
        matrix = np.diag(_stay(up, down)) + np.diag(up[:-1], 1) + np.diag(down[1:], -1)
        return FiniteChain(matrix / matrix.sum(axis=1, keepdims=True))

    @property
    def mean(self) -> float:
        """The exact mean."""
        return self.chain.mean()

    @property
    def tavc(self) -> float:
        """The exact σ²."""
        return self.chain.tavc()

    def init(self, key: PRNGKeyArray, /) -> Int[Array, ""]:
        return jnp.asarray(self.start)

    def noise(self, draw: Noise, /) -> Array:
        return draw.uniform()

    def step(self, state: Int[Array, ""], noise: Array, /) -> tuple[Array, Move]:
        up, down = jnp.asarray(self.up)[state], jnp.asarray(self.down)[state]
        # The less likely move takes the draws near 0, where they are finest.
        rarer = jnp.where(up < down, 1, -1)
        commoner = jnp.where((noise < up + down) | (_stay(up, down) == 0), -rarer, 0)
        new = state + jnp.where(noise < jnp.minimum(up, down), rarer, commoner).astype(jnp.int32)
        return new.clip(0, self.up.shape[-1] - 1), Move(1.0, new)

    def traits(self) -> Traits:
        return Traits(atoms=self.up.shape[-1])

    def valid(self) -> Bool[ArrayLike, ""]:
        return self._valid_states().all()

    def _valid_states(self) -> Bool[Array, " n"]:
        up, down, states = self.up, self.down, np.arange(self.up.shape[-1])
        inside = ((up == 0) | (states < states[-1])) & ((down == 0) | (states > 0))
        return inside & (up >= 0) & (down >= 0) & (up + down <= 1 + _ROUNDING)


def _stay(up: Array | np.ndarray, down: Array | np.ndarray) -> Array | np.ndarray:
    """The chance to stay. What rounding leaves of 1 - up - down would hide a period."""
    rest = 1 - (up + down)
    return rest * (rest > 2 * np.finfo(rest.dtype).eps)

"""Any chain with a minorization over several steps."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray, PyTree

from jregen._chain import AbstractChain, Move, Traits
from jregen._validation import require, require_function, require_function_or_none, whole_number
from jregen._wrapper import AbstractWrapper, Step
from jregen._xla import choose
from jregen.random import Noise

Number = Float[ArrayLike, ""]


class MultiStepState(NamedTuple):
    inner: PyTree
    anchor: PyTree  # the position that the coming coin looks back to
    countdown: Int[Array, ""]  # steps until that coin; 0 while waiting for a visit


class _Restart(NamedTuple):
    coin: Float[Array, ""]
    state: PyTree
    duration: Number | None


class MultiStep(AbstractWrapper):
    """`chain` with the weights of a minorization Pᵐ(x, ·) ≥ λ(x) φ in place of its own.

    Only moves at least m draws apart get a weight, and so a coin. All the others have weight 0. The
    path is that of `chain`, and neighbouring cycles are dependent, so methods need `lag=m`. The
    schedules and restarts are those of Andradóttir, Calvin and Glynn (1995), section 4.

    Args:
        chain: The chain to run.
        weight: `weight(x, y)` = λ(x) φ(dy) / Pᵐ(x, dy), for positions m steps apart. A position
            must hold all that the future depends on.
        lag: The number of steps m.
        visits: `visits(x)` says whether a position is in a set A. A coin then falls m steps after
            each visit to A, counting visits at least m apart. By default one falls at every m-th
            step. On a periodic chain, that schedule may never regenerate.
        restart: `restart(key)` draws a state of `chain` from φ. The model then flips the coins
            itself and replaces the draw at each regeneration by a fresh one, so cycles are
            independent, weights are 0 or 1, and methods take `lag=1`. Every draw keeps its law,
            and so the mean is kept, but **σ² is that of a different process**.
        restart_duration: `restart_duration(position, key)` gives the time spent in a fresh state.
            It is needed to restart a chain that reports durations.
    """

    chain: AbstractChain
    lag: int = eqx.field(static=True)
    _weight: Callable[[Any, Any], Number]
    _visits: Callable[[Any], Bool[ArrayLike, ""]] | None
    _restart: Callable[[PRNGKeyArray], PyTree] | None
    _restart_duration: Callable[[Any, PRNGKeyArray], Number] | None

    def __init__(
        self,
        chain: AbstractChain,
        weight: Callable[[Any, Any], Number],
        lag: int,
        *,
        visits: Callable[[Any], Bool[ArrayLike, ""]] | None = None,
        restart: Callable[[PRNGKeyArray], PyTree] | None = None,
        restart_duration: Callable[[Any, PRNGKeyArray], Number] | None = None,
    ) -> None:
        require(isinstance(chain, AbstractChain), "MultiStep takes a chain, a weight, then a lag.")
        require_function(weight=weight)
        require_function_or_none(visits=visits, restart=restart, restart_duration=restart_duration)
        require(
            restart is not None or restart_duration is None,
            "restart_duration applies only with restart.",
        )
        self.chain, self.lag = chain, whole_number("lag", lag, least=1)
        self._weight, self._visits = weight, visits
        self._restart, self._restart_duration = restart, restart_duration

    def init(self, key: PRNGKeyArray, /) -> MultiStepState:
        return self._anchored(self.chain.init(key))

    def noise(self, draw: Noise, /) -> tuple[PyTree, _Restart | None]:
        inner = self.chain.noise(draw)
        if self._restart is None:
            return inner, None
        state, duration = self._restart(draw.key()), None
        if self._restart_duration is not None:
            duration = self._restart_duration(self.chain.position(state), draw.key())
        return inner, _Restart(draw.uniform(), state, duration)

    def _wrapped_step(
        self, state: MultiStepState, noise: tuple[PyTree, _Restart | None], /
    ) -> Step:
        inner, move, signals = self.chain._signalling_step(state.inner, noise[0])
        weight = _one("weight", self._weight(state.anchor, self.chain.position(inner)))
        move = Move(jnp.where(state.countdown == 1, weight, 0.0), 0, move.duration)
        if noise[1] is not None:
            inner, move = _restarted(inner, move, noise[1])
        waiting = MultiStepState(inner, state.anchor, state.countdown - 1)
        return choose(state.countdown > 1, waiting, self._anchored(inner)), move, signals

    def position(self, state: MultiStepState, /) -> PyTree:
        return self.chain.position(state.inner)

    def observe(self, position: Any, /) -> PyTree:
        return self.chain.observe(position)

    def traits(self) -> Traits:
        lag = self.lag if self._restart is None else 1
        return self.chain.traits()._replace(atoms=1, lag=lag)

    def valid(self) -> Bool[ArrayLike, ""]:
        return self.chain.valid()

    def _anchored(self, inner: PyTree) -> MultiStepState:
        """Start the count to a coin here, if the schedule allows it."""
        position = self.chain.position(inner)
        inside = True if self._visits is None else _one("visits", self._visits(position))
        return MultiStepState(inner, position, jnp.where(inside, jnp.int32(self.lag), 0))


def _restarted(inner: PyTree, move: Move, fresh: _Restart) -> tuple[PyTree, Move]:
    """Flip the coin. The draw that it came up for depends on the steps before, so it must go."""
    shapes = [jax.tree.map(lambda leaf: str(jnp.shape(leaf)), x) for x in (inner, fresh.state)]
    require(
        jax.tree.flatten(shapes[0]) == jax.tree.flatten(shapes[1]),
        f"restart must give a state of the chain, shaped {shapes[0]}, but gave {shapes[1]}.",
    )
    require(
        (move.duration is None) == (fresh.duration is None),
        "A restart replaces a draw together with its duration: give restart_duration if the "
        "chain reports durations, and only then.",
    )
    chance = jnp.asarray(move.weight)
    heads = fresh.coin < chance
    inner, duration = choose(heads, (fresh.state, fresh.duration), (inner, move.duration))
    # A weight out of range goes through, to be reported.
    return inner, Move(jnp.where((chance >= 0) & (chance <= 1), heads, chance), 0, duration)


def _one(name: str, result: Any) -> Array:
    if isinstance(result, tuple) or result is None or jnp.shape(result) != ():
        raise ValueError(f"{name} must give one number, but gave {result!r}.")
    return jnp.asarray(result)

"""Independence Metropolis, alone or after any other kernel."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray, PyTree

from jregen._chain import Move, Signals, take_step
from jregen._validation import parameter, require, require_function
from jregen._xla import choose
from jregen.mcmc._kernels import AbstractKernel, read_kernel
from jregen.mcmc._proposals import AbstractProposal, ResampledStart
from jregen.mcmc._sampler import (
    AbstractSampler,
    LogDensity,
    State,
    evaluate,
    first_state,
    log_split,
    read_start,
    require_inside,
    rounding,
    weight_of,
)
from jregen.random import Noise
from jregen.random._noise import from_key


class IndependenceMetropolis(AbstractSampler):
    """Metropolis with a proposal that ignores the state, optionally after a step of any kernel.

    With r = target / proposal and a level c, an accepted move from x to y has the weight
    min(1, c/r(x)) min(1, r(y)/c) / min(1, r(y)/r(x)), and a rejected one has weight 0. With a
    kernel, x is where the kernel arrived: the kernel does the exploring and the independence step
    the regenerating. A log density that is infinite or NaN is a rejection, in either step.

    Args:
        log_density: The target's log density, up to a constant.
        proposal: A `StudentProposal` or a `Proposal`. Without a kernel, it must have density
            wherever the target has.
        start: The position before the first move, or a function from a key to one.
        log_level: log c, on the scale of `log_density` less the proposal's. Any level is valid;
            the median of log r over draws from the target is close to the best.
        kernel: A step that leaves the target invariant: a BlackJAX algorithm such as
            `blackjax.nuts(log_density, ...)`, or a function `kernel(key, position) -> position`.
            It must not adapt. An algorithm's state is rebuilt from the position at every step, so
            those of BlackJAX that need more, such as `ghmc`, `mclmc` and `sgld`, are refused.

    Attributes:
        predicted_rate: The regenerations per step that tuning predicts, or `None` if not tuned.
    """

    log_density: LogDensity
    proposal: AbstractProposal
    log_level: Float[Array, ""]
    predicted_rate: Float[Array, ""] | None
    _start: Any = eqx.field(repr=False)
    _kernel: AbstractKernel | None = eqx.field(repr=False)

    def __init__(
        self,
        log_density: LogDensity,
        proposal: AbstractProposal,
        start: Any,
        *,
        log_level: Float[ArrayLike, ""],
        kernel: Any = None,
    ) -> None:
        require_function(log_density=log_density)
        require(
            isinstance(proposal, AbstractProposal),
            "proposal must be a StudentProposal or a Proposal(sample, log_density).",
        )
        self.log_density, self.proposal, self.predicted_rate = log_density, proposal, None
        self.log_level = parameter("log_level", log_level)
        require(
            (self.log_level.ndim == 0) & (abs(self.log_level) < np.inf),
            f"log_level must be one finite number, but is {log_level}.",
        )
        self._start, self._kernel = read_start(start), read_kernel(kernel)

    def __check_init__(self) -> None:
        if isinstance(self._start, ResampledStart):
            position = self._start.proposal.centre  # tuning saw its proposals reach the support
        else:
            first = self.init(jax.random.key(0))
            require_inside(first)
            position = first.position
        if self._kernel is not None:
            self._kernel.check(position)

    def init(self, key: PRNGKeyArray, /) -> State:
        # The proposal sets the types, so that a start of 0 serves a continuous target.
        like = jax.eval_shape(lambda: self.proposal.draw(from_key(key)))

        def at(position: PyTree) -> State:
            shapes = [jax.tree.map(lambda x: str(x.shape), tree) for tree in (position, like)]
            require(shapes[0] == shapes[1], "start has shape {}, but proposals {}.".format(*shapes))
            promoted = jax.tree.map(lambda x, y: x.astype(jnp.result_type(x, y)), position, like)
            return self._at(promoted)[0]

        return first_state(self._start, key, at)

    def noise(self, draw: Noise, /) -> tuple[Any, PyTree, Array]:
        local = None if self._kernel is None else self._kernel.noise(draw)
        return local, jax.tree.map(jnp.asarray, self.proposal.draw(draw)), draw.exponential()

    def step(self, state: State, noise: Any, /) -> tuple[State, Float[Array, ""]]:
        return self._advance(state, noise)[:2]

    def position(self, state: State, /) -> PyTree:
        return state.position

    def valid(self) -> Bool[ArrayLike, ""]:
        return jnp.isfinite(self.log_level) & self.proposal.valid()

    def _signalling_step(self, state: Any, noise: Any, /) -> tuple[PyTree, Move, Signals]:
        if type(self).step is IndependenceMetropolis.step:
            state, weight, signals = self._advance(state, noise)
            return state, Move(weight), signals
        # A subclass's own step hides its local move.
        state, move = take_step(self, state, noise)
        signals = Signals(pilot_warned=self._pilot_warned)
        if isinstance(state, State):
            signals = signals._replace(rounding=rounding(self.log_density, *state))
        return state, move, signals

    def _advance(self, state: State, noise: Any) -> tuple[State, Float[Array, ""], Signals]:
        local, proposed, slack = noise
        signals = Signals(pilot_warned=self._pilot_warned)
        # The state keeps only log r, which stands in for the log density where that is not at hand.
        target = state.log_ratio
        if self._kernel is not None:
            before = evaluate(self.log_density, state.position)
            position, divergent = self._kernel.move(self.log_density, state.position, local)
            moved, after = self._at(position)
            state, target = choose(after > -jnp.inf, (moved, after), (state, before))
            drift = jnp.where(before > -jnp.inf, target - before, 0)
            signals = signals._replace(divergent=divergent, drift=drift)
        new, at_new = self._at(proposed)
        accepted = (new.log_ratio - state.log_ratio > -slack) & (new.log_ratio < jnp.inf)
        log_weight = log_split(state.log_ratio, new.log_ratio, self.log_level)
        state, target = choose(accepted, (new, at_new), (state, target))
        signals = signals._replace(rounding=rounding(self.log_density, state.position, target))
        return state, weight_of(state, accepted, log_weight), signals

    def _at(self, position: PyTree) -> tuple[State, Float[Array, ""]]:
        """The state at a position, and the target's log density there."""
        target = evaluate(self.log_density, position)
        ratio = target - evaluate(self.proposal.log_density, position)
        # Where only the proposal has no density r is +inf: a kernel may go there, and comes back.
        return State(position, jnp.where(target > -jnp.inf, ratio, -jnp.inf)), target

"""Independence Metropolis, alone or after any other kernel."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray, PyTree

from jregen._checks import parameter, require, require_function
from jregen._trees import choose
from jregen.mcmc._kernels import ForeignKernel, GaussianWalk, read_kernel
from jregen.mcmc._proposals import AbstractProposal
from jregen.mcmc._sampler import (
    AbstractSampler,
    LogDensity,
    State,
    evaluate,
    first_state,
    log_split,
    read_start,
    require_inside,
    weight_of,
)
from jregen.random import Noise
from jregen.random.noise import from_key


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
            It must not adapt.

    Attributes:
        predicted_rate: The regenerations per step that tuning predicts, or `None` if not tuned.
    """

    log_density: LogDensity
    proposal: AbstractProposal
    log_level: Float[Array, ""]
    predicted_rate: Float[Array, ""] | None
    _start: Any = eqx.field(repr=False)
    _kernel: ForeignKernel | GaussianWalk | None = eqx.field(repr=False)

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
        require_inside(self.init(jax.random.key(0)))

    def init(self, key: PRNGKeyArray, /) -> State:
        # The proposal sets the types, so that a start of 0 serves a continuous target.
        like = jax.eval_shape(lambda: self.proposal.draw(from_key(key)))

        def at(position: PyTree) -> State:
            shapes = [jax.tree.map(lambda x: str(x.shape), tree) for tree in (position, like)]
            require(shapes[0] == shapes[1], "start has shape {}, but proposals {}.".format(*shapes))
            promoted = jax.tree.map(lambda x, y: x.astype(jnp.result_type(x, y)), position, like)
            return self._at(promoted)

        return first_state(self._start, key, at)

    def noise(self, draw: Noise, /) -> tuple[Any, PyTree, Array]:
        local = None if self._kernel is None else self._kernel.noise(draw)
        return local, jax.tree.map(jnp.asarray, self.proposal.draw(draw)), draw.exponential()

    def step(self, state: State, noise: Any, /) -> tuple[State, Float[Array, ""]]:
        local, proposed, slack = noise
        if self._kernel is not None:
            moved = self._at(self._kernel.move(self.log_density, state.position, local))
            state = choose(moved.log_ratio > -jnp.inf, moved, state)
        new = self._at(proposed)
        accepted = (new.log_ratio - state.log_ratio > -slack) & (new.log_ratio < jnp.inf)
        log_weight = log_split(state.log_ratio, new.log_ratio, self.log_level)
        state = choose(accepted, new, state)
        return state, weight_of(state, accepted, log_weight)

    def position(self, state: State, /) -> PyTree:
        return state.position

    def valid(self) -> Bool[ArrayLike, ""]:
        return jnp.isfinite(self.log_level) & self.proposal.valid()

    def _at(self, position: PyTree) -> State:
        target = evaluate(self.log_density, position)
        ratio = target - evaluate(self.proposal.log_density, position)
        # Where only the proposal has no density r is +inf: a kernel may go there, and comes back.
        return State(position, jnp.where(target > -jnp.inf, ratio, -jnp.inf))

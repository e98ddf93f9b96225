"""A chain with fitted weights."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray, PyTree

from jregen._chain import AbstractChain, Traits, Weighting
from jregen._meshes import direct_call
from jregen._placement import uncommitted
from jregen._validation import require, whole_number
from jregen._wrapper import AbstractReweighted
from jregen._xla import jit_reproducible, under_transformation
from jregen.drivers._description import step_and_observe, with_dtypes
from jregen.drivers._stepping import Stepper
from jregen.random import Noise
from jregen.random import _streams as streams
from jregen.random._noise import from_key
from jregen.weights._checking import PAIRS, warn_of_parts_left_out
from jregen.weights._factors import Factors
from jregen.weights._pilot import FitRequest, fitted
from jregen.weights._states import States, StoredStates, take
from jregen.weights._table import TABLE_STATES

_PILOT_CHAINS = 32
_PILOT_LENGTH = 2 * PAIRS // _PILOT_CHAINS + 1
_SHORTEST_PILOT = 2 * TABLE_STATES // _PILOT_CHAINS  # for states that are too large for more
_PILOT_BYTES = 2**29


def fit(
    model: AbstractChain,
    log_density: Callable[[Any, Any], Float[ArrayLike, ""]],
    *,
    key: PRNGKeyArray,
    cells: int = 16,
    burn_in: int = 1000,
    check: bool = True,
) -> AbstractChain:
    """Give a chain weights and atoms that are fitted from its transition density.

    A pilot of 32 chains takes 1,280 steps after its burn-in. Its states are cut into cells, and in
    each the density is fitted by a product s(x) ν(y). A move's weight is s(x) ν(y) / p(x, y). It
    can exceed 1, so methods that flip coins refuse the chain, and so do whole cycles. A poor fit
    makes σ² noisier, but does not bias it. The fit itself cannot run under `jit` or `vmap`.

    Args:
        model: The chain. Its positions must hold all that its future depends on. Any weights of
            its own are replaced.
        log_density: `log_density(old, new)` is the log density of a move between two positions, up
            to terms without `old`. It is `-jnp.inf` for a move that cannot happen, and `+jnp.inf`
            for one that has no density, such as a rejection. A move takes about 41 calls of it, or
            49 if it is ever infinite.
        key: The source of the pilot's randomness.
        cells: The number of atoms, at most 256. Some may stay empty.
        burn_in: Steps that the pilot takes and discards first.
        check: Whether to test on the pilot that `log_density` is the chain's.

    Returns:
        A chain that follows the paths of `model`, and whose default method is `MultiAtom`.

    Raises:
        ValueError: If the density fails its test, is NaN, or is not one number.
    """
    stepper, request = Stepper(model, None), FitRequest.of(log_density, cells, check)
    require(
        not (under_transformation((model, log_density, key)) or stepper.description.is_traced),
        "weights.fit cannot run under jit or vmap. Fit first, and pass the fitted chain in.",
    )
    steps = whole_number("burn_in", burn_in)
    require(steps < 2**31, f"burn_in must be below 2^31, but is {burn_in}.")
    room = _PILOT_BYTES // (_PILOT_CHAINS * stepper.description.state_bytes)
    length = min(max(room, _SHORTEST_PILOT), _PILOT_LENGTH)

    with direct_call((model, key), stepper.description.closure):
        root = uncommitted(streams.root_seed(key))
        states, observed = jax.device_get(
            _run_pilot(uncommitted(stepper), root, np.int32(steps), length)
        )
        stored = StoredStates(states, _PILOT_CHAINS, length)
        found = fitted(request, stored, observed)
        if request.check:
            warn_of_parts_left_out(found.factors.density, stored)
    return FittedChain(model, found.factors, found.weighting, found.rate)


@jit_reproducible
def _run_pilot(
    stepper: Stepper, root: Array, burn_in: Any, length: int
) -> tuple[States, Float[Array, "state column"]]:
    """The positions of the chains, end to end, and their durations and values."""
    chain, dtypes = stepper.chain, stepper.description.state_dtypes

    def move(old: PyTree, key: PRNGKeyArray) -> tuple[PyTree, tuple[PyTree, Array]]:
        """It reports the old position, since XLA could round a copy of the new one otherwise."""
        noise = jax.tree.map(jnp.asarray, chain.noise(from_key(key)))
        new, (draw, _), _ = step_and_observe(chain, None, old, noise)
        observed = jnp.hstack(jax.tree.leaves((draw.durations, draw.values)))
        return with_dtypes(new, dtypes), (chain.position(old), observed)

    def one_chain(key: PRNGKeyArray) -> tuple[States, Array]:
        first, warming, kept = jax.random.split(key, 3)

        def discard(step: Array, state: PyTree) -> PyTree:
            return move(state, jax.random.fold_in(warming, step))[0]

        state = with_dtypes(jax.tree.map(jnp.asarray, chain.init(first)), dtypes)
        state = lax.fori_loop(np.int32(0), burn_in, discard, state)
        positions, observed = lax.scan(move, state, jax.random.split(kept, length + 1))[1]
        return take(positions, np.s_[1:]), observed[:-1]

    keys = jax.random.split(jax.random.wrap_key_data(root, impl="threefry2x32"), _PILOT_CHAINS)
    return jax.tree.map(lambda x: lax.collapse(x, 0, 2), jax.vmap(one_chain)(keys))


class FittedChain(AbstractReweighted):
    """`chain` with fitted weights and atoms in place of its own."""

    chain: AbstractChain
    _factors: Factors
    _fit: Weighting = eqx.field(static=True)
    _rate: float = eqx.field(static=True)  # in the pilot

    def init(self, key: PRNGKeyArray, /) -> PyTree:
        return self.chain.init(key)

    def noise(self, draw: Noise, /) -> PyTree:
        return self.chain.noise(draw)

    def _weigh(self, old: Any, new: Any, /) -> tuple[Float[Array, ""], Int[Array, ""]]:
        return self._factors.weigh(self.position(old), self.position(new))

    def position(self, state: Any, /) -> PyTree:
        return self.chain.position(state)

    def observe(self, position: Any, /) -> PyTree:
        return self.chain.observe(position)

    def traits(self) -> Traits:
        return self.chain.traits()._replace(atoms=len(self._factors.cells.centres), lag=1)

    def _weighting(self) -> Weighting:
        return self._fit

    def valid(self) -> Bool[ArrayLike, ""]:
        return self.chain.valid()

    def __repr__(self) -> str:
        cells, used = len(self._factors.cells.is_used), np.sum(self._factors.cells.is_used)
        empty = f" ({used} in use)" if used < cells else ""
        return (
            f"Fitted {type(self.chain).__name__} with {cells} cell{'s' * (cells > 1)}{empty} and a "
            f"rate of {self._rate:.3g} regenerations a step"
        )

"""The two-block Gibbs sampler."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from jregen._cells import GibbsCells
from jregen._chain import Move, Traits
from jregen._validation import require, require_function, require_function_or_none
from jregen.mcmc._sampler import AbstractSampler, read_start
from jregen.random import Noise
from jregen.random._noise import from_key

Conditional = Callable[[Any, Any], PyTree]
Summary = Callable[[Any], Float[ArrayLike, "*coordinate"]]


class TwoBlockGibbs(AbstractSampler):
    """Draw u given v, and then v given u. The position is the pair (u, v).

    The law of u given v must have a density proportional to h(u) exp(η(v) · T(u)). The weights are
    those of `jregen.weights.GibbsCells`, and the rate falls with the dimension of T, not of the
    position. Nothing here can verify η and T: run `jregen.diagnostics.check_weights`.

    Args:
        first: `first(key, v)` draws u.
        second: `second(key, u)` draws v. It may itself be many independent blocks.
        start: The v before the first move, or a function from a key to one.
        natural: η(v), a scalar or a vector.
        statistic: T(u), of the same shape.
        cells: The box or cells for T. Without them every weight is 0; `tune_gibbs` chooses them.
        noise: `noise(draw)` takes a pair from a `jregen.random.Noise`. `first` and `second` then
            receive its parts in place of keys, which is several times faster.

    Attributes:
        predicted_rate: The regenerations per step that tuning predicts, or `None` if not tuned.
    """

    natural: Summary
    statistic: Summary
    cells: GibbsCells | None
    predicted_rate: Float[Array, ""] | None
    _first: Conditional
    _second: Conditional
    _start: Any = eqx.field(repr=False)
    _noise: Callable[[Noise], tuple[PyTree, PyTree]] | None

    def __init__(
        self,
        first: Conditional,
        second: Conditional,
        start: Any,
        *,
        natural: Summary,
        statistic: Summary,
        cells: GibbsCells | None = None,
        noise: Callable[[Noise], tuple[PyTree, PyTree]] | None = None,
    ) -> None:
        require_function(first=first, second=second, natural=natural, statistic=statistic)
        require_function_or_none(noise=noise)
        require(
            cells is None or isinstance(cells, GibbsCells),
            f"cells must be a jregen.weights.GibbsCells, but is {cells!r}.",
        )
        self._first, self._second, self._start = first, second, read_start(start)
        self.natural, self.statistic, self.cells = natural, statistic, cells
        self._noise, self.predicted_rate = noise, None

    @property
    def atoms(self) -> int:
        """The number of cells."""
        return 1 if self.cells is None else self.cells.atoms

    def init(self, key: PRNGKeyArray, /) -> tuple[PyTree, PyTree]:
        v = jax.tree.map(jnp.asarray, self._start(key) if callable(self._start) else self._start)
        # The first move draws u without reading it, so only its shape matters.
        u = jax.eval_shape(lambda: self._first(self.noise(from_key(key))[0], v))
        return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), u), v

    def noise(self, draw: Noise, /) -> tuple[PyTree, PyTree]:
        return (draw.key(), draw.key()) if self._noise is None else self._noise(draw)

    def step(self, state: tuple[PyTree, PyTree], noise: Any, /) -> tuple[PyTree, Move]:
        u = self._first(noise[0], state[1])
        natural, statistic = self.natural(state[1]), self.statistic(u)
        sizes = jnp.asarray(natural).size, jnp.asarray(statistic).size
        require(
            sizes[0] == sizes[1],
            "natural gives {} numbers and statistic {}, but they must match.".format(*sizes),
        )
        move = Move(0.0) if self.cells is None else self.cells.move(natural, statistic)
        return (u, self._second(noise[1], u)), move

    def traits(self) -> Traits:
        return Traits(self.atoms)

"""What a method is, and what it is fed."""

import abc
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree, UInt32

from jregen._chain import Traits
from jregen._xla import namespace
from jregen.methods._statistics import SufficientStatistics
from jregen.methods._sums import Centring, PerLane, Sum
from jregen.random import _streams as streams
from jregen.random._words import Word

if TYPE_CHECKING:
    from jregen.methods._stored import StoredPaths

Marks = Bool[Array, "time 1 #lane"]
Seeds = UInt32[Array, "4 lane"]


def row_numbers(rows: Array) -> Int[Array, "time 1 1"]:
    return jnp.arange(len(rows), dtype=jnp.int32)[:, None, None]


class Draws(NamedTuple):
    """One path, with all its floats in one dtype. The drivers add axes for chains or lanes."""

    values: Float[Array, "n *column"]
    weights: Float[Array, " n"] | Any  # None: there are none
    atoms: Int[Array, " n"] | None
    durations: Float[Array, " n"] | None

    def rows(self, since: int, until: int) -> "Draws":
        """A stretch of the path."""
        return jax.tree.map(lambda x: x[since:until], self)


class Segment(NamedTuple):
    """Consecutive draws, with time on the first axis and lanes on the last.

    A row that is not `live` is padding, or lies outside the cycles that were asked for. Its z is
    zero and so is its weight, except for the move that closes a run of whole cycles, which has
    weight 1. Its values and durations are arbitrary.
    """

    values: Float[Array, "time column lane"]
    weights: Float[Array, "time 1 lane"] | Any  # None: there are none
    atoms: Int[Array, "time 1 lane"] | None  # None: all are 0
    durations: Float[Array, "time 1 lane"] | None  # None: all are 1
    coins: Float[Array, "time 1 lane"] | None  # uniform; a coin comes up if it is below the weight
    live: Marks
    first: Marks  # marks draw 0 of a chain
    length: Int[Array, "*lane"]  # the rows from here on are padding
    z: Sum = None  # type: ignore[assignment]  # set before any method sees the segment

    @staticmethod
    def of(
        draws: Draws, seeds: Seeds | None, earlier: Word, length: Int[Array, "*lane"]
    ) -> "Segment":
        """The first `length` of these rows, which follow `earlier` draws of their chain."""
        rows = row_numbers(draws.values)
        live = rows < length
        first = live & (rows == 0) & earlier.is_zero()
        weights = None if draws.weights is None else jnp.where(live, draws.weights, 0)
        coins = None if seeds is None else streams.coins(seeds, earlier.plus(rows))
        return Segment(*draws._replace(weights=weights), coins, live, first, length)

    def centred(self, centring: Centring) -> "Segment":
        """The segment with its z."""
        x = jnp.where(self.live, centring.deviations(self.values), 0)
        if self.durations is None:
            return self._replace(z=Sum(x, self.live.astype(x.dtype)))
        d = jnp.where(self.live, self.durations * (1 / centring.tick), 0)
        return self._replace(z=Sum(x * d, d))

    def rows(self) -> Int[Array, "time 1 1"]:
        return row_numbers(self.values)

    def weights_of(self, atom: int) -> Float[Array, "time 1 lane"]:
        """The weights of one regeneration sequence."""
        return jnp.where((0 if self.atoms is None else self.atoms) == atom, self.weights, 0)

    def flips(self, chances: Float[Array, "time 1 lane"]) -> Marks:
        """Whether each draw's coin comes up. All methods of a run see the same coins."""
        assert self.coins is not None
        return self.coins < chances

    def zeros(self) -> PerLane:
        return namespace(self.values).zeros((1, self.values.shape[-1]), self.values.dtype)

    def zero_sum(self, *leading: int) -> Sum:
        x = namespace(self.values).zeros((*leading, *self.values.shape[1:]), self.values.dtype)
        return Sum(x, x[..., :1, :])

    def after(self, recent: PyTree, rows: PyTree) -> tuple[Any, Any]:
        """Some remembered rows followed by the segment's, and as many to remember next."""

        def join(old: Array, new: Array) -> Array:
            return jnp.concatenate([old, jnp.broadcast_to(new, (len(new), *old.shape[1:]))])

        def last(old: Array, both: Array) -> Array:
            return lax.dynamic_slice_in_dim(both, self.length, len(old))

        joined = jax.tree.map(join, recent, rows)
        return joined, jax.tree.map(last, recent, joined)


class Needs(NamedTuple):
    """What a method asks of a path, so that the drivers can refuse a mismatch early."""

    atom: int | None = 0  # the atom whose cycles it is built on; None if it needs no weights
    highest_atom: int = 0  # the largest atom that it looks for
    atoms: int | None = None  # if set, every atom on the path must be below this
    lag: int = 1
    coins: bool = False


class AbstractMethod(eqx.Module):
    """An estimator. It sees segments of draws and does not know where they came from.

    Its state has two parts, each with lanes on the last axis. `update` replaces the *memory* and
    adds to the *totals*, which are floats and are summed with compensation in float32. Any `Sum`
    or `Form` in either part is kept in the same centring as `segment.z`.
    """

    @abc.abstractmethod
    def needs(self) -> Needs:
        """Static facts about the method."""

    @abc.abstractmethod
    def start(self, segment: Segment) -> tuple[PyTree, PyTree]:
        """The memory and totals before any draw: zeros. Only the shapes of `segment` matter."""

    @abc.abstractmethod
    def update(self, memory: Any, totals: Any, segment: Segment) -> tuple[PyTree, PyTree]:
        """The new memory, and what to add to the totals."""

    @abc.abstractmethod
    def finish(self, memory: Any, totals: Any, path: SufficientStatistics) -> Any:
        """`path` with the method's sums added; or a result of another kind, with lanes first.

        The arrays are NumPy's unless they are traced.
        """

    def _scan(self, paths: "StoredPaths") -> Any:
        """Start to scan the pieces of stored paths, if the method can merge them."""
        return None

    def _merge(self, memory: Any, totals: Any, paths: "StoredPaths", scanned: Any) -> tuple:
        """`update` for stored paths. A method that cannot merge takes each as one piece."""
        return paths.in_one_piece(self, memory, totals)

    def _suited_to(self, traits: Traits) -> Self:
        """The method to run on a model with these traits, if it adapts to them."""
        return self


Methods = tuple[AbstractMethod, ...]


def flatten_methods(method: PyTree) -> tuple[Methods, Any]:
    """The methods in a pytree, and the structure to put their results back into."""
    leaves, structure = jax.tree.flatten(method, lambda node: isinstance(node, AbstractMethod))
    if not leaves or not all(isinstance(leaf, AbstractMethod) for leaf in leaves):
        raise ValueError(
            "method must be a method, such as jregen.Derandomized(), or a list or dict of them, "
            f"but is {method!r}."
        )
    return tuple(leaves), structure


def atom_limit(methods: Methods) -> int | None:
    """The number that every atom must be below, if any method has one."""
    return min(filter(None, (method.needs().atoms for method in methods)), default=None)

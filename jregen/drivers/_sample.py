"""Simulating paths and keeping them."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray, PyTree

from jregen._chain import AbstractChain, Signals, Traits, Weighting
from jregen._loops import while_loop
from jregen._meshes import in_callers_mesh
from jregen._placement import device_of
from jregen._validation import index_array, is_traced, whole_number
from jregen._variables import Variables, column_names, find_columns
from jregen._xla import jit_optimised, jit_unoptimised, under_transformation
from jregen.drivers._description import Rows
from jregen.drivers._draws import read_path
from jregen.drivers._estimate import estimate_path
from jregen.drivers._memory import Demand, lanes_that_fit, size_of
from jregen.drivers._stepping import SEGMENT, Stepper
from jregen.drivers._suiting import marked, suited
from jregen.methods._defaults import DEFAULT_METHOD, default_method, models_default
from jregen.methods._method import flatten_methods
from jregen.random import _streams as streams
from jregen.random._words import Word, word
from jregen.results._axes import indexed
from jregen.sums._signals import sum_signals


class Path(eqx.Module):
    """A stored path, with time on axis 0; or several, with chains first, of which `path[i]` is one.

    Attributes:
        values: The observed draws.
        weights: For each draw, the chance that the move into it was a regeneration; `None`
            if the model reports none. Fitted weights are not chances, and can exceed 1.
        atoms: The regeneration sequence of each weight; all 0 if the model has one.
        durations: The time spent at each draw; all 1 in discrete time.
    """

    values: Float[Array, "n *column"]
    weights: Float[Array, " n"] | Any
    atoms: Int[Array, " n"]
    durations: Float[Array, " n"]
    _traits: Traits = eqx.field(static=True, default=Traits(None), repr=False)
    _variables: Variables | None = eqx.field(static=True, default=None, repr=False)
    _signals: Signals | None = eqx.field(default=None, repr=False)
    _weighting: Weighting = eqx.field(static=True, default=Weighting(), repr=False)

    @property
    def names(self) -> tuple[str, ...]:
        """The name of each column. `path[name]` gives the draws of one, or of a whole variable."""
        return column_names(self._all_variables())

    @property
    def divergent(self) -> Bool[Array, " n"]:
        """Whether a sampler reached each draw by a divergent trajectory."""
        return self.durations < 0 if self._signals is None else self._signals.divergent > 0  # type: ignore[return-value,operator]

    def __getitem__(self, index: Any) -> Any:
        if not isinstance(index, str) and self.atoms.ndim > 1:
            return indexed(self, index, self.atoms.shape[:-1])
        values: Any = self.values if is_traced(self.values) else np.asarray(self.values)
        columns, _ = find_columns(self._all_variables(), index)
        return values.reshape(*self.atoms.shape, -1)[..., columns]

    __iter__ = None

    def to_dict(self) -> dict[str, Float[ArrayLike, "chain n *shape"]]:
        """Each variable's draws with chains first, as the posterior of ArviZ's `from_dict`."""
        shape = -1, self.atoms.shape[-1]
        return {name: self[name].reshape(*shape, *own) for name, own in self._all_variables()}

    @in_callers_mesh
    def estimate(self, method: PyTree = DEFAULT_METHOD, *, key: PRNGKeyArray | None = None) -> Any:
        """`jregen.estimate` on this path, with its atoms, durations, names and divergences.

        Several paths give an estimate for each, as `simulate` does, and by its default method.
        """
        method = models_default(default_method(method, self.weights), self._traits, self._weighting)
        methods, structure = flatten_methods(method)
        methods = suited(methods, self._traits, self._weighting, weighted=self.weights is not None)
        batch = self.atoms.shape[:-1]
        given = self.values, self.weights, self.atoms, self.durations
        if batch:
            given = jax.tree.map(lambda x: x.reshape(-1, *x.shape[len(batch) + 1 :]), given)
        path = read_path(*given, context=(methods, key), any_width=True)
        sampler = self._signals and sum_signals(self._signals, self.weights)
        known: Any = {"sampler": sampler, "stationary": self._traits.stationary}
        results = estimate_path(path, methods, key, 0, self._variables, batch, **known)
        return jax.tree.unflatten(structure, marked(results, methods, self._weighting))

    def _all_variables(self) -> Variables:
        return self._variables or (("x", self.values.shape[self.atoms.ndim :]),)


def sample(
    model: AbstractChain,
    *,
    key: PRNGKeyArray,
    steps: int,
    burn_in: int = 0,
    observe: Callable[[Any], PyTree] | None = None,
    chain: int = 0,
    chains: int | None = None,
) -> Path:
    """Simulate a chain, or several, and store the draws.

    It is the very path that `simulate` follows with the same key, and a longer one begins with a
    shorter one. The numbers are not checked, so a faulty model can be inspected. A traced parameter
    that is out of range makes the weights NaN.

    Args:
        model: The chain.
        key: The source of all randomness.
        steps: The number of draws. Draw 0 is the state after the first move.
        burn_in: Steps to take and discard first.
        observe: Replaces the model's observable.
        chain: Which chain of `simulate(..., chains=...)` to follow.
        chains: Follow this many, from that one on. The path then has a leading axis.
    """
    stepper, index = Stepper(model, observe), index_array("chain", chain)
    steps, burn = whole_number("steps", steps, least=1), word(whole_number("burn_in", burn_in))
    count = 1 if chains is None else whole_number("chains", chains, least=1)
    traced = stepper.description.is_traced or under_transformation((model, key, index))
    room = segments = -(-steps // SEGMENT)
    if not (chains or traced):  # Room to spare lets one kernel serve many lengths.
        room = max(2**9 // math.prod(stepper.shape), 1 << (segments - 1).bit_length())

    def paths(stepper: Stepper, key: PRNGKeyArray, index: Array) -> Path:
        def path(index: Array) -> Path:
            rows = _sample(stepper, key, index, burn, np.int32(segments), room)
            return _as_path(stepper, rows, steps)

        lanes = _lanes_that_fit(stepper, device_of((stepper, key)), count, steps, room * SEGMENT)
        if chains is None:
            return path(index)
        indices = index + np.arange(count, dtype=np.uint32)
        rounds = [jax.vmap(path)(indices[at : at + lanes]) for at in range(0, count, lanes)]
        return jax.tree.map(lambda *parts: jnp.concatenate(parts), *rounds)

    return in_callers_mesh(paths, stepper.description.closure)(stepper, key, index)


def _lanes_that_fit(stepper: Stepper, device: Any, chains: int, steps: int, room: int) -> int:
    stored = chains * (steps + room) * size_of(stepper.description.row)
    return lanes_that_fit(
        Demand(host=0, device=stored, lane=stepper.working_bytes),
        (device,),
        f"A stored path of {steps:,} draws" + f" for each of {chains:,} chains" * (chains > 1),
        "jregen.simulate stores none; or take fewer steps, or observe fewer columns.",
    )


@jit_optimised
def _sample(
    stepper: Stepper, key: PRNGKeyArray, chain: Array, burn_in: Word, segments: Any, room: int
) -> Rows:
    seeds = streams.chain_seed(streams.root_seed(key), chain)[:, None]
    rows = stepper.empty_rows(1)

    def advance(carry: tuple) -> tuple:
        states, clock, index, kept = carry
        warming = clock < burn_in
        count = jnp.where(warming, (burn_in - clock).at_most(SEGMENT), SEGMENT)
        states, new = stepper.fill(seeds, states, clock, count, rows)
        kept = jax.tree.map(lambda every, segment: every.at[index].set(segment), kept, new)
        return states, clock.plus(count), index + ~warming, kept

    kept = jax.tree.map(lambda segment: jnp.zeros((room, *segment.shape), segment.dtype), rows)
    start = (stepper.init(seeds), word(0), jnp.int32(0), kept)
    return while_loop(lambda carry: carry[2] < segments, advance, start)[3]


@jit_unoptimised
def _as_path(stepper: Stepper, rows: Rows, steps: int) -> Path:
    def cut(segments: Array, like: Any) -> Array:
        return segments.reshape(-1, *like.shape)[:steps]

    (values, weights, atoms, durations), signals = jax.tree.map(cut, rows, stepper.description.row)
    return Path(
        values,
        None if weights is None else jnp.where(stepper.valid(), weights, jnp.nan),
        jnp.zeros(steps, jnp.int32) if atoms is None else atoms,
        jnp.ones(steps, values.dtype) if durations is None else durations,
        stepper.chain.traits(),
        stepper.description.variables,
        signals,
        stepper.chain._weighting(),
    )

"""The loops of every kernel: one kind for a CPU and one for an accelerator, and the choice.

On a CPU the time goes into arithmetic, so loops are rolled and skip what they can. An accelerator
takes longer to launch a kernel than to step thousands of chains, and the host waits for it at each
`cond` and at each turn of a loop of unknown length. So its loops have a fixed length, mask the
turns that are not wanted, and are unrolled. Callers supply the arithmetic, and serve both kinds.
"""

import abc
import contextlib
import contextvars
import functools
import math
import re
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int, PyTree, UInt32

from jregen._folds import SUM, Fold
from jregen._placement import mesh_of, platform_of, same_variation

Carry = TypeVar("Carry")
Step = Callable[[Carry, Any], tuple[Carry, Any]]
Join = Callable[[Carry, Carry], Carry]
Index = UInt32[Array, ""]

ROWS_IN_A_TURN = 4
"""`fold_rows` takes a multiple of this many rows."""

# More rows in a turn make fewer launches, but take longer to compile.
_UNROLL = 8
_LONG_UNROLL = 16  # for the steps and the forward scan, which every live run has
_FEW_LANES = 128
_MOST_UNROLLED_OPERATIONS = 400  # in a step
_CONTROL_FLOW = re.compile(r"= (while|scan|cond|\w*callback)\[")


class AbstractLoops(abc.ABC):
    """A way to loop. Rows lie on the first axis of every array."""

    lanes: ClassVar[int]  # the most chains to run side by side on a device
    skips_turns: ClassVar[bool]  # whether a turn that is not wanted costs nothing
    most_judged_by_numpy: ClassVar[float]  # chains; for more it pays to compile the checks

    @abc.abstractmethod
    def scan(self, step: Step, start: Carry, rows: PyTree) -> tuple[Carry, Any]:
        """`lax.scan`."""

    @abc.abstractmethod
    def scan_rows(
        self, step: Callable[..., Carry], start: Carry, *rows: PyTree, reverse: bool = False
    ) -> Carry:
        """The last carry of `step(carry, *row)`."""

    @abc.abstractmethod
    def scan_first(
        self, count: Int[Array, ""], step: Step, start: Carry, rows: PyTree, room: PyTree
    ) -> tuple[Carry, Any]:
        """`scan` over the first `count` rows. Outputs fill `room`, and later ones are arbitrary."""

    @abc.abstractmethod
    def rounded_once(self, state: Carry) -> Carry:
        """A step's new state, which its observable and the next step then see to the same bit."""

    @abc.abstractmethod
    def sum_rows(self, term: Callable[..., PyTree], *rows: PyTree) -> Any:
        """Σ term(*row)."""

    @abc.abstractmethod
    def fold_rows(
        self, since: Index, count: Index, term: Callable[..., Carry], folds: PyTree, *rows: Array
    ) -> Carry:
        """Fold `term(*row)` over `count` rows from row `since` on, each array by its own `Fold`."""

    @abc.abstractmethod
    def join_into(
        self,
        table: Carry,
        first: Index,
        count: Index,
        most: int,
        part: Callable[[Index], Carry],
        join: Join,
        nothing: Carry,
    ) -> tuple[Carry, Carry]:
        """Join `part(i)` to row `first + i` of the table, for i < `count` ≤ `most`.

        Gives the table, and all those parts joined. For any other i the part must be `nothing`.
        """

    @abc.abstractmethod
    def repeat(
        self, count: Int[Array, ""], most: int, step: Callable[[Carry], Carry], start: Carry
    ) -> Carry:
        """Apply `step` `count` times, but at most `most` times."""

    @abc.abstractmethod
    def fixed_point(self, most: int, step: Callable[[Array], Array], start: Array) -> Array:
        """Apply `step` until it changes nothing, which takes at most `most` turns."""

    @abc.abstractmethod
    def map(self, function: Callable[[Any], Carry], batch: PyTree, size: int) -> Carry:
        """`vmap`, for a function of which `size` calls fill a core's cache."""

    @abc.abstractmethod
    def alone_on_a_cpu(self, function: Callable[..., Carry]) -> Callable[..., Carry]:
        """`function`, which on a CPU `vmap` then calls for one member of a batch at a time."""


class CpuLoops(AbstractLoops):
    """Rolled loops that stay in a core's cache."""

    lanes, skips_turns = 1024, True
    most_judged_by_numpy = math.inf

    def scan(self, step: Step, start: Carry, rows: PyTree) -> tuple[Carry, Any]:
        return _scan(step, start, rows)

    def scan_rows(
        self, step: Callable[..., Carry], start: Carry, *rows: PyTree, reverse: bool = False
    ) -> Carry:
        # JAX 0.10 pays 45 ns for each operation, however narrow, so a few chains take 8 rows in a
        # turn, which halves the time of 8 chains.
        width = max(math.prod(x.shape[1:]) for x in jax.tree.leaves(rows))
        unroll = _UNROLL if width <= _FEW_LANES and not reverse else 1
        return _last_carry(step, start, rows, reverse=reverse, unroll=unroll)

    def scan_first(
        self, count: Int[Array, ""], step: Step, start: Carry, rows: PyTree, room: PyTree
    ) -> tuple[Carry, Any]:
        def turn(index: Index, both: tuple[Carry, PyTree]) -> tuple[Carry, PyTree]:
            carry, outputs = both
            carry, output = step(carry, _row(rows, index))
            return carry, _with_row(outputs, index, output)

        return fori_loop(count.astype(np.uint32), turn, (start, room))

    def rounded_once(self, state: Carry) -> Carry:
        return state

    def sum_rows(self, term: Callable[..., PyTree], *rows: PyTree) -> Any:
        # A loop runs in vector lanes, in a third of `sum`'s time.
        def add(so_far: PyTree, *row: PyTree) -> PyTree:
            return jax.tree.map(jnp.add, so_far, term(*row))

        return self.scan_rows(add, jax.tree.map(SUM.filled, _shapes(term, rows)), *rows)

    def fold_rows(
        self, since: Index, count: Index, term: Callable[..., Carry], folds: PyTree, *rows: Array
    ) -> Carry:
        def turn(index: Index, so_far: Carry) -> Carry:
            # Keeping an extreme is a slow store. One for four rows saves a tenth of a simple run.
            for offset in range(ROWS_IN_A_TURN):
                own = term(*_row(rows, since + ROWS_IN_A_TURN * index + offset))
                so_far = jax.tree.map(lambda fold, a, b: fold.in_a_loop(a, b), folds, so_far, own)
            return so_far

        start = jax.tree.map(Fold.filled, folds, _shapes(term, rows))
        return fori_loop(count // ROWS_IN_A_TURN, turn, start)

    def join_into(
        self,
        table: Carry,
        first: Index,
        count: Index,
        most: int,
        part: Callable[[Index], Carry],
        join: Join,
        nothing: Carry,
    ) -> tuple[Carry, Carry]:
        def turn(index: Index, both: tuple[Carry, Carry]) -> tuple[Carry, Carry]:
            (table, whole), own, place = both, part(index), first + index
            return _with_row(table, place, join(_row(table, place), own)), join(whole, own)

        return fori_loop(count, turn, (table, nothing))

    def repeat(
        self, count: Int[Array, ""], most: int, step: Callable[[Carry], Carry], start: Carry
    ) -> Carry:
        return fori_loop(jnp.minimum(count, most), lambda _, carry: step(carry), start)

    def fixed_point(self, most: int, step: Callable[[Array], Array], start: Array) -> Array:
        def turn(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            old, _ = carry
            new = step(old)
            return new, (new != old).any()

        return while_loop(lambda carry: carry[1], turn, (start, jnp.asarray(True)))[0]

    def map(self, function: Callable[[Any], Carry], batch: PyTree, size: int) -> Carry:
        count = len(jax.tree.leaves(batch)[0])
        if count < 2 * size:  # One group, as when an outer `map` has made it.
            return jax.vmap(function)(batch)
        # A mesh gives each device a run of the batch, so a turn takes a group from every run.
        runs = math.gcd(count, _automatic_devices(batch))
        length = count // runs
        # A last group of another size would be compiled apart.
        even = [each for each in range(size // 2 + 1, 2 * size) if length % each == 0]
        each = min(even, key=lambda each: abs(each - size), default=size)
        if runs == 1:
            return lax.map(function, batch, batch_size=each)
        return _map_across_runs(function, batch, runs, min(each, length))

    def alone_on_a_cpu(self, function: Callable[..., Carry]) -> Callable[..., Carry]:
        return jax.custom_batching.sequential_vmap(function)


class AcceleratorLoops(AbstractLoops):
    """Loops that launch few kernels and never make the host wait."""

    lanes, skips_turns = 2**18, False
    most_judged_by_numpy = 10**5

    def scan(self, step: Step, start: Carry, rows: PyTree) -> tuple[Carry, Any]:
        return _scan(step, start, rows, unroll=_UNROLL)

    def scan_rows(
        self, step: Callable[..., Carry], start: Carry, *rows: PyTree, reverse: bool = False
    ) -> Carry:
        unroll = _UNROLL if reverse else _LONG_UNROLL
        return _last_carry(step, start, rows, reverse=reverse, unroll=unroll)

    def scan_first(
        self, count: Int[Array, ""], step: Step, start: Carry, rows: PyTree, room: PyTree
    ) -> tuple[Carry, Any]:
        def turn(old: Carry, marked_row: tuple[Array, PyTree]) -> tuple[Carry, Any]:
            is_wanted, row = marked_row
            new, output = step(old, row)
            return _select(is_wanted, new, old), output

        # Copies of a step that is long, or has loops of its own, only take longer to compile.
        program = str(jax.make_jaxpr(step)(start, _row(rows, 0)))
        is_long = program.count(" = ") > _MOST_UNROLLED_OPERATIONS
        unroll = 1 if is_long or _CONTROL_FLOW.search(program) else _LONG_UNROLL
        wanted = np.arange(len(jax.tree.leaves(room)[0]), dtype=np.int32) < count
        return _scan(turn, start, (wanted, rows), unroll=unroll)

    def rounded_once(self, state: Carry) -> Carry:
        # XLA would otherwise compute a state again for each of its uses, and may round the
        # copies differently. A rejected move could then look like a change.
        return lax.optimization_barrier(state)

    def sum_rows(self, term: Callable[..., PyTree], *rows: PyTree) -> Any:
        return jax.tree.map(lambda terms: terms.sum(0), jax.vmap(term)(*rows))

    def fold_rows(
        self, since: Index, count: Index, term: Callable[..., Carry], folds: PyTree, *rows: Array
    ) -> Carry:
        places = np.arange(len(rows[0]), dtype=np.uint32)
        is_wanted = (places >= since) & (places < since + count)

        def folded(fold: Fold, terms: Array) -> Array:
            return fold.along_axis(
                jax.vmap(jnp.where, (0, 0, None))(is_wanted, terms, fold.identity), 0
            )

        return jax.tree.map(folded, folds, jax.vmap(term)(*rows))

    def join_into(
        self,
        table: Carry,
        first: Index,
        count: Index,
        most: int,
        part: Callable[[Index], Carry],
        join: Join,
        nothing: Carry,
    ) -> tuple[Carry, Carry]:
        # At the end of the table the window begins before `first`, where the indices wrap around.
        begin = jnp.minimum(first, len(jax.tree.leaves(table)[0]) - most)
        parts = jax.vmap(part)(begin - first + np.arange(most, dtype=np.uint32))
        window = jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, begin, most), table)
        put = functools.partial(lax.dynamic_update_slice_in_dim, start_index=begin, axis=0)
        whole = functools.reduce(join, (_row(parts, index) for index in range(most)))
        return jax.tree.map(put, table, join(window, parts)), whole

    def repeat(
        self, count: Int[Array, ""], most: int, step: Callable[[Carry], Carry], start: Carry
    ) -> Carry:
        return fori_loop(most, lambda turn, old: _select(turn < count, step(old), old), start)

    def fixed_point(self, most: int, step: Callable[[Array], Array], start: Array) -> Array:
        return fori_loop(most, lambda _, carry: step(carry), start)

    def map(self, function: Callable[[Any], Carry], batch: PyTree, size: int) -> Carry:
        return jax.vmap(function)(batch)

    def alone_on_a_cpu(self, function: Callable[..., Carry]) -> Callable[..., Carry]:
        return function


CPU, ACCELERATOR = CpuLoops(), AcceleratorLoops()
_in_use = contextvars.ContextVar[AbstractLoops | None]("loops", default=None)


def for_platform(platform: str) -> AbstractLoops:
    """The loops that suit a platform. No other place chooses them."""
    return CPU if platform == "cpu" else ACCELERATOR


def loops(arguments: PyTree = None) -> AbstractLoops:
    """Those of the kernel that is being traced, or else of one that is given these arguments."""
    return _in_use.get() or for_platform(platform_of(arguments))


@contextlib.contextmanager
def using(chosen: AbstractLoops) -> Iterator[None]:
    """Trace with these loops."""
    token = _in_use.set(chosen)
    try:
        yield
    finally:
        _in_use.reset(token)


def while_loop(
    unfinished: Callable[[Carry], Bool[Array, ""]], step: Callable[[Carry], Carry], start: Carry
) -> Carry:
    """`lax.while_loop`, also inside `shard_map`. The host waits for an accelerator at each turn."""
    varied = same_variation(step, start)
    return lax.while_loop(unfinished, lambda carry: varied(step(carry)), varied(start))


def fori_loop(count: Any, step: Callable[[Any, Carry], Carry], start: Carry) -> Carry:
    """`lax.fori_loop` from 0, also inside `shard_map`. A Python `count` gives a fixed length."""
    zero = 0 if isinstance(count, int) else jnp.zeros_like(count)
    varied = same_variation(step, zero, start)
    return lax.fori_loop(zero, count, lambda *given: varied(step(*given)), varied(start))


def _scan(step: Step, start: Carry, rows: PyTree, **settings: Any) -> tuple[Carry, Any]:
    varied = same_variation(lambda carry, rows: step(carry, _row(rows, 0)), start, rows)

    def turn(carry: Carry, row: PyTree) -> tuple[Carry, Any]:
        carry, output = step(carry, row)
        return varied(carry), output

    return lax.scan(turn, varied(start), rows, **settings)


def _last_carry(step: Callable[..., Carry], start: Carry, rows: tuple, **settings: Any) -> Carry:
    return _scan(lambda carry, row: (step(carry, *row), None), start, rows, **settings)[0]


def _row(rows: PyTree, index: Any) -> Any:
    return jax.tree.map(lambda x: lax.dynamic_index_in_dim(x, index, keepdims=False), rows)


def _with_row(rows: PyTree, index: Index, row: PyTree) -> Any:
    put = functools.partial(lax.dynamic_update_index_in_dim, index=index, axis=0)
    return jax.tree.map(put, rows, row)


def _shapes(term: Callable[..., PyTree], rows: tuple) -> Any:
    return jax.eval_shape(lambda every: term(*_row(every, 0)), rows)


def _select(condition: Bool[Array, ""], yes: Carry, no: Carry) -> Carry:
    return jax.tree.map(functools.partial(jnp.where, condition), yes, no)


def _map_across_runs(
    function: Callable[[Any], Carry], batch: PyTree, runs: int, each: int
) -> Carry:
    """`lax.map` over a batch of equal runs, with `each` members of every run in a turn."""
    count = len(jax.tree.leaves(batch)[0])
    length = count // runs
    turns = math.ceil(length / each)

    def by_turn(x: Array) -> Array:
        by_run = x.reshape(runs, length, *x.shape[1:])
        padded = jnp.concatenate([by_run, by_run[:, : turns * each - length]], axis=1)
        groups = padded.reshape(runs, turns, each, *x.shape[1:]).swapaxes(0, 1)
        return groups.reshape(turns, runs * each, *x.shape[1:])

    def in_order(x: Array) -> Array:
        groups = x.reshape(turns, runs, each, *x.shape[2:]).swapaxes(0, 1)
        padded = groups.reshape(runs, turns * each, *x.shape[2:])
        return padded[:, :length].reshape(count, *x.shape[2:])

    # A second `vmap`, over the runs, is shorter to write but 1.4 times as slow on JAX 0.10.
    found = lax.map(jax.vmap(function), jax.tree.map(by_turn, batch))
    return jax.tree.map(in_order, found)


def _automatic_devices(tree: PyTree) -> int:
    """How many devices the compiler may spread these arrays over."""
    mesh = mesh_of(tree)
    return math.prod(mesh.shape[axis] for axis in mesh.auto_axes)

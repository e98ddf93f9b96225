"""What a method is."""

import abc
import copy
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
from jaxtyping import PyTree

from jregen._chain import Traits
from jregen._method_names import method_name
from jregen._validation import require, truth_value
from jregen.checks._input import Bounds
from jregen.checks._variance import FEWEST_DRAWS, RunEvidence, TotalVariance
from jregen.results._statistics import Candidate, SufficientStatistics
from jregen.sums._draws import Segment
from jregen.sums._stored import PieceScan, StoredPaths


class Needs(NamedTuple):
    """What a method asks of a path, so that the drivers can refuse a mismatch early."""

    atom: int | None = 0  # the atom whose cycles it is built on; None if it needs no weights
    highest_atom: int = 0  # the largest atom that it looks for
    atoms: int | None = None  # if set, every atom on the path must be below this
    lag: int = 1
    coins: bool = False
    optional_weights: bool = False  # it uses them if the first draws have them
    chances: bool = True  # any weights that it is built on must be at most 1

    @property
    def links_atoms(self) -> bool:
        """Whether it relates several atoms, so that pooled chains must number them alike."""
        return self.atoms not in (None, 1)


def defined_in(kind: type, name: str) -> type:
    """The class from which `kind` has this attribute."""
    return next(base for base in kind.__mro__ if name in vars(base))


class AbstractMethod(eqx.Module):
    """A method sees segments of draws, and does not know where they came from.

    Its state has two parts, each with lanes on the last axis. `update` replaces the *memory* and
    adds to the *totals*, which are floats and are summed with compensation in float32. Any `Sum`
    or `Form` in either part is kept in the same centring as `segment.z`.
    """

    # Whether a weight above 1 is a fault. The drivers set it, through `with_bounds`.
    _bounded: bool = eqx.field(default=True, static=True, init=False, repr=False)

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

    def _piece_scans(self, paths: StoredPaths) -> PyTree[PieceScan]:
        """What the method takes from the one loop over the pieces of stored paths, if anything."""
        return None

    def _update_stored(
        self, memory: Any, totals: Any, paths: StoredPaths, pieces: Any
    ) -> tuple[PyTree, PyTree]:
        """`update` on every segment of stored paths. A method may know a faster way to the same.

        `pieces` has the sums of its `_piece_scans`, with the pieces on the first axis.
        """
        return paths.in_segments(self.update, memory, totals)

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if not issubclass(defined_in(cls, "_update_stored"), defined_in(cls, "update")):
            # The faster way is that of another `update`, and would bypass this one.
            cls._piece_scans = AbstractMethod._piece_scans  # type: ignore[method-assign]
            cls._update_stored = AbstractMethod._update_stored  # type: ignore[method-assign]

    def _suited_to(self, traits: Traits) -> Self:
        """The method to run on a model with these traits, if it adapts to them."""
        return self

    def _unbounded(self) -> Self:
        """The method to run on weights that may exceed 1."""
        needs = self.needs()
        require(
            needs.atom is None or not needs.chances,
            f"{type(self).__name__} needs true regenerations. Fitted weights, and any with "
            "bounded=False, can exceed 1, so no coin can be flipped for them. Use MultiAtom, "
            "Derandomized or Auto, which flip none.",
        )
        method = copy.copy(self)
        object.__setattr__(method, "_bounded", False)
        return method


class AbstractEstimator(AbstractMethod):
    """A method that estimates σ², and so gives an `Estimate`.

    Its finished sums must add when chains are pooled, and their last two axes are (column, lane).
    """

    _uses_cycles: ClassVar[bool] = False  # whether those sums are `CycleSums`
    _fewest_draws: ClassVar[int] = FEWEST_DRAWS  # that give an error bar

    def finish(self, memory: Any, totals: Any, path: SufficientStatistics) -> SufficientStatistics:
        """`path` with the sums that `variance` reads. By default those are the totals."""
        return path.estimated_by(self, totals)

    @abc.abstractmethod
    def variance(self, sums: Any, run: RunEvidence) -> TotalVariance:
        """time × σ², its degrees of freedom and the method's own flags, but for faults.

        The sums are those of a chain or a pool, centred at its mean. They are NumPy's unless they
        are traced. Only the method's static fields are kept for it. `finish` flags bad input.
        """

    @property
    def _name(self) -> str:
        return method_name(type(self))

    def _candidates(self, sums: Any) -> tuple[Candidate, ...]:
        """The estimators that `variance` chooses among, from the one that it prefers."""
        return (Candidate(self, sums, "it was asked for"),)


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


def with_bounds(methods: PyTree, bounded: bool) -> Any:
    """A pytree of methods, for weights that are at most 1 or for those that need not be."""
    if truth_value("bounded", bounded):
        return methods
    leaves, structure = flatten_methods(methods)
    return jax.tree.unflatten(structure, [method._unbounded() for method in leaves])


def bounds_of(methods: Methods) -> Bounds:
    """What these methods allow in a path."""
    return Bounds(
        atoms=min(filter(None, (method.needs().atoms for method in methods)), default=None),
        chances=any(method._bounded for method in methods),
    )

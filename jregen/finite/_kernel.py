"""A transition matrix with its labels and what has been worked out about it."""

import functools
from typing import Any

import numpy as np
from jaxtyping import Float

from jregen.finite import _graph
from jregen.finite._alias import AliasTable
from jregen.finite._holding import Holding
from jregen.finite._matrices import Matrix, Vector
from jregen.finite._minorization import Minorization
from jregen.finite._model import TableModel
from jregen.finite._states import States, abridged
from jregen.finite._steady import Steady


class Kernel:
    """What discrete and continuous time share: the classes, the steady state and the model."""

    def __init__(self, matrix: Matrix, states: States) -> None:
        self.matrix, self.states = matrix, states

    @functools.cached_property
    def closed(self) -> list[_graph.Members]:
        """The closed classes."""
        return _graph.closed_classes(self.matrix > 0)

    @property
    def closed_labels(self) -> list[tuple]:
        """The closed classes by label."""
        return [tuple(self.states.labels[i] for i in members) for members in self.closed]

    @property
    def recurrent(self) -> _graph.Members:
        """The only closed class."""
        if len(self.closed) > 1:
            listed = ", ".join(f"{{{abridged(labels)}}}" for labels in self.closed_labels[:20])
            raise ValueError(
                f"The chain has {len(self.closed):,} closed classes, so its steady state depends "
                f"on the start: {listed}{', …' * (len(self.closed) > 20)}. Build a chain from one "
                "class, ask for hitting times, or simulate model(start=...)."
            )
        return self.closed[0]

    @functools.cached_property
    def steady(self) -> Steady:
        """The chain on its closed class."""
        return Steady(self.restrict(self.matrix))

    @property
    def law(self) -> Vector:
        """The stationary law over all states."""
        return self.extend(self.steady.law)

    @functools.cached_property
    def moves(self) -> AliasTable:
        """The table that draws a move."""
        return AliasTable(self.matrix)

    def restrict(self, matrix: Matrix) -> Matrix:
        """The rows and columns of the closed class."""
        members = self.recurrent
        return matrix if len(members) == len(matrix) else matrix[np.ix_(members, members)]

    def extend(self, on_class: Float[np.ndarray, " members"]) -> Vector:
        """A vector on the closed class, with zeros for the transient states."""
        vector = np.zeros(len(self.matrix))
        vector[self.recurrent] = on_class
        return vector

    def start(self, given: Any) -> Vector:
        """The law meant by a label, a law, a minorization or `None`."""
        if isinstance(given, Minorization):
            return self.states.law(given.phi, "start")
        if given is None:
            return self.law
        if given in self.states or isinstance(given, str) or not np.iterable(given):
            return np.eye(1, len(self.matrix), self.states.index(given))[0]
        return self.states.law(given, "start")

    def model(
        self, f: Any, weights: Matrix | None, start: Any, holding: Holding | None = None
    ) -> TableModel:
        """The model that observes `f`."""
        values = self.states.values(f, columns=True)
        # A time average is a ratio, and has a start-up bias from any start.
        stationary = start is None and holding is None
        first = AliasTable(self.start(start)[None])
        return TableModel(first, self.moves, values, weights, holding, stationary)

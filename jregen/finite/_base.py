"""What finite chains in discrete and in continuous time have in common."""

import functools
from collections.abc import Hashable
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jregen._chain import AbstractChain, Move, Traits
from jregen._validation import is_traced
from jregen.finite import _hitting
from jregen.finite._averages import Average
from jregen.finite._holding import Holding
from jregen.finite._kernel import Kernel
from jregen.finite._matrices import Matrix, Vector
from jregen.finite._model import TableModel
from jregen.finite._states import States
from jregen.random import Noise


class AbstractFiniteChain(AbstractChain):
    """Labelled states with a matrix of moves. As a model, every state is an atom of weight 1."""

    _matrix: Matrix
    _states: States = eqx.field(static=True)
    _model: TableModel
    _no_start: str | None = eqx.field(static=True)

    def __init__(self, matrix: Matrix, states: States, holding: Holding | None = None) -> None:
        matrix.flags.writeable = False
        self._matrix, self._states = matrix, states
        try:
            model, fault = self._kernel.model(None, None, None, holding), None
        except ValueError as error:
            # Without a stationary law there is no default start, but hitting times still work.
            model, fault = self._kernel.model(None, None, states.labels[0], holding), str(error)
        self._model, self._no_start = model, fault

    @functools.cached_property
    def _kernel(self) -> Kernel:
        if is_traced(self._matrix):
            raise ValueError("Exact answers are computed in NumPy; ask for them outside jit.")
        return Kernel(np.asarray(self._matrix, dtype=np.float64), self._states)

    @property
    def _moments(self) -> Float[np.ndarray, "k n"]:
        holding = self._model.holding
        return np.ones((4, self.size)) if holding is None else np.asarray(holding.moments)

    @property
    def labels(self) -> tuple:
        """The labels of the states, in matrix order."""
        return self._states.labels

    @property
    def size(self) -> int:
        """The number of states."""
        return len(self.labels)

    def index(self, label: Hashable) -> int:
        """The row of a state, which is also its atom and its simulated position."""
        return self._states.index(label)

    def indicator(self, labels: Any) -> Vector:
        """The function that is 1 on one state or a collection of them, and 0 elsewhere."""
        return self._states.mask(labels).astype(float)

    def closed_classes(self) -> list[tuple]:
        """The labels in each class that cannot be left. The other states are transient."""
        return self._kernel.closed_labels

    def stationary(self) -> Vector:
        """The long-run share of time in each state, each to full relative accuracy.

        Raises:
            ValueError: If there are several closed classes, as for every steady-state question.
        """
        time = self._kernel.law * self._moments[0]
        return time / time.sum()

    def mean(self, f: Any = None) -> float:
        """The long-run time average of `f`."""
        return Average(self._kernel, f, self._moments).mean

    def variance(self, f: Any = None) -> float:
        """The variance of `f` under the stationary law."""
        return Average(self._kernel, f, self._moments).variance

    def hitting_chances(self, targets: Any) -> Vector:
        """The chance of ever being in `targets`, one label or several, from each state."""
        return _hitting.chances(self._kernel.matrix, self._states.mask(targets))

    def hitting_times(self, targets: Any) -> Vector:
        """The expected time until `targets` is hit: 0 on it, infinite where it may be missed."""
        return self.hitting_rewards(np.ones(self.size), targets)

    def hitting_rewards(self, f: Any, targets: Any) -> Vector:
        """The expected total of `f` before `targets` is hit, from each state.

        The start counts and the state hit does not. The chain may instead be trapped where `f` is
        not 0. The total is then ±∞, by the sign of the mean there, or NaN if there is no such sign.
        """
        values = self._states.values(f) * self._moments[0]
        return _hitting.rewards(self._kernel.matrix, values, self._states.mask(targets))

    def absorption_times(self) -> Vector:
        """The expected time until a closed class is entered, from each state."""
        return self.hitting_times([label for found in self.closed_classes() for label in found])

    def init(self, key: PRNGKeyArray, /) -> Int[Array, ""]:
        if self._no_start is not None:
            raise ValueError(self._no_start)
        return self._model.init(key)

    def noise(self, draw: Noise, /) -> tuple[Array, ...]:
        return self._model.noise(draw)

    def step(self, state: Int[Array, ""], noise: tuple[Array, ...], /) -> tuple[Array, Move]:
        return self._model.step(state, noise)

    def observe(self, position: Int[Array, ""], /) -> Float[Array, ""]:
        return self._model.observe(position)

    def traits(self) -> Traits:
        return self._model.traits()

"""A Markov chain given by its transition matrix."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from jregen._chain import AbstractChain
from jregen._validation import whole_number
from jregen.finite import _graph, _powers, _spectrum, _splitting
from jregen.finite._averages import Average
from jregen.finite._base import AbstractFiniteChain
from jregen.finite._matrices import Matrix, transition_matrix
from jregen.finite._minorization import Minorization, Ranked
from jregen.finite._splitting import Splitter, one_step_weights, regenerating


class FiniteChain(AbstractFiniteChain):
    """A chain with finitely many states: exact answers in float64, and a model to simulate.

    States are named by label, and arrays are in matrix order. A function `f` is an array, a mapping
    from labels, or a function of the label; the default is the labels if they are numbers, else the
    indices. If you pass the chain itself to `simulate`, it starts from π and observes that default,
    and every state is an atom of weight 1.

    Args:
        matrix: Entry (x, y) is the chance of a move from x to y. Dense, SciPy sparse or a pandas
            DataFrame, with at most `MAX_STATES` rows. Rows whose sums are within 0.03 of 1 are
            rescaled, with a warning.
        labels: One for each state. The default is 0, 1, …, or the index of a DataFrame.
    """

    def __init__(self, matrix: Any, labels: Sequence | None = None) -> None:
        super().__init__(*transition_matrix(matrix, labels))

    def __repr__(self) -> str:
        return f"FiniteChain({self.size} states)"

    @property
    def matrix(self) -> Matrix:
        """The transition matrix, read-only, with rows that sum to 1."""
        return self._matrix

    def period(self) -> int:
        """The period of the closed class."""
        return _graph.period(self._kernel.restrict(self._kernel.matrix) > 0)

    def tavc(self, f: Any = None) -> float:
        """σ², the limit of n Var(mean of f).

        It is π·(g (2s - g)), where g = f - π·f and s - P s = g. The chain may be periodic.
        """
        return Average(self._kernel, f).tavc

    def expectation(self, f: Any, steps: int, start: Any, *, cumulative: bool = False) -> float:
        """E f(Xₙ) for n = `steps`, or E[f(X₀) + … + f(Xₙ)] if `cumulative`.

        `start` gives X₀: a label, a law, a `Minorization` for its φ, or `None` for π.
        """
        values, steps = self._states.values(f), whole_number("steps", steps)
        last, total = _powers.expectations(self._kernel.matrix, values, steps)
        return float(self._kernel.start(start) @ (total if cumulative else last))

    def minorization(self, phi: Any, *, lag: int = 1, lam: Any = None) -> Minorization:
        """The bound Pᵐ(x, ·) ≥ λ(x) φ for a law `phi` and m = `lag`.

        λ(x) is the largest possible, min Pᵐ(x, y) / φ(y), unless a smaller `lam` is given.
        """
        lam = None if lam is None else self._states.values(lam, "lam")
        return Splitter(self._kernel, lag).of(self._states.law(phi, "phi"), "given", lam)

    def row_minorization(self, label: Hashable, *, lag: int = 1) -> Minorization:
        """φ is a row of Pᵐ: every visit to that state regenerates, and so may other moves."""
        return Splitter(self._kernel, lag).row(self.index(label))

    def return_minorization(self, label: Hashable, *, lag: int = 1) -> Minorization:
        """Classical regeneration: the weight is 1 on arrival at that state, and 0 elsewhere."""
        return Splitter(self._kernel, lag).returns(self.index(label))

    def best_row(self, *, lag: int = 1) -> Minorization:
        """The row minorization with the highest rate."""
        splitter = Splitter(self._kernel, lag)
        return splitter.row(splitter.rows_by_rate()[0])

    def best_minorization(self, *, lag: int = 1) -> Minorization:
        """The φ that maximises the rate Σ π(x) min Pᵐ(x, y) / φ(y).

        It is proven optimal, up to rounding, for at most 12 recurrent states, and for larger chains
        that are sparse enough. Otherwise it comes from a local search, and `proven` is false. Its
        rate is never below that of the best row.
        """
        return Splitter(self._kernel, lag).best()

    def estimator_variance(
        self, f: Any, phi: Any, p: float = 0.0, *, epsilon: float = 1.0
    ) -> float:
        """η², the limit of n Var(V) for the regenerative estimator V of σ².

        Args:
            f: The function whose σ² is estimated.
            phi: A law, taken with its largest λ, or a `Minorization`. Over m > 1 steps, the
                answer is for a coin at every m-th step, with no restarts.
            p: 0 for `Derandomized`, 1 for `Standard`, or the p of `Rerandomized`.
            epsilon: A factor in (0, 1] that thins every weight.
        """
        minorization = regenerating(self._kernel, phi)
        return Average(self._kernel, f).estimator_variance(minorization, p, epsilon)

    def rank_minorizations(self, f: Any = None, p: float = 0.0) -> list[Ranked]:
        """One-step minorizations with their exact η² for `f`, best first.

        The candidates are the best minorization, every row, every return state, π and the uniform
        law, without those whose rate is under 1e-50. Past 200 states, only the three fastest rows
        and return states are tried.
        """
        average = Average(self._kernel, f)
        return _splitting.rank(self._kernel, lambda option: average.estimator_variance(option, p))

    def tail_exponent(self, phi: Any) -> float:
        """ν such that a cycle outlasts n steps with chance about exp(-ν n).

        For a law or a `Minorization`, it is -log(ρ) / m, where ρ is the spectral radius of
        Pᵐ - λφ on the states that a cycle can reach. It is infinite if cycles are bounded.
        """
        return _splitting.tail_exponent(self._kernel, regenerating(self._kernel, phi))

    def relaxation_rate(self) -> float:
        """γ such that the law of Xₙ is within about exp(-γ n) of π, from the worst start.

        It is -log of the second largest eigenvalue modulus: 0 for a periodic chain and infinite
        for independent draws. A `RuntimeWarning` says when rounding makes it unreliable.
        """
        matrix, members = self._kernel.matrix, self._kernel.recurrent
        rows = np.delete(matrix, members, axis=0)
        entering = _spectrum.escape_rate(np.delete(rows, members, 1), rows[:, members].sum(axis=1))
        return min(entering, _spectrum.mixing_rate(self._kernel.steady))

    def model(self, f: Any = None, minorization: Any = None, *, start: Any = None) -> AbstractChain:
        """A model for `simulate` and `sample`, whose position is the index of the state.

        A step is one look-up in an alias table, whatever the number of states.

        Args:
            f: What to observe: one value or one row of values for each state.
            minorization: A law or a one-step `Minorization`. The default makes every state an
                atom of weight 1, numbered by its index.
            start: The state before the first move: a label, a law, a `Minorization` for its φ,
                or `None` for π.
        """
        return self._kernel.model(f, one_step_weights(self._kernel, minorization), start)

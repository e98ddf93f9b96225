"""η², the limit of time × Var(V), for any weights, lag, p and holding times.

Cut the path into blocks, each ending at a draw that has a weight. With centred values, let

    S = the sum of the block's values but the last,    g = the last value times its duration d,
    G = S + g,    T = the block's length in time,      C = 1 - the weight after any coin.

The forward scan carries a ← C a + G, and the block adds G² + 2a(S + C g) to the total. So the error
of the total is the sum of h = h0 + a k over the blocks, with k = 2(S + C g) and
h0 = G² - σ² T - ξ G, where ξ G accounts for the estimated mean. η² is the TAVC of h per unit of
time. The expected sum of h from (x, a) onward is linear in a, s0(x) + a s1(x), which leaves only
linear systems of the size of the chain.
"""

import dataclasses
import functools
from math import comb

import numpy as np
from jaxtyping import Float

from jregen.finite._elimination import Elimination
from jregen.finite._matrices import Matrix, Vector
from jregen.finite._steady import Steady


@dataclasses.dataclass(frozen=True)
class _Polynomial:
    """Coefficients by the powers of (S, g, d, C)."""

    terms: dict[tuple[int, ...], float]

    def __add__(self, other: "_Polynomial") -> "_Polynomial":
        sums = {powers: self.terms.get(powers, 0.0) + a for powers, a in other.terms.items()}
        return _Polynomial(self.terms | sums)

    def __mul__(self, other: "_Polynomial") -> "_Polynomial":
        product: dict[tuple[int, ...], float] = {}
        for left, a in self.terms.items():
            for right, b in other.terms.items():
                powers = tuple(i + j for i, j in zip(left, right, strict=True))
                product[powers] = product.get(powers, 0.0) + a * b
        return _Polynomial(product)

    def __rmul__(self, factor: float) -> "_Polynomial":
        return _Polynomial({powers: factor * a for powers, a in self.terms.items()})


_ONE, _S, _LAST, _D, _C = (
    _Polynomial({tuple(int(i == k) for i in range(4)): 1.0}) for k in range(-1, 4)
)


class ChainTerms:
    """What η² needs that does not depend on the weights.

    Args:
        skeleton: The chain over `lag` steps.
        matrix: The chain over one step.
        centred: The centred values.
        tavc: Their σ².
        lag: The steps in a block.
        durations: Moments 0 to 4 of the time in each state; all ones unless `lag` is 1.
    """

    def __init__(
        self,
        skeleton: Steady,
        matrix: Matrix,
        centred: Vector,
        tavc: float,
        lag: int,
        durations: Float[np.ndarray, "5 n"],
    ) -> None:
        self.skeleton, self.centred, self.tavc = skeleton, centred, tavc
        self.lag, self.durations = lag, durations
        self.interior = [skeleton.matrix]
        if lag > 1:
            one_step = [matrix * centred**i for i in range(5)]
            self.interior = [moment @ matrix for moment in _repeat(one_step, lag - 1)]

    def estimator_variance(self, weights: Matrix, p: float) -> float:
        """η² of the estimator that flips coins of chance p × `weights`."""
        law, kernel = self.skeleton.law, self.skeleton.matrix
        no_coin = (1 - p) + p * (1 - weights)
        kept = np.divide(1 - weights, no_coin, out=np.zeros_like(weights), where=no_coin > 0)
        mean = _Expectation(self, [1.0, 1 - weights, (1 - weights) * kept])
        # 1 - E C², in a form that does not cancel for small weights.
        lost = weights * (1 + (1 - p) * kept)
        once = Elimination(mean.kernel(0, 1), (kernel * weights).sum(axis=1))
        twice = Elimination(mean.kernel(0, 2), (kernel * lost).sum(axis=1))

        total, time, k = _S + _LAST, (self.lag - 1) * _ONE + _D, 2 * (_S + _C * _LAST)
        carried = once.solve_left(mean.into(law, total))
        carried_time = once.solve_left(mean.into(law, time))
        carried_square = twice.solve_left(
            mean.into(law, total * total) + mean.into(carried, 2 * _C * total)
        )
        block_time = law @ mean.of(time)
        xi = (
            law @ mean.of(2 * total * time)
            + carried_time @ mean.of(k)
            + carried @ mean.of(2 * ((self.lag - 1) * _ONE + _C * _D))
        ) / block_time
        h0 = total * total + (-self.tavc) * time + float(-xi) * total
        s1 = once.solve(mean.of(k))
        s0 = self.skeleton.poisson(mean.of(h0) + mean.of(total, s1))

        per_block = (
            law @ (mean.of(h0 * h0) + 2 * mean.of(h0, s0) + 2 * mean.of(h0 * total, s1))
            + 2 * carried @ (mean.of(h0 * k) + mean.of(k, s0) + mean.of(k * total + h0 * _C, s1))
            + carried_square @ (mean.of(k * k) + 2 * mean.of(k * _C, s1))
        )
        return max(float(per_block / block_time), 0.0)


class _Expectation:
    """Expectations of a polynomial over one block, from its first state x to its last state y."""

    def __init__(self, terms: ChainTerms, discounts: list[Matrix | float]) -> None:
        self._terms = terms
        self.kernel = functools.cache(lambda i, c: terms.interior[i] * discounts[c])

    def of(self, polynomial: _Polynomial, at_end: Vector | float = 1.0) -> Vector:
        """E[polynomial × at_end(y)] for each x."""
        parts = [kernel @ (factor * at_end) for kernel, factor in self._parts(polynomial)]
        return np.sum(parts, axis=0)

    def into(self, at_start: Vector, polynomial: _Polynomial) -> Vector:
        """The sum over x of at_start(x) E[polynomial; y], for each y."""
        parts = [(at_start @ kernel) * factor for kernel, factor in self._parts(polynomial)]
        return np.sum(parts, axis=0)

    def _parts(self, polynomial: _Polynomial) -> list[tuple[Matrix, Vector]]:
        terms = self._terms
        return [
            (self.kernel(i, c), coefficient * terms.centred**j * terms.durations[j + d])
            for (i, j, d, c), coefficient in polynomial.terms.items()
            if i < len(terms.interior)
        ]


def _repeat(moments: list[Matrix], times: int) -> list[Matrix]:
    """E[sum^i; y] from x over `times` stretches, given the same for one stretch."""
    if times == 1:
        return moments
    half = _repeat(moments, times // 2)
    return _join(_join(half, half), moments) if times % 2 else _join(half, half)


def _join(first: list[Matrix], second: list[Matrix]) -> list[Matrix]:
    return [
        np.sum([comb(i, j) * (first[j] @ second[i - j]) for j in range(i + 1)], axis=0)
        for i in range(len(first))
    ]

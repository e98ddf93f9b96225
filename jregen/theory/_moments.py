"""Exact means and variances of the estimators on independent draws with a constant weight.

Given the coins, n V is a quadratic form in the draws, with coefficients that are products of
independent discounts. Its moments are therefore sums, over ordered times, of one geometric factor
per gap, and each such sum is a divided difference of x^n (of e^(xt) in the limit). They cancel
badly at small ε or t, so they are taken in decimal arithmetic with digits to spare.
"""

import dataclasses
import decimal
import math
from collections.abc import Callable, Sequence
from decimal import Decimal
from typing import NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Float

from jregen._validation import require
from jregen.theory._variants import Centring, LastCycle, check_variant

Numbers = Float[ArrayLike, "..."] | Sequence[float]


class Moments(NamedTuple):
    """The first two moments of an estimate V of σ².

    Attributes:
        mean: E V / σ².
        variance: Var V / σ⁴.
    """

    mean: Float[np.ndarray, "..."]
    variance: Float[np.ndarray, "..."]


def moments(
    epsilon: Numbers,
    steps: Numbers,
    p: Numbers = 0.0,
    *,
    kurtosis: Numbers = 3.0,
    last_cycle: LastCycle = "counted",
    centring: Centring = "true",
) -> Moments:
    """The exact mean and variance of V(p) on n independent draws, each with weight ε.

    At the true mean and with the last cycle counted, E V = σ² and

        Var V / σ⁴ = (kurtosis − 1)/n + (4/n²) Σ_{0<d<n} (n − d) ρ^d,    ρ = (1 − ε)²/(1 − pε).

    The numeric arguments broadcast. This is NumPy float64 code, not for use under `jit`.

    Args:
        epsilon: The weight ε of every move, in (0, 1].
        steps: The number of draws n.
        p: From 0 (derandomized) to 1 (standard).
        kurtosis: E (X − μ)⁴ / σ⁴, which is 3 for normal draws.
        last_cycle: "counted", as `jregen.estimate` does, or "dropped": the standard estimator
            without the draws from its last regeneration on, still divided by n. For p < 1 that
            means its expectation given the path and the p-coins.
        centring: "true" as in `Estimate.tavc_at(true_mean)`, or "estimated" as in
            `Estimate.tavc`.
    """
    check_variant(last_cycle, centring)
    weight = _checked("epsilon", epsilon, "in (0, 1]", lambda x: (x > 0) & (x <= 1))
    n = _checked("steps", steps, "a whole number from 1", lambda x: (x >= 1) & (x == np.floor(x)))
    fourth = _checked("kurtosis", kurtosis, "at least 1", lambda x: x >= 1)

    def one(epsilon: float, n: float, p: float, kurtosis: float) -> tuple[float, float]:
        with _enough_digits(epsilon):
            run = _discrete_run(+Decimal(epsilon), int(n), Decimal(p))
            return _moments(run, Decimal(kurtosis), last_cycle, centring)

    return _broadcast(one, weight, n, _chance(p), fourth)


def limit_moments(
    t: Numbers,
    p: Numbers = 0.0,
    *,
    last_cycle: LastCycle = "counted",
    centring: Centring = "true",
) -> Moments:
    """The limit of `moments` as ε → 0 with n = t/ε, so that t regenerations are expected.

    At the true mean and with the last cycle counted, Var V / σ⁴ → 4 (c − 1 + e^−c) / c² with
    c = (2 − p) t. So V(p) has from 1 (small t) to 2/(2 − p) (large t) times the variance of the
    derandomized estimator. Henderson and Glynn (1997, section 5) drop the last cycle of the
    standard estimator and count that of the derandomized one.

    Args:
        t: The expected number of regenerations, above 0.
        p: From 0 (derandomized) to 1 (standard). It broadcasts with `t`.
        last_cycle: As in `moments`.
        centring: As in `moments`.
    """
    check_variant(last_cycle, centring)

    def one(t: float, p: float) -> tuple[float, float]:
        with _enough_digits(t):
            run = _continuous_run(Decimal(t), Decimal(p))
            return _moments(run, Decimal(3), last_cycle, centring)

    return _broadcast(one, _checked("t", t, "above 0", lambda x: x > 0), _chance(p))


@dataclasses.dataclass(frozen=True)
class _Run:
    """A run in discrete or continuous time.

    `ordered(k_1, …, k_m)` sums, over times s_1 < … < s_m, the product of E[D_i^k_i], where D_i is
    the discount from s_i to the next time, or to the end of the run. `tie` is the measure of one
    instant: 1 in discrete time, 0 in continuous time.
    """

    length: Decimal
    tie: int
    ordered: Callable[..., Decimal]


def _discrete_run(epsilon: Decimal, n: int, p: Decimal) -> _Run:
    kept = 1 - epsilon
    factors = (Decimal(1), kept, kept * (kept / (1 - p * epsilon)) if kept else kept)

    def taylor(x: Decimal, order: int) -> Decimal:
        return math.comb(n, order) * (x ** (n - order) if order < n else Decimal(1))

    def ordered(*powers: int) -> Decimal:
        nodes = [factors[power] for power in powers]
        # Every gap but the last is at least one step long.
        return math.prod(nodes[:-1]) * _divided_difference(taylor, sorted([factors[0], *nodes]))

    return _Run(Decimal(n), 1, ordered)


def _continuous_run(t: Decimal, p: Decimal) -> _Run:
    rates = (Decimal(0), Decimal(-1), p - 2)
    growth = {rate: (rate * t).exp() for rate in rates}

    def taylor(x: Decimal, order: int) -> Decimal:
        return t**order * growth[x] / math.factorial(order)

    def ordered(*powers: int) -> Decimal:
        return _divided_difference(taylor, sorted(rates[power] for power in (0, *powers)))

    return _Run(t, 0, ordered)


def _divided_difference(taylor: Callable[[Decimal, int], Decimal], nodes: list[Decimal]) -> Decimal:
    """Of the function with these Taylor coefficients, at sorted nodes that may repeat."""
    if nodes[0] == nodes[-1]:
        return taylor(nodes[0], len(nodes) - 1)
    rise = _divided_difference(taylor, nodes[1:]) - _divided_difference(taylor, nodes[:-1])
    return rise / (nodes[-1] - nodes[0])


def _moments(
    run: _Run, kurtosis: Decimal, last_cycle: LastCycle, centring: Centring
) -> tuple[float, float]:
    """From Var gᵀMg = (kurtosis − 3) E Σ M_jj² + 2 E Σ M_jk² + Var tr M, for unit variance."""
    form = _dropped if last_cycle == "dropped" else _centred if centring == "estimated" else _plain
    trace, diagonal, squares, trace_variance = form(run)
    variance = (kurtosis - 3) * run.tie * diagonal + 2 * squares + trace_variance
    return float(trace / run.length), max(float(variance / run.length**2), 0.0)


class _KernelMoments(NamedTuple):
    """E tr M, E Σ M_jj², E Σ M_jk² and Var tr M."""

    trace: Decimal
    diagonal: Decimal
    squares: Decimal
    trace_variance: Decimal


def _plain(run: _Run) -> _KernelMoments:
    """M = K, the discount between two draws."""
    n = run.length
    return _KernelMoments(n, n, run.tie * n + 2 * run.ordered(2, 0), Decimal(0))


def _dropped(run: _Run) -> _KernelMoments:
    """M_jk = K_jk (1 − K_k,end) for j ≤ k: a pair counts only if a regeneration follows it."""
    n, tie, ordered = run.length, run.tie, run.ordered
    lost = ordered(1)
    diagonal = n - 2 * lost + ordered(2)
    squares = tie * diagonal + 2 * (ordered(2, 0) - 2 * ordered(2, 1) + ordered(2, 2))
    return _KernelMoments(
        n - lost, diagonal, squares, tie * ordered(2) + 2 * ordered(1, 2) - lost**2
    )


def _centred(run: _Run) -> _KernelMoments:
    """M = C K C, where C subtracts the sample mean."""
    n, tie, ordered = run.length, run.tie, run.ordered
    pairs, pairs_squared = ordered(1, 0), ordered(2, 0)
    # Two pairs of draws that share one draw, and two that share none.
    touching = 2 * (ordered(1, 1, 0) + 2 * ordered(2, 1, 0))
    distinct = 2 * (ordered(1, 0, 1, 0) + 2 * ordered(1, 2, 1, 0))
    total = tie * n + 2 * pairs
    total_variance = 4 * (tie * (pairs_squared + touching) + distinct - pairs**2)
    total_squared = total_variance + total**2
    rows_squared = tie * (n + 4 * pairs + 2 * pairs_squared) + touching
    return _KernelMoments(
        trace=n - total / n,
        diagonal=n - 2 * total / n + 4 * rows_squared / n**2 - 3 * total_squared / n**3,
        squares=_plain(run).squares - 2 * rows_squared / n + total_squared / n**2,
        trace_variance=total_variance / n**2,
    )


def _enough_digits(small: float) -> "decimal._ContextManager":
    """Up to four differences, and then the moments themselves, each lose the digits of `small`."""
    digits = 100 + 7 * max(0, math.ceil(-math.log10(small)))
    return decimal.localcontext(decimal.Context(prec=digits))


def _broadcast(
    function: Callable[..., tuple[float, float]], *arrays: Float[np.ndarray, "..."]
) -> Moments:
    mean, variance = np.vectorize(function, otypes=[float, float])(*arrays)
    return Moments(mean[()], variance[()])


def _chance(p: Numbers) -> Float[np.ndarray, "..."]:
    return _checked("p", p, "in [0, 1]", lambda x: (x >= 0) & (x <= 1))


def _checked(
    name: str, value: Numbers, wanted: str, allowed: Callable[[np.ndarray], np.ndarray]
) -> Float[np.ndarray, "..."]:
    array = np.asarray(value, dtype=np.float64)
    require(np.isfinite(array) & allowed(array), f"{name} must be {wanted}, but is {value}.")
    return array

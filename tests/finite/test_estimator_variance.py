"""Exact η² against reference values, the moments of a cycle, and Theorem 1."""

from decimal import Decimal
from math import comb

import numpy as np
import pytest
from numpy.testing import assert_allclose

from jregen.finite import FiniteChain
from jregen.models import Ehrenfest, LazyWalk


def assert_rounds_to(value, digits):
    """`value` is within half a unit of the last digit given."""
    assert abs(value - float(digits)) <= 0.500001 * 10.0 ** Decimal(digits).as_tuple().exponent


def two_state(flip):
    return FiniteChain([[1 - flip, flip], [flip, 1 - flip]])


def random_chain(seed, size=5):
    rng = np.random.default_rng(seed)
    return FiniteChain(rng.dirichlet(np.ones(size), size)), rng.normal(size=size)


def cycle_moments(chain, minorization, values, ending, order):
    """E[(the cycle's sum of `values`)^k; it ends as in `ending`] for k up to `order`."""
    residual = chain.matrix - np.outer(minorization.lam, minorization.phi)
    solve = np.linalg.inv(np.eye(chain.size) - residual)
    moments = []
    for k in range(order + 1):
        later = sum(comb(k, j) * values ** (k - j) * (residual @ moments[j]) for j in range(k))
        moments.append(solve @ (values**k * ending + later))
    return np.array(moments) @ minorization.phi


@pytest.mark.parametrize(
    ("flip", "row"),
    [
        (0.5, "0.250000000 0.500000000 0e-15 0e-15"),
        (0.4999, "0.2501 0.50045 5.004e-5 1.0004e-8"),
        (0.499, "0.251002 0.504522 5.04018e-4 1.00402e-6"),
        (0.49, "0.260204 0.547285 5.41866e-3 1.04205e-4"),
        (0.4, "0.375 1.28906 0.117187 0.0167411"),
        (0.2, "1.00000 16.2500 3.75000 1.02273"),
        (0.1, "2.25000 157.500 45.0000 13.8462"),
        (0.05, "4.75000 1377.50 427.500 137.411"),
    ],
)
def test_two_state_table(flip, row):
    chain = two_state(flip)
    schemes = [([1, 0], 1), ([0.5, 0.5], 1), ([0.5, 0.5], 0)]
    found = [chain.tavc()] + [chain.estimator_variance([0, 1], phi, p) for phi, p in schemes]
    for value, digits in zip(found, row.split(), strict=True):
        assert_rounds_to(value, digits)


def test_rerandomized_two_state():
    assert_rounds_to(two_state(0.2).estimator_variance([0, 1], [0.5, 0.5], 0.5), "1.98529")
    assert_rounds_to(two_state(0.1).estimator_variance([0, 1], [0.5, 0.5], 0.5), "25.7143")


@pytest.mark.parametrize("flip", [1e-3, 1e-12, 1e-40])
def test_tiny_flip_chances(flip):
    # A cycle is ±1/2 times a geometric length, which gives equation 9 in closed form.
    exact = (1 - flip) * (1 - 2 * flip) / (16 * flip**3)
    assert_allclose(two_state(flip).estimator_variance([0, 1], [0.5, 0.5], 1), exact, rtol=1e-12)


def test_ehrenfest_returns_and_thinning():
    chain = Ehrenfest().chain
    for state, digits in [(1, "43357.533"), (2, "15581.533"), (4, "6322.867")]:
        assert_rounds_to(chain.estimator_variance(None, chain.return_minorization(state)), digits)
    returns = chain.return_minorization(4)
    table = {
        0.1: "4.48210 3.19638 2.58736",
        0.001: "4.00482 2.67193 2.00582",
        1e-14: "4.000000000 2.666666667 2.000000000",
    }
    for epsilon, row in table.items():
        for p, digits in zip((1, 0.5, 0), row.split(), strict=True):
            variance = chain.estimator_variance(None, returns, p, epsilon=epsilon)
            assert_rounds_to(epsilon * returns.rate * variance / 14**2, digits)


def test_lazy_walk():
    chain, uniform = LazyWalk().chain, np.full(10, 0.1)
    assert_rounds_to(chain.estimator_variance(None, chain.return_minorization(4), 1), "36594.386")
    assert_rounds_to(chain.estimator_variance(None, chain.row_minorization(4), 1), "18190.286")
    assert_rounds_to(chain.estimator_variance(None, uniform, 1), "3528.782")
    assert_rounds_to(chain.estimator_variance(None, uniform), "3048.569")


@pytest.mark.parametrize("seed", range(5))
def test_theorem_1_of_andradottir_calvin_and_glynn(seed):
    chain, f = random_chain(seed)
    frequent = chain.row_minorization(0)
    # Classical regeneration, then any other subsequence.
    for kept in (chain.indicator(0), np.random.default_rng(seed).random(5)):
        rare = chain.minorization(frequent.phi, lam=kept * frequent.lam)
        q, first, second = cycle_moments(
            chain, frequent, f - chain.mean(f), frequent.lam - rare.lam, 2
        )
        gap = 4 * chain.tavc(f) * (second / (1 - q) + (first / (1 - q)) ** 2)
        expected = chain.estimator_variance(f, frequent, 1) + gap
        assert_allclose(chain.estimator_variance(f, rare, 1), expected, rtol=1e-10)
    on_leaving = chain.minorization(frequent.phi, lam=chain.indicator(0))
    assert_allclose(
        chain.estimator_variance(f, chain.return_minorization(0), 1),
        chain.estimator_variance(f, on_leaving, 1),
    )


def test_two_steps_of_independent_draws():
    # Every coin succeeds, so a pair adds (g1 + g2)² + 2 g1 × (the sum of the pair before).
    law, f = np.array([0.2, 0.3, 0.5]), np.array([0.0, 1, 5])
    chain, centred = FiniteChain(np.tile(law, (3, 1))), f - law @ f
    expected = law @ centred**4 + 5 * (law @ centred**2) ** 2
    found = chain.estimator_variance(f, chain.minorization(law, lag=2), 1)
    assert_allclose(found, expected)


def test_a_lag_that_shares_a_factor_with_the_period_is_refused():
    chain = Ehrenfest(4).chain
    with pytest.raises(ValueError, match="period 2"):
        chain.estimator_variance(None, chain.best_row(lag=2))


def test_ranking_is_by_variance_and_the_fastest_need_not_win():
    winners = set()
    for seed in range(6):
        chain, f = random_chain(seed, size=3)
        ranked = chain.rank_minorizations(f, 1)
        exact = [chain.estimator_variance(f, entry.minorization, 1) for entry in ranked]
        assert len(ranked) == 9
        assert [entry.variance for entry in ranked] == exact == sorted(exact)
        winners.add(ranked[0].minorization.rate < 0.99 * chain.best_minorization().rate)
    assert winners == {True, False}

"""π, σ², hitting and finite horizons against closed forms and plain linear algebra."""

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from scipy.stats import binom

from jregen.finite import FiniteChain
from jregen.models import BirthDeath, Ehrenfest, LazyWalk

RUIN = [[1, 0, 0, 0], [0.5, 0, 0.5, 0], [0, 0.5, 0, 0.5], [0, 0, 0, 1]]


@pytest.mark.parametrize("size", [1, 2, 7, 250])
def test_random_chains_agree_with_the_fundamental_matrix(size):
    rng = np.random.default_rng(size)
    matrix, f = rng.dirichlet(np.ones(size), size), rng.normal(size=size)
    chain = FiniteChain(scipy.sparse.csr_matrix(matrix))
    law = np.linalg.matrix_power(matrix, 512)[0]
    centred = f - law @ f
    sums = np.linalg.solve(np.eye(size) - matrix + law, centred)
    assert_allclose(chain.stationary(), law, rtol=1e-10)
    assert_allclose([chain.mean(f), chain.variance(f)], [law @ f, law @ centred**2], atol=1e-10)
    assert_allclose(chain.tavc(f), law @ (centred * (2 * sums - centred)), atol=1e-10)
    rewards = np.linalg.solve(np.eye(size - 1) - matrix[1:, 1:], f[1:])
    assert_allclose(chain.hitting_rewards(f, 0), [0, *rewards], rtol=1e-8)


@pytest.mark.parametrize("chance", [0.3, 1e-9, 1e-20, 1e-200])
def test_tiny_chances_keep_their_relative_accuracy(chance):
    sticky = FiniteChain([[1 - chance, chance], [2 * chance, 1 - 2 * chance]])
    assert_allclose(sticky.stationary(), [2 / 3, 1 / 3], rtol=1e-14)
    assert_allclose(sticky.tavc(), 2 / 9 * (2 / (3 * chance) - 1), rtol=1e-14)
    assert_allclose(sticky.hitting_times(1), [1 / chance, 0], rtol=1e-14)
    alternating = FiniteChain([[chance, 1 - chance], [1 - chance, chance]])
    assert_allclose(alternating.tavc(), chance / (4 * (1 - chance)), rtol=1e-13)


def test_clusters_joined_by_a_tiny_chance():
    link = 1e-40
    matrix = np.kron(np.eye(2), np.full((3, 3), 1 / 3)) + link * np.eye(6)[::-1]
    assert_allclose(FiniteChain(matrix).tavc([0, 0, 0, 1, 1, 1]), 1 / (4 * link), rtol=1e-12)


def test_ehrenfest_urn():
    chain = Ehrenfest().chain
    assert chain.period() == 2
    assert_allclose([chain.mean(), chain.tavc()], [4, 14], rtol=1e-14)
    assert_allclose(chain.hitting_times(7)[1:3], [56.076190, 54.790476], atol=5e-7)


def test_two_thousand_states_whose_law_spans_more_than_float64():
    model = Ehrenfest(1999)
    chain = model.chain
    assert_allclose(chain.stationary(), binom.pmf(range(2000), 1999, 0.5), 1e-10, 1e-290)
    assert_allclose(chain.tavc(), model.tavc, rtol=1e-12)
    with pytest.raises(ValueError, match="beyond float64"):
        chain.hitting_times(0)


def test_the_order_of_the_states_does_not_matter_when_the_law_underflows():
    matrix = BirthDeath(1e-30, 0.5, size=30).chain.matrix
    expected = (2e-30) ** np.arange(30)
    for order in (np.arange(30), np.arange(30)[::-1], np.random.default_rng(0).permutation(30)):
        law = FiniteChain(matrix[np.ix_(order, order)]).stationary()
        assert_allclose(law, expected[order], rtol=1e-12, atol=1e-300)


def test_offset_and_scale():
    chain, f = LazyWalk().chain, np.arange(10)
    assert_allclose([chain.tavc(f), chain.tavc(f + 1e15)], 21.45, rtol=1e-13)
    assert_allclose(chain.tavc(f * 1e-100), 21.45e-200, rtol=1e-13)
    assert chain.tavc(np.full(10, 0.1)) == 0


def test_transient_states_have_no_weight():
    chain = FiniteChain([[0.5, 0.5, 0], [0, 0.9, 0.1], [0, 0.1, 0.9]])
    assert_allclose(chain.stationary(), [0, 0.5, 0.5])
    assert_allclose(chain.tavc([1e30, 0, 1]), 2.25)
    assert_allclose(chain.estimator_variance([1e30, 0, 1], [0, 0.5, 0.5], 1), 45)
    assert_allclose(chain.absorption_times(), [2, 0, 0])


def test_several_closed_classes():
    chain = FiniteChain(RUIN, ["broke", "poor", "rich", "done"])
    assert chain.closed_classes() == [("broke",), ("done",)]
    assert_allclose(chain.absorption_times(), [0, 2, 2, 0])
    assert_allclose(chain.hitting_chances("done"), [0, 1 / 3, 2 / 3, 1])
    assert_allclose(chain.hitting_times("done"), [np.inf, np.inf, np.inf, 0])
    assert_allclose(chain.hitting_rewards([0, 1, 1, 9], "done"), [0, 2, 2, 0])
    assert_allclose(chain.hitting_rewards([-1, 1, 1, 9], "rich"), [-np.inf, -np.inf, 0, np.inf])
    for question in ("stationary", "tavc", "best_minorization", "relaxation_rate", "model"):
        with pytest.raises(ValueError, match=r"2 closed classes.*\{'broke'\}, \{'done'\}"):
            getattr(chain, question)()


def test_a_trap_beyond_the_target_does_not_count():
    chain = FiniteChain([[0.75, 0.25, 0], [0, 0, 1], [0, 0, 1]])
    assert_allclose(chain.hitting_times(1), [4, 0, np.inf])


@pytest.mark.parametrize("steps", [0, 1, 4, 5, 37, 64])
def test_expectation_after_some_steps(steps):
    matrix, f = np.array(RUIN), np.array([1.0, -2, 4, 8])
    terms = [np.linalg.matrix_power(matrix, n)[1] @ f for n in range(steps + 1)]
    chain = FiniteChain(matrix)
    assert_allclose(chain.expectation(f, steps, 1), terms[-1])
    assert_allclose(chain.expectation(f, steps, {1: 1.0}, cumulative=True), sum(terms))


def test_expectation_over_a_huge_horizon():
    chain = FiniteChain([[1, 1e-18], [1e-18, 1]])
    assert_allclose(chain.expectation(None, 10**18, 0), (1 - np.exp(-2)) / 2, rtol=1e-12)

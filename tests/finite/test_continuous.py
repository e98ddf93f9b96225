"""Exact answers in continuous time."""

import numpy as np
import pytest
import scipy.stats
from numpy.testing import assert_allclose

from jregen.finite import ContinuousChain, FiniteChain, Holding, SemiMarkovChain


@pytest.mark.parametrize("load", [0.5, 0.8])
def test_mm1_queue_length(load):
    rates = np.diag(np.full(249, load), 1) + np.diag(np.ones(249), -1)
    queue = ContinuousChain(rates - np.diag(rates.sum(axis=1)))
    assert_allclose(queue.stationary(), (1 - load) * load ** np.arange(250))
    assert_allclose([queue.mean(), queue.jump_rate()], [load / (1 - load), 2 * load])
    assert_allclose(queue.tavc(), 2 * load * (1 + load) / (1 - load) ** 4)
    assert_allclose(queue.hitting_times(0)[:3], np.arange(3) / (1 - load))
    # Exponential holding times add g² / q for each unit of time spent in a state.
    spread = queue.stationary() @ ((np.arange(250) - queue.mean()) ** 2 / rates.sum(axis=1))
    assert_allclose(queue.tavc(conversion=True), queue.tavc() - spread)


@pytest.mark.parametrize("unit", [1e-15, 1, 1e15])
def test_a_generator_against_plain_linear_algebra(unit):
    rng = np.random.default_rng(0)
    rates, f = rng.exponential(size=(6, 6)), rng.normal(size=6)
    generator = rates - np.diag(rates.sum(axis=1))
    chain = ContinuousChain(generator * unit)
    law = chain.stationary()
    assert_allclose(law @ generator, 0, atol=1e-14)
    sums = np.linalg.solve(law - generator, f - law @ f)
    assert_allclose(chain.tavc(f) * unit, 2 * law @ ((f - law @ f) * sums))
    rewards = np.linalg.solve(-generator[2:, 2:], f[2:])
    assert_allclose(chain.hitting_rewards(f, [0, 1])[2:] * unit, rewards)


def test_absorbing_generator():
    chain = ContinuousChain([[-2, 2, 0], [1, -4, 3], [0, 0, 0]], ["new", "worn", "dead"])
    assert chain.closed_classes() == [("dead",)]
    assert_allclose(chain.absorption_times(), [1, 0.5, 0])
    assert_allclose(chain.stationary(), [0, 0, 1])


def test_alternating_renewal_process_against_its_cycle_moments():
    holding = Holding.uniform([0, 1], [2, 5])
    process = SemiMarkovChain([[0, 1], [1, 0]], holding)
    # A cycle is one time in each state; Gauss's rule is exact for polynomials in the two.
    nodes, weights = np.polynomial.legendre.leggauss(4)
    off, on, mass = 1 + nodes[:, None], 3 + 2 * nodes, np.outer(weights, weights) / 4
    length = off + on
    reward = on - 0.75 * length
    tavc, xi = (mass * reward**2).sum() / 4, 2 * (mass * reward * length).sum() / 4
    eta2 = (mass * (reward**2 - tavc * length - xi * reward) ** 2).sum() / 4
    assert_allclose([process.mean(), process.tavc()], [0.75, tavc])
    assert_allclose(process.estimator_variance(None, [1, 0]), eta2)
    assert_allclose(process.rank_minorizations()[0].variance, eta2)
    assert process.tavc(conversion=True) < 1e-30


def test_fixed_times_only_rescale_the_discrete_chain():
    matrix = np.random.default_rng(1).dirichlet(np.ones(4), 4)
    chain, process = FiniteChain(matrix), SemiMarkovChain(matrix, Holding.exponential(2))
    best = process.jumps.best_minorization()
    assert_allclose(process.tavc(conversion=True), 2 * chain.tavc())
    assert_allclose(
        process.estimator_variance(None, best, 0.3, conversion=True),
        8 * chain.estimator_variance(None, best, 0.3),
    )


@pytest.mark.parametrize(
    ("holding", "law"),
    [
        (Holding.exponential([9, 2]), scipy.stats.expon(scale=2)),
        (Holding.uniform(1, [9, 4]), scipy.stats.uniform(1, 3)),
        (Holding.lognormal(2, 0.5), scipy.stats.lognorm(0.5, scale=2 * np.exp(-0.125))),
    ],
)
def test_holding_laws(holding, law):
    levels = np.linspace(0.01, 0.99, 9)
    assert_allclose(holding.moments[:, -1], [law.moment(k) for k in range(1, 5)])
    assert_allclose(np.sort(holding.sample(1, levels)), law.ppf(levels))

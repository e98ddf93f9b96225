"""Minorizations, the best of them, and the tails of their cycles."""

import itertools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jregen.finite import FiniteChain, _search
from jregen.models import BirthDeath, Ehrenfest, Inventory, LazyWalk

FOUR = [[0.55, 0.2, 0.15, 0.1], [0.1, 0.5, 0.3, 0.1], [0.2, 0.1, 0.4, 0.3], [0.3, 0.25, 0.05, 0.4]]


def random_chain(rng, size, zeros=0.0, ties=False):
    entries = rng.integers(1, 4, (size, size)) if ties else rng.exponential(size=(size, size))
    entries = entries * (rng.random((size, size)) >= zeros)
    entries[np.arange(size), np.arange(1, size + 1) % size] += 1
    return FiniteChain(entries / entries.sum(axis=1, keepdims=True))


def brute_force(chain):
    """The best rate over every φ that a set of ties P(x, y)/φ(y) = P(x, z)/φ(z) pins down."""
    matrix, law, unit = chain.matrix, chain.stationary(), np.eye(chain.size)
    pairs = itertools.combinations(range(chain.size), 2)
    planes = [row[y] * unit[z] - row[z] * unit[y] for y, z in pairs for row in matrix] + [*unit]
    chosen = itertools.combinations(planes, chain.size - 1)
    systems = np.array([[np.ones(chain.size), *some] for some in chosen])
    phis = np.linalg.inv(systems[np.abs(np.linalg.det(systems)) > 1e-13])[:, :, 0]
    phis = np.where(phis > 1e-11, phis, 0)
    phis = (phis / phis.sum(axis=1, keepdims=True))[:, None, :]
    ratios = np.where(phis > 0, matrix / np.where(phis > 0, phis, 1), np.inf)
    return (ratios.min(axis=2) @ law).max()


@pytest.mark.parametrize("ties", [False, True])
@pytest.mark.parametrize("zeros", [0, 0.3])
@pytest.mark.parametrize("size", [2, 3, 4])
def test_best_equals_brute_force(size, zeros, ties):
    rng = np.random.default_rng(size)
    for _ in range(12):
        chain = random_chain(rng, size, zeros, ties)
        best = chain.best_minorization()
        assert best.proven
        assert_allclose(best.rate, brute_force(chain), rtol=1e-9)
        assert (np.outer(best.lam, best.phi) <= chain.matrix * (1 + 1e-14)).all()


def test_the_best_need_not_be_a_row():
    chain = FiniteChain(FOUR)
    best = chain.best_minorization()
    assert_allclose([best.rate, chain.best_row().rate], [0.5107865, 0.4984286], 0, 5e-8)
    assert_allclose(best.phi, [0.5840708, 0.2123894, 0.0973451, 0.1061947], 0, 5e-8)


def test_example_1_birth_and_death_without_holding():
    up = np.array([1, *np.random.default_rng(0).uniform(0.2, 0.8, 58), 0])
    for chain in (BirthDeath(up, 1 - up).chain, Ehrenfest().chain):
        best = chain.best_minorization()
        assert best.proven
        assert chain.period() == 2
        assert_allclose(best.rate, chain.stationary().max())


@pytest.mark.parametrize("size", [2, 3, 10, 40])
def test_example_2_lazy_walk(size):
    best = LazyWalk(size).chain.best_minorization()
    assert best.proven == (size <= 12)
    assert_allclose(best.phi, 1 / size)
    assert_allclose([best.rate, LazyWalk(size).rate], size / (2 * (size - 1)))


def test_local_search_comes_close_to_the_optimum():
    rng, shares = np.random.default_rng(0), []
    for zeros in [0, 0.15] * 4:
        chain = random_chain(rng, 8, zeros)
        matrix, law = chain.matrix, chain.stationary()
        phi = _search.local_search(matrix, law, _search._starts(matrix, law))
        shares.append(chain.minorization(phi).rate / chain.best_minorization().rate)
    assert 0.9 < min(shares) <= max(shares) < 1 + 1e-12
    assert np.median(shares) > 0.999


def test_local_search_beats_every_start():
    chain = random_chain(np.random.default_rng(1), 40)
    best = chain.best_minorization()
    assert not best.proven
    assert best.rate > 1.05 * max(chain.best_row().rate, chain.matrix.min(axis=0).sum())


def test_weights_over_several_steps():
    chain = FiniteChain(FOUR)
    found, cube = chain.row_minorization(2, lag=3), np.linalg.matrix_power(FOUR, 3)
    assert_allclose(found.lam, (cube / cube[2]).min(axis=1))
    assert_allclose(found.rate, chain.stationary() @ found.lam / 3)
    assert_allclose(found.weights * cube, np.outer(found.lam, found.phi))
    assert (found.weights[2] == 1).all()
    assert jax.jit(lambda weight, x: weight(x, 0))(found.weight, 1) == found.weights[1, 0]


def test_the_set_and_the_sampler_of_a_minorization():
    found = Ehrenfest().chain.row_minorization(2)
    assert jax.vmap(found.in_set)(np.arange(9)).tolist() == [x == 2 for x in range(9)]
    draws = jax.jit(jax.vmap(found.sample))(jax.random.split(jax.random.key(0), 40_000))
    assert set(draws.tolist()) == {1, 3}
    assert abs((draws == 1).mean() - 0.25) < 5 * np.sqrt(0.25 * 0.75 / 40_000)


@pytest.mark.parametrize("lag", [1, 3])
def test_tail_exponent_is_the_decay_of_the_survival_function(lag):
    chain = FiniteChain(FOUR)
    for found in (chain.best_minorization(lag=lag), chain.return_minorization(1, lag=lag)):
        residual = np.linalg.matrix_power(FOUR, lag) * (1 - found.weights)
        alive = [(found.phi @ np.linalg.matrix_power(residual, n)).sum() for n in (120, 180)]
        assert_allclose(chain.tail_exponent(found), np.log(alive[0] / alive[1]) / 60 / lag, 1e-6)


def test_theorem_3_long_lags_approach_the_relaxation_rate():
    chain = BirthDeath(0.3, 0.4, size=6).chain
    rate = -np.log(0.3 + 2 * np.sqrt(0.12) * np.cos(np.pi / 6))
    assert_allclose(chain.relaxation_rate(), rate)
    tails = [chain.tail_exponent(chain.minorization(chain.stationary(), lag=m)) for m in (10, 160)]
    assert tails[0] < 0.9 * rate < tails[1] < 1.1 * rate
    with pytest.warns(RuntimeWarning, match="shorter lag"):
        chain.tail_exponent(chain.minorization(chain.stationary(), lag=1000))


def test_tails_can_be_lighter_or_heavier_than_relaxation():
    stock = Inventory().chain
    assert stock.relaxation_rate() < stock.tail_exponent(stock.return_minorization(10)) == np.inf
    independent = FiniteChain([[0.25, 0.75], [0.25, 0.75]])
    assert independent.relaxation_rate() == np.inf
    assert_allclose(independent.tail_exponent([1, 0]), -np.log(0.75))


@pytest.mark.parametrize("chance", [0.1, 1e-8, 1e-30])
def test_slow_decay_keeps_its_relative_accuracy(chance):
    exact = -np.log1p(-2 * chance)
    clusters = FiniteChain(
        np.kron([[1 - chance, chance], [chance, 1 - chance]], np.ones((2, 2)) / 2)
    )
    assert_allclose([clusters.relaxation_rate(), clusters.tail_exponent([0.25] * 4)], exact, 1e-9)
    alternating = FiniteChain([[chance, 1 - chance], [1 - chance, chance]])
    assert_allclose(alternating.relaxation_rate(), exact, rtol=1e-9)
    absorbing = FiniteChain([[1 - 2 * chance, 2 * chance], [0, 1]])
    assert_allclose(absorbing.relaxation_rate(), exact, rtol=1e-9)


def test_relaxation_under_drift_and_periodicity():
    exact = -np.log(0.4 + 2 * np.sqrt(0.05) * np.cos(np.pi / 200))
    assert_allclose(BirthDeath(0.1, 0.5, size=200).chain.relaxation_rate(), exact, rtol=1e-10)
    assert Ehrenfest().chain.relaxation_rate() == 0


def test_a_relaxation_rate_that_rounding_decides_is_flagged():
    # A shift register forgets its start in exactly four steps, so its other eigenvalues are 0.
    matrix = np.zeros((16, 16))
    for state in range(16):
        matrix[state, [2 * state % 16, 2 * state % 16 + 1]] = 0.3, 0.7
    with pytest.warns(RuntimeWarning, match="sensitive to rounding"):
        FiniteChain(matrix).relaxation_rate()

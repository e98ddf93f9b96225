import itertools

import numpy as np
import pytest

from jregen.theory import algorithm_1, algorithm_2, algorithm_3, recursive_update


def path(points, seed=0):
    generator = np.random.default_rng(seed)
    return generator.normal(2, 1, points), generator.uniform(0, 0.6, points)


def by_definition(values, weights, mean=None):
    n = len(values) - 1
    g = values - (values[:n].mean() if mean is None else mean)
    pairs = itertools.combinations(range(n + 1), 2)
    cross = sum(g[j] * g[k] * np.prod(1 - weights[j + 1 : k + 1]) for j, k in pairs)
    return (g[:n] @ g[:n] + 2 * cross) / n


@pytest.mark.parametrize("algorithm", [algorithm_1, algorithm_2])
def test_appending_the_mean_gives_the_value_worked_by_hand(algorithm):
    values, weights = [1, 4, 2, 7, 1, 3], [0, 1 / 2, 1 / 4, 1, 1 / 5, 0]
    assert algorithm(values, weights) == pytest.approx(56 / 25, rel=1e-14)


@pytest.mark.parametrize("algorithm", [algorithm_1, algorithm_2])
@pytest.mark.parametrize("mean", [None, 1.5])
@pytest.mark.parametrize("certain", [[], [0], [1, 2, 9], [-1]])
def test_matches_the_definition(algorithm, mean, certain):
    values, weights = path(24)
    weights[certain], weights[5] = 1, 0
    expected = by_definition(values, weights, mean)
    assert algorithm(values, weights, mean=mean) == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("p", [0, 0.4, 1])
def test_algorithm_3_averages_to_the_derandomized_estimate(p):
    values, weights = path(7)
    weights[3] = 1
    outcomes = np.array(list(itertools.product([False, True], repeat=7)))
    chances = np.where(outcomes, p * weights, 1 - p * weights).prod(axis=1)
    estimates = [algorithm_3(values, weights, p, coins) for coins in outcomes]
    assert chances @ estimates == pytest.approx(by_definition(values, weights), rel=1e-12)


def test_algorithm_3_flips_its_own_coins():
    values, weights = path(40)
    coins = np.random.default_rng(1).random(40) < 0.5 * weights
    expected = by_definition(values, np.where(coins, 1, 0.5 * weights / (1 - 0.5 * weights)))
    assert algorithm_3(values, weights, 0.5, np.random.default_rng(1)) == pytest.approx(expected)


@pytest.mark.parametrize(("batch", "ends"), [(1, range(1, 12)), (4, [4, 8, 11]), (50, [11])])
def test_the_update_gives_the_estimate_of_every_prefix(batch, ends):
    values, weights = path(12)
    expected = [by_definition(values[: n + 1], weights[: n + 1]) for n in ends]
    np.testing.assert_allclose(recursive_update(values, weights, batch=batch), expected, atol=1e-12)


def test_dividing_by_running_products_underflows():
    values, weights = path(400)[0], np.full(400, 0.9)
    early = values[:300], weights[:300]
    assert algorithm_2(*early) == pytest.approx(algorithm_1(*early), rel=1e-10)
    assert np.isfinite(algorithm_1(values, weights))
    assert not np.isfinite(algorithm_2(values, weights))
    assert not np.isfinite(recursive_update(values, weights)[-1])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: algorithm_1([1], [0]), "at least 2"),
        (lambda: algorithm_1([1, 2, 3], [0, 0]), "one length"),
        (lambda: algorithm_2([1, np.nan], [0, 0]), r"values\[1\]"),
        (lambda: algorithm_2([1, 2], [0, 1.5]), r"weights\[1\]"),
        (lambda: algorithm_3([1, 2], [0, 0], 2, [0, 0]), "p must"),
        (lambda: algorithm_3([1, 2], [0, 0], 1, [0]), "2 coins"),
        (lambda: recursive_update([1, 2], [0, 1]), "below 1"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()

import itertools

import numpy as np
import pytest

from jregen.theory import limit_moments, moments

VARIANTS = [{}, {"last_cycle": "dropped"}, {"centring": "estimated"}]

# A skewed law on two points, with mean 0 and variance 1.
POINTS, CHANCES = np.array([2, -0.5]), np.array([0.2, 0.8])
KURTOSIS = CHANCES @ POINTS**4


def standard_estimates(draws, regenerations, last_cycle="counted", centring="true"):
    if centring == "estimated":
        draws = draws - draws.mean(axis=1, keepdims=True)
    cycles = np.split(draws, 1 + np.flatnonzero(regenerations), axis=1)
    cycles = cycles[:-1] if last_cycle == "dropped" else cycles
    return sum((cycle.sum(axis=1) ** 2 for cycle in cycles), np.zeros(len(draws))) / draws.shape[1]


def by_enumeration(epsilon, n, p, **variant):
    """Over every path and every p-coin, of the standard estimator averaged over its other coins."""
    picks = np.array(list(itertools.product([0, 1], repeat=n)))
    path_chances = CHANCES[picks].prod(axis=1)
    outcomes = np.array(list(itertools.product([False, True], repeat=n - 1)), dtype=bool)
    standard = np.array([standard_estimates(POINTS[picks], z, **variant) for z in outcomes])
    rest = (1 - p) * epsilon / (1 - p * epsilon) if p < 1 else 0
    first = second = 0
    for coins in outcomes:
        chance = np.where(coins, p * epsilon, 1 - p * epsilon).prod()
        given = np.where(coins, 1, rest)
        estimates = np.where(outcomes, given, 1 - given).prod(axis=1) @ standard
        first += chance * path_chances @ estimates
        second += chance * path_chances @ estimates**2
    return first, second - first**2


@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize("p", [0, 0.4, 1])
def test_moments_equal_those_of_every_outcome(variant, p):
    for epsilon, n in itertools.product([0.3, 1.0], [1, 2, 3, 6]):
        exact = moments(epsilon, n, p, kurtosis=KURTOSIS, **variant)
        np.testing.assert_allclose(exact, by_enumeration(epsilon, n, p, **variant), atol=1e-12)


def test_long_runs_match_the_sum_written_out():
    epsilon, n, p = 1e-3, 5000, 0.5
    gaps = np.arange(1, n)
    cross = (n - gaps) @ ((1 - epsilon) ** 2 / (1 - p * epsilon)) ** gaps
    assert moments(epsilon, n, p) == pytest.approx((1, 2 / n + 4 * cross / n**2), rel=1e-11)


def test_the_limits_match_their_formulas():
    t, p = np.array([[0.5], [3], [40]]), np.array([0, 0.3, 1])
    c = (2 - p) * t
    np.testing.assert_allclose(limit_moments(t, p).variance, 4 * (c - 1 + np.exp(-c)) / c**2)
    a, b = 1 - np.exp(-t), 2 * (1 - np.exp(-t) * (1 + t))
    dropped = 1 - a / t, (4 * (t - a) - b - a**2) / t**2
    np.testing.assert_allclose(limit_moments(t, 1, last_cycle="dropped"), dropped)
    centred = limit_moments(t, 0.3, centring="estimated")
    np.testing.assert_allclose(centred.mean, 1 - 2 * (t - a) / t**2)


@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize("t", [1e-6, 2, 1e5])
def test_tiny_weights_reach_the_limit_without_losing_digits(variant, t):
    p = [0, 0.5, 1 - 1e-15, 1]
    finite = moments(1e-30, round(t * 1e30), p, kurtosis=9, **variant)
    np.testing.assert_allclose(finite, limit_moments(t, p, **variant), rtol=1e-12)


def test_the_gain_from_derandomizing_rises_from_one_to_two():
    p = np.array([0, 0.5, 1])
    variance = limit_moments(np.logspace(-9, 9, 19)[:, None], p).variance
    ratios = variance / variance[:, :1]
    np.testing.assert_allclose(ratios[0], 1, rtol=1e-8)
    np.testing.assert_allclose(ratios[-1], 2 / (2 - p), rtol=1e-8)
    assert np.all(np.diff(ratios[:, 1:], axis=0) > 0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: moments(0, 10), "epsilon must"),
        (lambda: moments(0.1, 2.5), "steps must"),
        (lambda: moments(0.1, 10, [0, 2]), "p must"),
        (lambda: moments(0.1, 10, kurtosis=0), "kurtosis must"),
        (lambda: limit_moments(np.inf), "t must"),
        (lambda: limit_moments(1, last_cycle="kept"), "last_cycle must"),
        (lambda: limit_moments(1, centring="known"), "centring must"),
        (lambda: limit_moments(1, last_cycle="dropped", centring="estimated"), "only at the true"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()

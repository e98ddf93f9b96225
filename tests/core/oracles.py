"""The estimators written out as dense matrices, and ways to compare with them."""

import numpy as np
import pytest

import jregen

short_paths = pytest.mark.filterwarnings("ignore::jregen.ReliabilityWarning")
short_queues = pytest.mark.filterwarnings("ignore:.*much farther to one side")
EXACT = {"rtol": 1e-10, "atol": 1e-13}


def kernel(weights):
    n = len(weights)
    matrix = np.eye(n)
    for j in range(n):
        matrix[j, j + 1 :] = matrix[j + 1 :, j] = np.cumprod(1 - weights[j + 1 :])
    return matrix


def dense(values, weights, durations=None, mean=None):
    """V as a matrix over the columns."""
    table = np.reshape(values, (len(values), -1))
    time = np.ones(len(table)) if durations is None else durations
    centred = (table - (np.average(table, 0, time) if mean is None else mean)) * time[:, None]
    return centred.T @ kernel(weights) @ centred / time.sum()


def plain_scan(values, weights):
    """V by the forward recursion, for paths too long for a matrix."""
    past = total = 0.0
    for centred, weight in zip((values - values.mean()).tolist(), weights.tolist(), strict=True):
        past *= 1 - weight
        total += centred * (centred + 2 * past)
        past += centred
    return total / len(values)


def random_path(n, seed=0, columns=()):
    random = np.random.default_rng(seed)
    weights = random.choice([0, 1, 1e-300, 0.5], n, p=[0.2, 0.05, 0.1, 0.65])
    return 3 + random.normal(size=(n, *columns)), np.where(
        weights == 0.5, random.random(n), weights
    )


def assert_same(first, second, rtol=1e-10):
    """Two estimates agree in every number."""
    for name in ("mean", "tavc", "mcse", "ess", "dof", "draws", "regenerations", "status"):
        np.testing.assert_allclose(getattr(first, name), getattr(second, name), rtol, err_msg=name)


def assert_mean(samples, exact, bias=0.0):
    """Replications average to `exact` within five standard errors, which are small."""
    samples = np.asarray(samples)
    error = samples.std(0, ddof=1) / np.sqrt(len(samples))
    assert np.all(abs(samples.mean(0) - exact) <= 5 * error + bias), (samples.mean(0), error)
    assert np.all(error < 0.02 * np.maximum(np.abs(exact), 0.1)), error


def assert_variance(samples, exact):
    """The same for their variance."""
    squares = (np.asarray(samples) - np.mean(samples)) ** 2
    error = squares.std() / np.sqrt(len(squares))
    assert abs(squares.mean() - exact) <= 5 * error < 0.25 * exact, (squares.mean(), error)


def assert_covers(result, mean, tavc=None, rtol=0.03):
    """A pooled estimate is reliable, near the exact mean, and right about σ²."""
    assert isinstance(result, jregen.Estimate)
    assert np.all(result.reliable)
    assert np.all(abs(result.mean - np.asarray(mean)) <= 5 * result.mcse), result
    if tavc is not None:
        np.testing.assert_allclose(result.tavc, tavc, rtol)

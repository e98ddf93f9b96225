"""The finite-horizon estimators, against matrix powers."""

import finite_horizons
import jax
import numpy as np
import pytest
from _queue_chain import customers_found

import jregen
from jregen import ReliabilityWarning, transient

pytestmark = pytest.mark.usefixtures("unoptimised")

CHAIN = customers_found(0.6, 16)
MODEL = CHAIN.model(None, CHAIN.row_minorization(0), start=5)
RUN = {"key": jax.random.key(0), "steps": 10, "replications": 10_000}


def test_both_estimators_agree_with_matrix_powers_and_acceleration_helps(quick):
    table = quick(finite_horizons)
    np.testing.assert_array_less(abs(table["estimate"] - table["exact"]), 5 * table["error"])
    for _, rows in table.where(steps=32).groups("quantity"):
        variances = dict(zip(rows["estimator"], rows["variance"], strict=True))
        assert variances["accelerated"] < variances["classical"]
    value = table.where(steps=32, quantity=finite_horizons.VALUE)
    assert (np.diff(value["variance"]) < 0).all()


def test_derandomizing_the_coupling_keeps_its_mean_and_lowers_its_variance():
    chain = jregen.models.LazyWalk(16).chain
    model, run = (
        chain.model(None, chain.minorization(chain.stationary(), lam=np.full(16, 0.3)), start=5),
        RUN | {"steps": 3},
    )
    coins, averaged = (
        transient.coupling(model, mean=7.5, stationary=chain.model(), derandomized=flag, **run)
        for flag in (False, True)
    )
    for result in (coins, averaged):
        assert abs(result.mean - chain.expectation(None, 3, 5)) < 5 * result.mcse < 0.3
    assert averaged.variance < 0.9 * coins.variance


def test_the_cumulative_cost_from_any_start():
    result = transient.cumulative_cost(MODEL, mean=CHAIN.mean(), **RUN)
    exact = CHAIN.expectation(None, 10, 5, cumulative=True)
    assert abs(result.mean - exact) < 5 * result.mcse < 0.12 * exact


def test_a_wrong_stationary_mean_is_noticed():
    with pytest.warns(ReliabilityWarning, match="contradicts the stationary mean"):
        transient.cumulative_cost(MODEL, mean=CHAIN.mean() + 0.3, **RUN)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: transient.coupling(MODEL, mean=1.0, **RUN), "stationary start"),
        (lambda: transient.cumulative_cost(MODEL, mean=[1.0, 2], **RUN), "shape of a value"),
        (lambda: transient.plain(MODEL, **RUN | {"replications": 1}), "at least 2"),
        (lambda: transient.plain(jregen.models.SingleServer(0.5), **RUN), "count_jumps"),
    ],
)
def test_bad_calls(call, message):
    with pytest.raises(ValueError, match=message):
        call()

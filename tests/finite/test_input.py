"""Bad matrices, and labels."""

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

from jregen.finite import MAX_STATES, ContinuousChain, FiniteChain, Holding, SemiMarkovChain
from jregen.models import BirthDeath, CircleWalk, Ehrenfest, Inventory, LazyWalk

TWO = [[0.9, 0.1], [0.3, 0.7]]


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        ([[0.5, 0.5], [0.2, 0.7]], "Row 'b' sums to 0.9,"),
        ([[0.5, 0.5], [0, 0]], "Row 'b'.*absorbing"),
        ([[50, 50], [20, 80]], "percentages"),
        ([[0.5, 0.5], [-0.1, 1.1]], "Row 'b' has -0.1 in column 'a'"),
        ([[0.5, np.nan], [0.5, 0.5]], "Row 'a' has nan in column 'b'"),
        ([[0.5, 0.5], [np.inf, 0]], "Row 'b' has inf"),
        ([[0.5, 0.5], [1]], "square.*index 1"),
        (np.full((2, 4), 0.25), r"square.*\(2, 4\)"),
        ([], "square"),
        ([["x", "y"], ["z", "w"]], "real numbers"),
        (np.eye(2) + 0j, "real numbers"),
        (np.transpose(TWO), "Transpose"),
        ([[0.9, 0.11], [0.1, 0.89]], "Transpose"),
        ([[-1, 1], [2, -2]], "ContinuousChain"),
    ],
)
def test_bad_transition_matrices(matrix, message):
    with pytest.raises(ValueError, match=message):
        FiniteChain(matrix, ["a", "b"])
    with pytest.raises(ValueError, match=message):
        SemiMarkovChain(matrix, Holding.fixed(1), ["a", "b"])


@pytest.mark.parametrize("unit", [1e-20, 1, 1e20])
@pytest.mark.parametrize(
    ("generator", "message"),
    [
        ([[-1, 1], [2, -3]], "Row 1 sums to"),
        ([[1, -1], [2, -2]], "Row 0 has.*cannot be negative"),
        ([[-1, 2], [1, -2]], "Transpose"),
        ([[-1, 1], [np.nan, 0]], "Row 1 has nan"),
    ],
)
def test_bad_generators_in_any_unit_of_time(generator, message, unit):
    with pytest.raises(ValueError, match=message):
        ContinuousChain(unit * np.array(generator))


def test_rounded_rows_are_repaired_with_a_warning():
    given = np.array([[0.33, 0.33, 0.33], [0.5, 0.26, 0.26], [0, 0.5, 0.5]])
    with pytest.warns(UserWarning, match="Row 1 sums to 1.02.*by up to 0.02"):
        assert_allclose(FiniteChain(given).matrix[0], 1 / 3)
    assert given[0, 0] == 0.33
    with pytest.warns(UserWarning, match="Row 1.*diagonal was recomputed.*0.99%"):
        assert_allclose(ContinuousChain([[-1, 1], [3, -3.03]]).stationary(), [0.75, 0.25])


@pytest.mark.filterwarnings("error")
def test_float32_input_is_analysed_in_float64_without_a_warning():
    with jax.enable_x64(False):
        law = FiniteChain(jax.numpy.array(TWO)).stationary()
    assert law.dtype == np.float64
    assert_allclose(law, [0.75, 0.25], rtol=1e-6)


@pytest.mark.parametrize(
    "build",
    [
        lambda: FiniteChain(scipy.sparse.eye_array(10**6)),
        lambda: FiniteChain(np.broadcast_to(1e-6, (10**6, 10**6))),
        lambda: ContinuousChain(scipy.sparse.coo_array((MAX_STATES + 1, MAX_STATES + 1))),
        lambda: LazyWalk(10**6).chain,
        lambda: Ehrenfest(10**6).chain,
        lambda: Inventory(0, 10**6).chain,
        lambda: BirthDeath(0.1, 0.2, 10**6).chain,
    ],
)
def test_too_many_states_are_refused_before_allocating(build):
    with pytest.raises(ValueError, match="at most 4,000"):
        build()


def test_integer_labels_are_not_indices():
    chain = FiniteChain(TWO, labels=np.array([1, 0]))
    assert chain.index(1) == 0
    assert_allclose(chain.hitting_times(0), [10, 0])
    assert_allclose(chain.return_minorization(1).phi, [1, 0])
    assert_allclose(chain.row_minorization(1).phi, TWO[0])
    assert chain.expectation([5, 7], 0, start=1) == 5
    for f in (None, [1, 0], {0: 0, 1: 1}, lambda label: label, pd.Series([0, 1])):
        assert_allclose(chain.mean(f), 0.75)
    with pytest.raises(ValueError, match="no state labelled 0"):
        FiniteChain(TWO, labels=[1, 2]).hitting_times(0)


def test_tuple_labels_and_data_frames():
    assert_allclose(FiniteChain(TWO, [(0, 1), (1, 0)]).hitting_times((1, 0)), [10, 0])
    frame = pd.DataFrame(TWO, index=["dry", "wet"], columns=["dry", "wet"])
    chain = FiniteChain(frame[["wet", "dry"]])
    assert_allclose(chain.mean(chain.indicator("dry")), 0.75)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda c: FiniteChain(TWO, ["a"]), "1 labels for 2 states"),
        (lambda c: FiniteChain(TWO, ["a", "a"]), "used twice"),
        (lambda c: c.tavc([1, 2, 3]), "each of the 2 states"),
        (lambda c: c.tavc([1, np.nan]), "at state 1"),
        (lambda c: c.tavc({0: 1}), "no value for 1"),
        (lambda c: c.hitting_times([]), "empty"),
        (lambda c: c.hitting_times(np.array([False, True])), "mask"),
        (lambda c: c.minorization([1, 1]), "sums to 2"),
        (lambda c: c.minorization([2, -1]), "negative"),
        (lambda c: c.minorization(0), "must be a law"),
        (lambda c: c.minorization([1, 0], lam=[0.9, 0.4]), "lam is 0.4 at state 1"),
        (lambda c: c.best_minorization(lag=0), "lag"),
        (lambda c: c.estimator_variance(None, [1, 0], 1.5), "p must"),
        (lambda c: c.estimator_variance(None, [1, 0], epsilon=0), "epsilon"),
        (lambda c: c.estimator_variance(None, LazyWalk(2).chain.best_row()), "another matrix"),
        (lambda c: c.model(None, c.best_row(lag=2)), "MultiStep"),
        (lambda c: Ehrenfest(3).chain.tail_exponent([0.25] * 4), "never regenerates"),
        (lambda c: jax.jit(FiniteChain)(np.eye(2)), "traced"),
        (lambda c: ContinuousChain(TWO), "FiniteChain"),
        (lambda c: SemiMarkovChain(TWO, Holding.fixed([1, 2, 3])), "3 states"),
        (lambda c: SemiMarkovChain(TWO, Holding([[1, 2]])).tavc(), "needs 2 moments"),
        (lambda c: Holding.exponential([1, 0]), "positive.*index 1"),
        (lambda c: Holding([[2], [1]]), "not the variance"),
        (lambda c: BirthDeath(0.6, 0.6, 5), "state 1"),
        (lambda c: BirthDeath([0.5, 0.5], [0, 0.5]), "state 1"),
        (lambda c: BirthDeath(0.1, 0.2), "need size"),
        (lambda c: Inventory(5, 5), "capacity"),
        (lambda c: Inventory(demand=[0.5, 0.4]), "sum of 1"),
        (lambda c: CircleWalk(0), "positive"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call(FiniteChain(TWO))

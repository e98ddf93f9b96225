"""σ² and the second moment on stored paths, against every permutation written out."""

import jax
import numpy as np
import pytest
from permuted.enumeration import V, W, permuted_mean, short_paths, standard_mean, v_cycles

import jregen
from jregen import Permuted, ReliabilityWarning, Status
from jregen.methods import SecondMoment

pytestmark = pytest.mark.filterwarnings("ignore::jregen.ReliabilityWarning")
PATHS = short_paths()
EXACT = {"rtol": 1e-10, "atol": 1e-12}


def estimate(path, w=W, weights=None):
    methods = Permuted(V, w, covariance=True), SecondMoment(V, w, conversion=True)
    weights = path.weights if weights is None else weights
    return jregen.estimate(
        path.values, weights, methods, atoms=path.atoms, durations=path.durations
    )


def assert_matches(results, path, average):
    tavc, moment = results
    inside = np.concatenate(v_cycles(path.atoms))
    mean = np.average(path.values[inside], 0, path.durations[inside])

    def centred_square(cycle):
        total = path.durations[cycle] @ (path.values[cycle] - mean)
        return np.outer(total, total)

    def square_given_jumps(cycle):
        rewards = path.durations[cycle, None] * path.values[cycle]
        return rewards.sum(0) ** 2 + (rewards**2).sum(0)

    length = standard_mean(path.atoms, lambda cycle: path.durations[cycle].sum())
    matrix = average(path.atoms, centred_square) / length
    np.testing.assert_allclose(tavc.mean, mean, **EXACT)
    np.testing.assert_allclose(tavc.covariance, matrix, **EXACT)
    np.testing.assert_allclose(tavc.tavc, np.diag(matrix), **EXACT)
    np.testing.assert_allclose(moment.value, average(path.atoms, square_given_jumps), **EXACT)
    assert tavc.draws == len(inside)
    assert tavc.regenerations == moment.cycles == len(v_cycles(path.atoms))


def test_closed_forms_equal_the_average_over_all_permutations():
    for path in PATHS:
        assert_matches(estimate(path), path, permuted_mean)


@pytest.mark.parametrize("w", [V, None, 99])
def test_no_second_sequence_gives_the_standard_estimators(w):
    for path in PATHS:
        assert_matches(estimate(path, w), path, standard_mean)


def test_degrees_of_freedom_come_from_the_permuted_lengths():
    path = PATHS[-4]
    squares = permuted_mean(path.atoms, lambda cycle: path.durations[cycle].sum() ** 2)
    result = estimate(path)[0]
    shrinkage = squares * result.regenerations / result.time**2
    np.testing.assert_allclose(result.dof, 1 / shrinkage, **EXACT)
    np.testing.assert_allclose(result.mcse**2 * result.time * (1 - shrinkage), result.tavc, **EXACT)


def test_a_large_offset_does_not_cancel():
    path = PATHS[-4]
    moved = estimate(path._replace(values=path.values + 1e8))[0]
    np.testing.assert_allclose(moved.tavc, estimate(path)[0].tavc, rtol=1e-6)


@pytest.mark.parametrize("visits", [0, 1])
def test_no_complete_cycle_gives_nan_and_says_why(visits):
    path = PATHS[-1]
    atoms = np.where(path.atoms == V, 0, path.atoms)
    atoms[2 : 2 + visits] = V
    with pytest.warns(ReliabilityWarning, match="no complete cycle"):
        tavc, moment = estimate(path._replace(atoms=atoms))
    assert np.isnan([tavc.mean, tavc.tavc, moment.value]).all()
    assert (np.array([tavc.status, moment.status]) == Status.NO_CYCLE).all()


def test_pooling_centres_at_the_grand_mean_and_skips_an_empty_path():
    paths = [PATHS[-1], PATHS[-4]]
    parts = [estimate(path)[0] for path in paths]
    mean = np.average([part.mean for part in parts], 0, [part.time for part in parts])

    def total(path):
        def square(cycle):
            return (path.durations[cycle] @ (path.values[cycle] - mean)) ** 2

        return permuted_mean(path.atoms, square) * len(v_cycles(path.atoms))

    empty = estimate(paths[0]._replace(atoms=0 * paths[0].atoms))[0]
    pooled = jregen.pool([*parts, empty])
    np.testing.assert_allclose(pooled.tavc * pooled.time, sum(map(total, paths)), **EXACT)
    assert (pooled.status == Status.NO_CYCLE).all()


def test_draw_0_opens_a_cycle_only_with_weight_1():
    path = next(path for path in PATHS[10:] if path.atoms[0] == V)
    weights = path.weights
    weights[0] = 0.999
    atoms = np.concatenate([[0], path.atoms[1:]])
    assert_matches(estimate(path, weights=weights), path._replace(atoms=atoms), permuted_mean)


def test_fractional_weights_need_a_key_only_on_v_and_w():
    path = PATHS[-1]
    assert_matches(estimate(path, weights=np.where(path.atoms, 1, 0.5)), path, permuted_mean)
    with pytest.raises(ValueError, match="needs a key"):
        estimate(path, weights=np.where(path.atoms == W, 0.5, 1))


def test_a_bad_value_is_an_error():
    path = PATHS[-1]
    values = path.values.copy()
    values[3, 1] = np.nan
    with pytest.raises(ValueError, match="NaN"):
        estimate(path._replace(values=values))


def test_chunks_give_the_whole_paths_answer():
    path = PATHS[-4]
    sums = jregen.Accumulator(SecondMoment(V, W))
    for rows in np.array_split(np.arange(len(path.atoms)), 9):
        sums = sums.update(path.values[rows, 0], path.weights[rows], atoms=path.atoms[rows])
    expected = permuted_mean(path.atoms, lambda cycle: path.values[cycle, 0].sum() ** 2)
    np.testing.assert_allclose(sums.result().value, expected, **EXACT)


@pytest.mark.parametrize("atoms", [(-1, 0), (0, -1), (0, 1.5), (0, 2**31), ("a", 0)])
def test_bad_atoms_are_refused(atoms):
    with pytest.raises(ValueError, match="must be"):
        Permuted(*atoms)


def test_a_traced_w_that_is_no_atom_is_marked():
    assert jax.vmap(lambda w: Permuted(0, w).w)(np.array([2.0, 2.5])).tolist() == [2, -1]


@pytest.mark.parametrize("method", [Permuted(0, 1), Permuted(1, 0)])
def test_two_sequences_need_atoms(method):
    with pytest.raises(ValueError, match="atoms="):
        jregen.estimate(np.arange(9.0), np.ones(9), method)


def test_conversion_needs_durations():
    with pytest.raises(ValueError, match="needs durations"):
        jregen.estimate(np.arange(9.0), np.ones(9), SecondMoment(conversion=True))

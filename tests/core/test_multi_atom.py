"""The estimator over many atoms, against its two exact special cases and its recursion."""

import jax
import numpy as np
import pytest
from core.oracles import EXACT, dense, random_path, short_paths

import jregen
from jregen import MultiAtom, Status

pytestmark = pytest.mark.usefixtures("unoptimised")

METHOD = MultiAtom(4, covariance=True)


def by_recursion(values, weights, atoms, count):
    centred = values - values.mean(0)
    links, closed, opened = np.zeros((count, count)), *np.zeros((2, count, values.shape[1]))
    opener, past = np.zeros(count), np.zeros(values.shape[1])
    for draw, weight, atom in zip(centred, [1, *weights[1:]], atoms, strict=True):
        links[:, atom] += weight * opener
        closed[atom] += weight * past
        opener, past = (1 - weight) * opener, (1 - weight) * past + draw
        opener[atom] += weight
        opened += np.outer(opener, draw)
    links[:, atoms[0]] += opener
    closed[atoms[0]] += past
    cross = closed.T @ np.linalg.lstsq(np.diag(links.sum(1)) - links, opened)[0]
    return dense(values, weights) + (cross + cross.T) / len(values)


def states(n, seed=0, count=4):
    return np.random.default_rng(seed).choice([0, 0, 1, -1], n).cumsum() % count


def fitted_chain(*sequences):
    counts = np.zeros((4, 4))
    for sequence in sequences:
        np.add.at(counts, (sequence, np.roll(sequence, -1)), 1)
    return jregen.FiniteChain(counts / counts.sum(1, keepdims=True))


@short_paths
@pytest.mark.parametrize("reached", [1, 2, 4])
@pytest.mark.parametrize("n", [23, 900])
def test_it_equals_the_recursion_whether_or_not_all_atoms_are_reached(reached, n):
    (values, weights), atoms = random_path(n, columns=[2]), 3 - states(n, count=reached)
    result = jregen.estimate(values, weights, METHOD, atoms=atoms)
    np.testing.assert_allclose(result.covariance, by_recursion(values, weights, atoms, 4), **EXACT)
    if reached == 1:
        np.testing.assert_allclose(result.covariance, dense(values, weights), **EXACT)


def test_one_atom_is_the_derandomized_estimator():
    one, derandomized = jregen.estimate(*random_path(250), [MultiAtom(1), jregen.Derandomized()])
    np.testing.assert_allclose(one.interval(), derandomized.interval(), **EXACT)
    np.testing.assert_allclose(one.tavc, derandomized.tavc, **EXACT)


def test_with_atom_as_state_it_is_the_exact_tavc_of_the_fitted_chain_also_pooled():
    rewards, sequences = np.array([[0, 1, 5, 2], [1, 0, 0, 0.0]]), [states(700), states(400, 1)]
    parts = [jregen.estimate(rewards.T[x], np.ones(len(x)), METHOD, atoms=x) for x in sequences]
    for result, used in [(parts[0], sequences[:1]), (jregen.pool(parts), sequences)]:
        chain = fitted_chain(*used)
        np.testing.assert_allclose(result.tavc, [chain.tavc(f) for f in rewards], **EXACT)
        shares = jregen.estimate_shares(used, 4)
        np.testing.assert_allclose(shares.tavc, [chain.tavc(f) for f in np.eye(4)], **EXACT)
        np.testing.assert_allclose(shares.mcse[0], result.mcse[1], **EXACT)


def test_chains_that_never_meet_are_not_reliable():
    with pytest.warns(jregen.ReliabilityWarning):
        result = jregen.estimate_shares([states(500, count=2), 2 + states(500, count=2)], 4)
    assert not result.reliable.any()


@pytest.mark.parametrize("atom", [4, -1, 2**32, 0.5])
def test_an_atom_out_of_range_is_an_error(atom):
    atoms = np.append(states(9), atom)
    with pytest.raises(ValueError, match="row 9"):
        jregen.estimate(*random_path(10, columns=[2]), METHOD, atoms=atoms)


def test_a_live_atom_out_of_range_is_a_status_under_vmap():
    def run(highest):
        def step(state, key):
            atom = jax.random.randint(key, (), 0, highest + 1)
            return 1.0 * atom, jregen.Move(1.0, atom)

        model = jregen.Chain(lambda key: 0.0, step)
        return jregen.simulate(model, MultiAtom(2), key=jax.random.key(0), steps=500).status

    assert jax.vmap(run)(np.array([1, 2])).tolist() == [Status.OK, Status.BAD_ATOMS]

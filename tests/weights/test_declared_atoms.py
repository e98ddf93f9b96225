"""A `Chain` that says how many atoms it has uses them all by default."""

import functools

import jax
import pytest
from core.oracles import assert_same

import jregen
from jregen import models

pytestmark = pytest.mark.usefixtures("unoptimised")

RUN = {"key": jax.random.key(0), "steps": 3000}
CELLS = models.Autoregressive(0.5, atoms=4)
own_chain = functools.partial(jregen.Chain, CELLS.init, CELLS.step, noise=CELLS.noise)


def test_every_driver_takes_multi_atom():
    chain = own_chain(atoms=4)
    expected, path = jregen.simulate(CELLS, jregen.MultiAtom(4), **RUN), jregen.sample(chain, **RUN)
    for found in (jregen.simulate(chain, **RUN), path.estimate(), jregen.summary(path)):
        assert found.method == "multi-atom"
        assert found.tavc == pytest.approx(expected.tavc)
    stopped = jregen.simulate_until(chain, key=RUN["key"], half_width=0.1, max_steps=10**5)
    assert stopped.method == "multi-atom"


def test_wrappers_keep_the_default():
    timed = models.SemiMarkov(own_chain(atoms=4), mean_holding=lambda x: 2.0)
    assert jregen.simulate(models.Thinned(timed, 0.9), **RUN).method == "multi-atom"


def test_other_models_and_named_methods_keep_to_one_atom():
    expected = jregen.simulate(CELLS, **RUN)
    assert expected.method == "derandomized"
    assert_same(jregen.simulate(own_chain(), **RUN), expected)
    assert_same(jregen.simulate(own_chain(atoms=4), jregen.Derandomized(), **RUN), expected)
    one = jregen.Chain(lambda key: 0.0, lambda x, key: (jax.random.normal(key), 1.0), atoms=1)
    assert jregen.simulate(one, **RUN).method == "derandomized"


@pytest.mark.parametrize("method", [(), (jregen.Auto(),)])
def test_an_atom_beyond_the_count_is_an_error(method):
    with pytest.raises(ValueError, match="An atom is out of range"):
        jregen.simulate(own_chain(atoms=3), *method, **RUN)


@pytest.mark.parametrize("atoms", [0, 2.5, "4", True])
def test_the_count_is_a_whole_number(atoms):
    with pytest.raises(ValueError, match="atoms must be a whole number of at least 1"):
        own_chain(atoms=atoms)

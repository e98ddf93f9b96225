"""A checkpoint's names come from a table, and not from the fields of private records."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from released import runs

import jregen
from jregen import methods, models
from jregen.checkpoint._names import FORMAT_3, by_stored_name
from jregen.drivers import _kernel as kernel
from jregen.drivers._simulation import Simulation
from jregen.drivers._whole_cycles import WholeCycleRule


def state_of(model, used, observe=None, rule=None):
    run = Simulation(model, tuple(used), jax.random.key(0), None, 0, observe, None, rule)
    return jax.eval_shape(lambda: kernel.start(run.job, run.key, run.layout.indices()[0]))


def records_in(node):
    if not jax.tree_util.all_leaves([node]):
        children = jax.tree.leaves_with_path(node, is_leaf=lambda x: x is not node)
        if type(node).__module__.startswith("jregen."):
            yield type(node).__name__, tuple(key.name for (key,), _ in children)
        for _, child in children:
            yield from records_in(child)


def test_the_table_lists_exactly_the_records_that_a_run_can_hold():
    settings = {"BatchMeans": [9], "MultiAtom": [2], "Rerandomized": [0.5, 0, 2]}
    every = [getattr(methods, name)(*settings.get(name, [])) for name in methods.__all__]
    others = [
        models.Pump(),
        models.SingleServer(0.5),
        models.Repairable(),
        models.MultiStep(models.TwoState(0.2), lambda x, y: 0.0, 2),
        runs.sampler(),
    ]
    states = [state_of(model, [jregen.Spectral()]) for model in others]
    rule = WholeCycleRule(np.int32(1), np.int32(1), 0)
    states.append(state_of(runs.two_atoms(), every, lambda x: jnp.stack([x, x]), rule))
    assert dict(records_in(states)) == {name: tuple(own) for name, own in FORMAT_3.items()}


def test_a_renamed_field_keeps_its_stored_name_and_a_users_record_keeps_its_own(monkeypatch):
    class Stretch(NamedTuple):
        T: int
        Q: int

    assert by_stored_name({"a": Stretch(1, 2)}) == {"['a'].T": 1, "['a'].Q": 2}
    Stretch.__module__ = "jregen.sums._quadratic"
    with pytest.raises(KeyError, match="T"):
        by_stored_name(Stretch(1, 2))
    monkeypatch.setitem(FORMAT_3, "Stretch", {"T": ".tail", "Q": ".form"})
    assert by_stored_name([Stretch(1, 2)]) == {"[0].tail": 1, "[0].form": 2}

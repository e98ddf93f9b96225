"""A fitted chain works wherever a chain does, or is refused by name."""

import pickle
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from benchmarks import _densities as densities
from core.oracles import assert_covers, assert_same, short_paths

import jregen
from jregen import _loops, models, studies, transient
from jregen.weights import fit

pytestmark = pytest.mark.usefixtures("unoptimised")

KEY = jax.random.key(0)
RUN = {"key": KEY, "steps": 2000, "chains": 4}
MODEL = models.Autoregressive(0.5)
LOG_DENSITY = densities.autoregression(0.5).log_density


@pytest.fixture(scope="module")
def chain():
    return fit(MODEL, LOG_DENSITY, key=KEY, cells=4)


@pytest.mark.parametrize("chains", [None, 40])
def test_it_follows_its_models_paths_bit_for_bit(chains):
    """XLA would round this step otherwise in one loop with its density."""
    jax.config.update("jax_disable_most_optimizations", False)

    def mean(x):
        return 0.9 * x + x / (1 + x * x) * jnp.exp(-0.1 * x * x) * 0.3

    model = jregen.Chain(
        lambda key: 0.0, lambda x, z: mean(x) + 0.7 * z, noise=lambda x: x.normal()
    )
    fitted = fit(model, lambda x, y: -(((y - mean(x)) / 0.7) ** 2) / 2, key=KEY, cells=4)
    run = {"key": KEY, "steps": 300, "chains": chains, "burn_in": 7}
    ours, theirs = (jregen.sample(x, **run).values for x in (fitted, model))
    np.testing.assert_array_equal(ours, theirs)


def test_live_and_stored_runs_agree(chain):
    path = jregen.sample(chain, burn_in=5, **RUN)
    assert path.weights.max() > 1
    methods = [jregen.Derandomized(atom=1), jregen.Auto(), jregen.Spectral()]
    live = jregen.simulate(chain, methods, burn_in=5, **RUN)
    for ours, theirs in zip(live, path.estimate(methods), strict=True):
        assert_same(ours, theirs, rtol=1e-7)
    default = jregen.simulate(chain, burn_in=5, **RUN)
    assert_same(default, path.estimate())
    assert set(default.method) == {"multi-atom"} <= set(live[1].method)
    assert_covers(default.pool(), 0, 4, rtol=0.2)


def test_a_weight_belongs_to_the_move_into_its_draw(chain):
    path = jregen.sample(chain, key=KEY, steps=100, burn_in=3)  # across the ends of segments
    weights, atoms = jax.vmap(chain._weigh)(path.values[:-1], path.values[1:])
    np.testing.assert_allclose(path.weights[1:], weights)
    np.testing.assert_array_equal(path.atoms[1:], atoms)


def test_it_runs_under_jit_and_vmap(chain):
    keys = jax.random.split(KEY, 3)
    runs = jax.jit(jax.vmap(lambda key: jregen.simulate(chain, key=key, steps=2000)))(keys)
    assert_same(runs[2], jregen.simulate(chain, key=keys[2], steps=2000))
    assert_covers(runs.pool(), 0, 4, rtol=0.2)


def test_it_runs_in_float32_whatever_the_precision_of_its_fit(chain):
    with jax.enable_x64(False):
        for own in (chain, fit(MODEL, LOG_DENSITY, key=KEY, cells=4)):
            pooled = jregen.simulate(own, **RUN).pool()
            assert pooled.tavc.dtype == np.float32
            assert_covers(pooled, 0, 4, rtol=0.2)


def test_the_accelerators_loops_give_the_same(chain):
    run = RUN | {"steps": 1001, "burn_in": 37, "devices": jax.devices()[:1]}
    with mock.patch.object(_loops, "CPU", _loops.ACCELERATOR):
        found = jregen.simulate(chain, **run)
    assert_same(found, jregen.simulate(chain, **run))


@pytest.mark.parametrize("kind", [jax.sharding.AxisType.Auto, jax.sharding.AxisType.Explicit])
def test_it_is_fitted_and_run_inside_a_mesh(kind, chain):
    mesh, keys = jax.make_mesh((2,), ("runs",), (kind,)), jax.random.split(KEY)
    with jax.set_mesh(mesh):
        own = fit(MODEL, LOG_DENSITY, key=KEY, cells=4)
        sweep = jax.jit(jax.vmap(lambda key: jregen.simulate(own, key=key, steps=2000).tavc))
        found = np.asarray(sweep(jax.device_put(keys, jax.P("runs"))))
    assert found[1] == pytest.approx(jregen.simulate(chain, key=keys[1], steps=2000).tavc)


def test_it_stops_at_a_target(chain):
    found = jregen.simulate_until(chain, key=KEY, half_width=0.05, max_steps=10**5, chains=4)
    assert found.method == "multi-atom" and np.ptp(found.interval()) <= 0.1
    assert_covers(found, 0, 4, rtol=0.2)


@short_paths
def test_a_checkpoint_resumes_with_the_same_fit_alone(chain, tmp_path):
    saved = RUN | {"checkpoint": tmp_path / "run.npz"}
    jregen.simulate(chain, **saved | {"steps": 500})
    other = fit(MODEL, LOG_DENSITY, key=jax.random.key(1), cells=4)
    with pytest.raises(ValueError, match="from another model"):
        jregen.simulate(other, **saved)
    resumed = jregen.simulate(fit(MODEL, LOG_DENSITY, key=KEY, cells=4), **saved)
    assert_same(resumed, jregen.simulate(chain, **RUN))
    with pytest.raises(ValueError, match="one and the same fit"):
        jregen.pool([resumed, jregen.simulate(other, **RUN | {"key": jax.random.key(1)})])


def standard_normal_steps(x, y):
    return -((y - x / 2) ** 2) / 2


def test_it_can_be_pickled():
    own = fit(MODEL, standard_normal_steps, key=KEY, cells=4)
    assert_same(
        jregen.simulate(pickle.loads(pickle.dumps(own)), **RUN), jregen.simulate(own, **RUN)
    )


def test_a_study_knows_its_models_answers(chain):
    methods = {"fitted": jregen.MultiAtom(4), "mine": lambda values, weights: 4 * values.var()}
    study = studies.compare(chain, methods, key=KEY, steps=2000, replications=32, progress=False)
    assert study.settings["tavc"] == 4
    row = study.where(method="fitted")
    assert abs(row["bias"]) < 5 * row["bias_error"] < 0.1


def test_wrappers_scale_its_weights_and_time_its_states(chain):
    weights = jregen.sample(chain, **RUN).weights
    halved = jregen.sample(models.Thinned(chain, 0.5), **RUN)
    np.testing.assert_allclose(halved.weights, weights / 2)
    assert_covers(halved.estimate().pool(), 0, 4, rtol=0.2)
    for timed in (
        models.SemiMarkov(chain, mean_holding=lambda x: 3.0),
        fit(models.SemiMarkov(MODEL, mean_holding=lambda x: 3.0), LOG_DENSITY, key=KEY, cells=4),
    ):
        pooled = jregen.simulate(timed, **RUN).pool()
        assert pooled.method == "multi-atom"
        assert_covers(pooled, 0, 12, rtol=0.2)


def test_it_passes_the_weight_check_unless_its_density_is_wrong(chain):
    assert jregen.diagnostics.check_weights(chain, key=KEY)
    wrong = fit(MODEL, lambda x, y: -((y - x / 10) ** 2) / 2, key=KEY, cells=4, check=False)
    assert jregen.diagnostics.check_weights(wrong, key=KEY).verdict == "failed"


def test_plain_horizons_need_no_weights(chain):
    run = {"key": KEY, "steps": 3, "replications": 500, "start": 8.0}
    np.testing.assert_allclose(*(transient.plain(x, **run).mean for x in (chain, MODEL)))


HORIZON = {"key": KEY, "steps": 5, "replications": 9, "mean": 0.0}
REFUSED = {
    "Standard": lambda x: jregen.simulate(x, jregen.Standard(), **RUN),
    "Rerandomized": lambda x: jregen.sample(x, **RUN).estimate(jregen.Rerandomized(0.5), key=KEY),
    "Permuted": lambda x: jregen.summary(jregen.sample(x, **RUN), method=jregen.Permuted(0, 1)),
    "whole cycles": lambda x: jregen.simulate(x, whole_cycles=True, **RUN),
    "of whole cycles": lambda x: jregen.simulate(models.Thinned(x, 0.1), key=KEY, cycles=9),
    "permuted method": lambda x: jregen.permutation.choose_w(x, jregen.Permuted(0), key=KEY),
    "coupling": lambda x: transient.coupling(x, **HORIZON),
    "cumulative_cost": lambda x: transient.cumulative_cost(x, **HORIZON),
    "derivative": lambda x: jregen.derivative(lambda a: x, 0.5, lambda a, x, y: 0.0, **RUN),
    "small_splitting": lambda x: studies.small_splitting(x, key=KEY, epsilon=0.1, replications=9),
}


@pytest.mark.parametrize("name", REFUSED)
def test_whatever_needs_true_regenerations_refuses_it(name, chain):
    with pytest.raises(
        ValueError, match=rf"{name} needs true regenerations.*[Ff]itted.*\. (Use|Give)"
    ):
        REFUSED[name](chain)

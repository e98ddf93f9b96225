"""A wrong density is refused, with its likely mistake, and a right one is not."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from benchmarks import _densities as densities
from scipy.special import expit

import jregen
from jregen.weights import _pairing, fit, from_states

pytestmark = pytest.mark.usefixtures("unoptimised")

KEY = jax.random.key(0)
AR, ARCH, WALK = densities.autoregression(0.9), densities.arch(), densities.metropolis()
UNIFORM = densities.uniform_noise()


def forgets_rejections(x, y):
    return -((y - x) ** 2).sum() / (2 * 1.7**2) + jnp.minimum((x**2 - y**2).sum() / 2, 0)


MISTAKES = {
    "swapped": (ARCH, lambda x, y: ARCH.log_density(y, x), "seem to be swapped"),
    "swapped, reversible": (AR, lambda x, y: AR.log_density(y, x), "seem to be swapped"),
    "swapped, bounded": (UNIFORM, lambda x, y: UNIFORM.log_density(y, x), "-inf for.*swapped"),
    "no half": (AR, lambda x, y: -((y - 0.9 * x) ** 2), "about 2 times.*missing half"),
    "no logarithm": (AR, lambda x, y: jnp.exp(AR.log_density(x, y)), "Return its logarithm"),
    "sign": (AR, lambda x, y: -AR.log_density(x, y), "sign seems to be wrong"),
    "coefficient": (AR, lambda x, y: -((y - 0.6 * x) ** 2) / 2, "pairing test.*wrong constant"),
    "no dependence": (AR, lambda x, y: -(y**2) / 2, "pairing test.*Check its constants"),
    "rejections": (WALK, forgets_rejections, r"as rejections do.*\+jnp.inf"),
    "too wide": (UNIFORM, lambda x, y: jnp.log(abs(y - x / 2) < 1.5), "pairing test"),
    "too narrow": (UNIFORM, lambda x, y: jnp.log(abs(y - x / 2) < 0.9), "-inf for.*bounds"),
    "NaN": (UNIFORM, lambda x, y: 0 * jnp.log(1 - abs(y - x / 2)), "is NaN.*-jnp.inf"),
    "not summed": (WALK, lambda x, y: -((y - x) ** 2), r"shape \(2,\).*jnp.sum"),
    "a bool": (UNIFORM, lambda x, y: abs(y - x / 2) <= 1, "True or False"),
    "no result": (AR, lambda x, y: None, "one real number, but gave None"),
    "a target": (AR, lambda x: -(x**2), r"two arguments, as log_density\(old, new\)"),
    "an if": (AR, lambda x, y: 0.0 if y > x else 1.0, "Python `if`"),
}


@pytest.mark.parametrize(("case", "log_density", "match"), MISTAKES.values(), ids=MISTAKES)
def test_the_mistake_is_named(case, log_density, match):
    with pytest.raises(ValueError, match=match):
        fit(case.model, log_density, key=KEY)


def test_a_lagged_copy_must_be_accounted_for():
    """The new value's own density is right, but its weights would give a wrong σ²."""

    def step(x, key):
        return jnp.stack([0.7 * x[1] + jax.random.normal(key), x[0]])

    model = jregen.Chain(lambda key: jnp.zeros(2), step, lambda x: x[0])
    with pytest.raises(ValueError, match="a term for each part of the state"):
        fit(model, lambda x, y: -((y[0] - 0.7 * x[1]) ** 2) / 2, key=KEY)


def test_a_duration_may_not_depend_on_the_old_state():
    def step(x, key):
        return AR.model.step(x, key), jregen.Move(None, duration=jnp.exp(x / 4))

    with pytest.raises(ValueError, match="pairing test"):
        fit(jregen.Chain(lambda key: 0.0, step), AR.log_density, key=KEY)


def test_a_part_that_nothing_reads_gets_a_warning():
    def step(x, key):
        new = AR.model.step(x["x"], key)
        return {"x": new, "smoothed": (x["smoothed"] + new) / 2}

    model = jregen.Chain(lambda key: {"x": 0.0, "smoothed": 0.0}, step, lambda x: x["x"])
    with pytest.warns(UserWarning, match="does not account for smoothed"):
        fit(model, lambda x, y: AR.log_density(x["x"], y["x"]), key=KEY)


def test_the_test_can_be_skipped_but_nan_is_still_refused():
    states = np.asarray(jregen.sample(AR.model, key=KEY, steps=20_000).values)
    with pytest.raises(ValueError, match="pairing test"):
        from_states(states[::3], AR.log_density)
    assert from_states(states[::3], AR.log_density, check=False).weights.mean() > 0.5
    with pytest.raises(ValueError, match="is NaN"):
        from_states(states, lambda x, y: jnp.log(y - x), check=False)


@pytest.mark.parametrize("gap", [0.5, 3, 9, 12, 16])
def test_the_score_is_sound_however_rare_the_unlikely_pairing(gap):
    """Λ = ±gap, with its true chances. Scores by the squares that were seen would reach 141."""
    random = np.random.default_rng(0)
    runs = (np.where(random.random(20_000) < expit(gap), gap, -gap) for _ in range(200))
    scores = np.array([_pairing.own_score(odds) for odds in runs])
    assert scores.max() < _pairing.ALARM_SCORE
    assert gap > 3 or np.mean(scores**2) == pytest.approx(1, abs=0.5)

"""NumPyro models, from the model to constrained values by name."""

import logging
import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from _figure import ROOT
from benchmarks._first_calls import eight_schools
from core.oracles import assert_covers
from numpyro.contrib.control_flow import scan
from sampler_coverage import EFFECTS, ERRORS, SCHOOL_MEANS

import jregen
from jregen import mcmc
from jregen.mcmc._numpyro import _Posterior

pytestmark = pytest.mark.usefixtures("unoptimised", "own_kernels")

KEY = jax.random.key(0)


def schools(errors, effects=None):
    mu = numpyro.sample("mu", dist.Normal(0, 5))
    tau = numpyro.sample("tau", dist.HalfCauchy(5))
    with numpyro.plate("school", len(np.asarray(errors))):
        theta = numpyro.deterministic("theta", mu + tau * numpyro.sample("z", dist.Normal()))
        numpyro.sample("effect", dist.Normal(theta, errors), obs=effects)


def test_eight_schools_has_its_exact_means_from_few_compilations(caplog):
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        sampler = mcmc.from_numpyro(schools, ERRORS, effects=EFFECTS, key=KEY)
    kernels = [x.split()[1] for x in caplog.messages if x.startswith("Compiling")]
    assert sum("pilot" in name for name in kernels) == 1
    assert len(kernels) <= 8, kernels
    path = jregen.sample(sampler, key=KEY, steps=4000)
    draws = sampler.unflatten(path.values)
    assert set(draws) == {"mu", "tau", "theta", "z"}
    np.testing.assert_allclose(draws["theta"].T, draws["mu"] + draws["tau"] * draws["z"].T, 1e-9)
    result = jregen.estimate(path.values[:, :2], path.weights)
    assert_covers(result, list(SCHOOL_MEANS.values()))
    assert result.rate == pytest.approx(sampler.predicted_rate, rel=0.15)


def test_observe_sees_constrained_values_of_any_support():
    def model(counts):
        shares = numpyro.sample("shares", dist.Dirichlet(np.ones(3)))
        numpyro.sample("counts", dist.Categorical(shares), obs=counts)
        top = numpyro.sample("top", dist.Gamma(6.0, 2.0))
        numpyro.sample("below", dist.Uniform(0, top))

    counts = np.repeat([0, 1, 2], [149, 99, 49])  # enough data for the optimised pilot
    sampler = mcmc.from_numpyro(model, counts, key=KEY, pilot_draws=1000)
    path = jregen.sample(
        sampler, key=KEY, steps=3000, observe=lambda x: (x["top"], x["below"], x["shares"])
    )
    assert_covers(path.estimate(), [3, 1.5, 1 / 2, 1 / 3, 1 / 6])


def discrete():
    numpyro.sample("coin", dist.Bernoulli(0.5))


def subsampled():
    with numpyro.plate("rows", 10, subsample_size=2):
        numpyro.sample("x", dist.Normal())


def in_scan(subsample_size, scale=1.0):
    rows = jnp.asarray(np.random.default_rng(0).normal(size=(3, 20)))
    mean = numpyro.sample("mean", dist.Normal())

    def one(carry, row):
        with numpyro.plate("rows", 20, subsample_size) as kept, numpyro.handlers.scale(scale=scale):
            numpyro.sample("y", dist.Normal(mean), obs=row[kept])
        return carry, None

    scan(one, 0.0, rows)


def noisy():
    numpyro.sample("x", dist.Normal(jax.random.normal(numpyro.prng_key())))


def test_a_plate_inside_scan_may_be_scaled_if_it_has_all_the_data():
    total = np.random.default_rng(0).normal(size=60).sum()
    posterior = _Posterior(lambda: in_scan(None, scale=4.0))
    gain = posterior(np.ones(1)) - posterior(np.zeros(1))
    assert gain == pytest.approx(4 * (total - 30) - 1 / 2)


def observed(value):
    numpyro.sample("x", dist.Normal(), obs=value)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mcmc.from_numpyro(discrete, key=KEY), "'coin' is discrete"),
        (lambda: mcmc.from_numpyro(subsampled, key=KEY), "'rows' subsamples"),
        (lambda: mcmc.from_numpyro(in_scan, 5, key=KEY), "inside scan subsamples"),
        (lambda: mcmc.from_numpyro(in_scan, 19, key=KEY), "inside scan subsamples"),
        (lambda: mcmc.from_numpyro(noisy, key=KEY), "prng_key"),
        (lambda: mcmc.from_numpyro(observed, 1.0, key=KEY), "no latent"),
        (lambda: mcmc.from_numpyro(discrete, key=KEY, target_accept_prob=95), "between 0 and 1"),
        (lambda: mcmc.from_numpyro(schools, ERRORS, key=KEY, pilot_draws=5), "at least 100"),
        (lambda: mcmc.from_numpyro(schools, ERRORS, key=0), "one JAX key"),
        (lambda: mcmc.tune(schools, ERRORS, key=KEY), "from_numpyro"),
        (lambda: mcmc.tune(discrete, {"coin": 0.0}, key=KEY), "from_numpyro"),
        (lambda: mcmc.tune(observed, 0.0, key=KEY), "from_numpyro"),
        (lambda: mcmc.tune(abs, 0.0, key=KEY, kernel=numpyro.infer.NUTS(schools)), "from_numpyro"),
    ],
)
def test_bad_calls(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.optimised
@pytest.mark.skipif(jax.__version_info__[:2] != (0, 10), reason="only JAX 0.10 gets the flag")
def test_the_flag_for_small_loops_leaves_the_tuned_sampler_as_it_was():
    """It moves last bits, and a checkpoint would refuse the sampler that a pilot made of those."""
    script = """if True:
        import jax, jregen
        from benchmarks._first_calls import eight_schools
        jregen.runtime.configure()
        print(float(jregen.mcmc.from_numpyro(eight_schools, key=jax.random.key(0)).predicted_rate))
    """
    own = {
        "XLA_FLAGS": "--xla_backend_extra_options=xla_none=1",
        "PYTHONPATH": str(ROOT / "scripts"),
    }
    without = subprocess.check_output([sys.executable, "-c", script], env=os.environ | own)
    assert mcmc.from_numpyro(eight_schools, key=KEY).predicted_rate == float(without)

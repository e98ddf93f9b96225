"""A sampler that gives a wrong answer gives a status with it, and its sound twin does not."""

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from core.oracles import assert_covers
from sampler_coverage import EFFECTS, ERRORS

import jregen
from jregen import Status, mcmc, models

pytestmark = pytest.mark.usefixtures("unoptimised")

KEY = jax.random.key(0)


def gaussian(x):
    return -jnp.sum(x**2) / 2


def mean_square(x):
    return jnp.mean(x**2)


def standard(log_density, size, kernel=None, log_level=0.0):
    proposal = mcmc.StudentProposal(np.zeros(size), dof=30)
    log_level += size * np.log(2 * np.pi) / 2
    return mcmc.IndependenceMetropolis(
        log_density, proposal, np.zeros(size), log_level=log_level, kernel=kernel
    )


def run(sampler, status, **settings):
    with pytest.warns(jregen.ReliabilityWarning, match=status.message[:40]):
        result = jregen.simulate(sampler, key=KEY, steps=4000, **settings)
    assert np.all(result.status == status)
    return result


def test_centred_eight_schools_counts_its_divergences():
    def centred(x):
        mu, log_tau, theta = x[0], x[1], x[2:]
        tau = jnp.exp(log_tau)
        prior = gaussian(mu / 5) - jnp.log1p((tau / 5) ** 2) - 7 * log_tau
        return prior + gaussian((theta - mu) / tau) + gaussian((EFFECTS - theta) / ERRORS)

    scales, start = np.array([10.0, 1] + [25] * 8), np.array([4.0, 1] + [4] * 8)
    sampler = mcmc.IndependenceMetropolis(
        centred,
        mcmc.StudentProposal(start, scales),
        start,
        log_level=0.0,
        kernel=blackjax.nuts(centred, 0.25, scales),
    )
    result = run(sampler, Status.DIVERGENCES, observe=lambda x: x[1])
    path = jregen.sample(sampler, key=KEY, steps=4000, observe=lambda x: x[1])
    assert result.divergences == np.sum(path.divergent) > 0


def test_unadjusted_langevin_is_caught_and_mala_is_not():
    def langevin(key, x):
        return x - 0.2 * x + 0.4**0.5 * jax.random.normal(key, x.shape)

    thinned = models.Thinned(standard(gaussian, 10, langevin), 0.9)
    biased = run(thinned, Status.BIASED_KERNEL, observe=mean_square)
    assert biased.mean > 1
    mala = standard(gaussian, 10, blackjax.mala(gaussian, 0.2))
    exact = jregen.simulate(mala, key=KEY, steps=4000, observe=mean_square)
    assert_covers(exact, 1)
    assert exact.reliable and exact.divergences == 0


def test_a_large_log_density_needs_float64():
    def sampler():
        return standard(lambda x: gaussian(x) - 1e7, 2, log_level=-1e7)

    with jax.enable_x64(False):
        run(sampler(), Status.LOW_PRECISION, observe=mean_square)
    assert jregen.simulate(sampler(), key=KEY, steps=4000, observe=mean_square).reliable


def test_a_warning_of_the_pilot_reaches_the_result():
    with pytest.warns(jregen.ReliabilityWarning, match="chains disagree"):
        sampler = mcmc.tune(
            gaussian, np.full(2, 9.0), key=KEY, kernel=blackjax.mala(gaussian, 0.01)
        )
    run(sampler, Status.DOUBTFUL_PILOT)
    with pytest.warns(
        jregen.ReliabilityWarning, match="The pilot run that tuned this sampler gave a warning"
    ):
        assert not jregen.sample(sampler, key=KEY, steps=4000).estimate().reliable.any()

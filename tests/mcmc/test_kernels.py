"""BlackJAX's algorithms keep the target or are refused, and products keep their precision."""

import re

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from blackjax.mcmc import coupled_hmc

from jregen import mcmc
from jregen.mcmc._kernels import ForeignKernel, GaussianWalk
from jregen.random._noise import from_key
from jregen.weights import GaussianCells

pytestmark = pytest.mark.usefixtures("unoptimised")

KEY = jax.random.key(0)
VARIANCES = np.array([1.0, 25.0])
MASS = np.array([2.0, 9.0])  # far from 1, so that a momentum of the wrong law shows
PROPOSAL = mcmc.StudentProposal(np.zeros(2), VARIANCES)


def target(x):
    return -(x**2 / VARIANCES).sum() / 2


def likelihood(x):
    """With a prior of twice the variances, this makes the target."""
    return target(x) / 2


SUPPORTED = {
    "hmc": lambda f: f(target, 0.9, MASS, 3),
    "nuts": lambda f: f(target, 0.9, MASS, max_num_doublings=3),
    "dynamic_hmc": lambda f: f(target, 0.9, MASS),
    "adjusted_mclmc": lambda f: f(target, 2.0, num_integration_steps=3),
    "mala": lambda f: f(target, 1.0),
    "barker": lambda f: f(target, 1.5, MASS),
    "rmh": lambda f: f(target, lambda key, x: x + 2 * jax.random.normal(key, (2,))),
    "elliptical_slice": lambda f: f(likelihood, mean=jnp.zeros(2), cov=2 * VARIANCES),
    "mgrad_gaussian": lambda f: f(likelihood, np.diag(2 * VARIANCES), step_size=4.0),
    "slice_sampling": lambda f: f(target, width=3.0),
    "gist_step_size": lambda f: f(target, MASS, 0.9),
}
REFUSED = {
    "ghmc": lambda f: f(target, 0.5, np.array([1.0, 5.0]), 0.1, 0.1),
    "mclmc": lambda f: f(target, 2.0, 0.5),
    "orbital_hmc": lambda f: f(target, 0.5, MASS, 4),
    "sgld": lambda f: f(jax.grad(target)),
    "sghmc": lambda f: f(jax.grad(target)),
    "sgnht": lambda f: f(jax.grad(target)),
    "csgld": lambda f: f(target, jax.grad(target)),
    "meanfield_vi": lambda f: f(target, None),
}


def assert_invariant(algorithm, chains=4000):
    """Chains that start at exact draws still have the exact moments after several moves."""
    kernel = ForeignKernel(algorithm)

    def move(x, key):
        return kernel.move(target, x, kernel.noise(from_key(key)))[0], None

    start = np.random.default_rng(0).normal(size=(chains, 2)) * np.sqrt(VARIANCES)
    run = jax.jit(lambda *all: jax.lax.map(lambda own: jax.lax.scan(move, *own)[0], all))
    end = np.asarray(run(start, jax.random.split(KEY, (chains, 8))))
    white = end / np.sqrt(VARIANCES)
    assert (end != start).mean() > 0.9
    np.testing.assert_array_less(abs(white.mean(0)), 5 / chains**0.5)
    np.testing.assert_array_less(abs((white**2).mean(0) - 1), 5 * (2 / chains) ** 0.5)


@pytest.mark.parametrize("name", SUPPORTED)
def test_a_supported_algorithm_keeps_the_exact_moments(name):
    assert_invariant(SUPPORTED[name](getattr(blackjax, name)))


def test_the_parameters_that_chees_adapts_keep_the_exact_moments():
    starts = np.random.default_rng(1).normal(size=(16, 2)) * np.sqrt(VARIANCES)
    adaptation = blackjax.chees_adaptation(target, num_chains=16)
    parameters = adaptation.run(KEY, starts, 0.5, optax.adam(0.1), 100)[0].parameters
    assert_invariant(blackjax.dynamic_hmc(target, **parameters))


def test_the_check_of_moments_fails_a_rebuilt_momentum():
    ghmc = REFUSED["ghmc"](blackjax.ghmc)

    def rebuilt(key, x):
        return ghmc.step(key, ghmc.init(x, jax.random.fold_in(key, 1)))[0].position

    with pytest.raises(AssertionError, match="not strictly ordered"):
        assert_invariant(rebuilt)


@pytest.mark.parametrize("name", REFUSED)
def test_other_algorithms_are_refused_by_name(name):
    kernel = REFUSED[name](getattr(blackjax, name))
    with pytest.raises(ValueError, match=rf"\b{name} .* Use blackjax"):
        mcmc.IndependenceMetropolis(target, PROPOSAL, np.zeros(2), log_level=0.0, kernel=kernel)
    with pytest.raises(ValueError, match=rf"\b{name} .* Use blackjax"):
        mcmc.tune(target, np.zeros(2), key=KEY, kernel=kernel)


def test_a_pair_of_chains_and_an_algorithm_without_its_arguments_are_refused():
    pair = coupled_hmc.as_top_level_api((target, target), (0.5, 0.5), (MASS, MASS), (3, 3))
    for kernel, message in [(pair, "coupled_hmc"), (blackjax.nuts, "kernel must be")]:
        with pytest.raises(ValueError, match=message):
            mcmc.pilot(target, np.zeros(2), key=KEY, kernel=kernel)


def test_every_matrix_product_asks_for_full_precision():
    def everything(matrix, key):
        proposal = mcmc.StudentProposal(np.zeros(2), matrix)
        walk = {"kernel": GaussianWalk(matrix), "log_level": 0.0}
        samplers = [
            mcmc.IndependenceMetropolis(target, proposal, np.zeros(2), **walk),
            mcmc.RandomWalkMetropolis(
                target, np.zeros(2), matrix, edges=[[-1, 1]] * 2, axes=matrix
            ),
        ]
        steps = [own.step(own.init(key), own.noise(from_key(key))) for own in samplers]
        cells = GaussianCells([[-1, 1]] * 2, np.zeros(2), matrix)
        return steps, cells.move(matrix[0], matrix[1]), proposal.scale_matrix

    with jax.enable_x64(False):
        text = str(jax.make_jaxpr(everything)(np.eye(2, dtype=np.float32), KEY))
    products = re.findall(r"dot_general\[(.*?)\] ", text, re.DOTALL)
    assert len(products) >= 12
    assert [x for x in products if "HIGHEST" not in x] == []

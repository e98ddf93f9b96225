"""A regenerating NUTS sampler for a NumPyro model. NumPyro is imported only on a call."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from jregen._validation import parameter, require, require_function
from jregen._xla import jit_inside_step, jit_reproducible, jit_unoptimised
from jregen.mcmc._independence import IndependenceMetropolis
from jregen.mcmc._kernels import AbstractKernel, Moved
from jregen.mcmc._pilot import evenly, pilot_size, require_bounded
from jregen.mcmc._positions import PositionLayout
from jregen.mcmc._sampler import LogDensity, State, evaluate, first_state
from jregen.mcmc._tune_independence import tuned_on
from jregen.mcmc._tuning import (
    PilotDraws,
    Stream,
    require_eager,
    require_varied,
    tuning_key,
    warn_if_divergent,
    warn_if_unsettled,
)
from jregen.random import Noise

Vector = Float[Array, " size"]

_CHAINS = 8
_FEWEST_DEFAULT_DRAWS = 4096
_SHORTEST_WARMUP = 500
_START_RADIUS = 2.0
_SEEDS = 16
_SMALL_MODEL = 200  # numbers at all sites: up to this, the pilot is compiled without optimising


def from_numpyro(
    model: Callable[..., Any],
    /,
    *args: Any,
    key: PRNGKeyArray,
    pilot_draws: int | None = None,
    target_accept_prob: float = 0.95,
    **kwargs: Any,
) -> IndependenceMetropolis:
    """A regenerating sampler for the posterior of a NumPyro model with continuous parameters.

    Eight pilot chains adapt NumPyro's NUTS, with a diagonal mass matrix, and their draws tune an
    independence move as in `tune_independence`. Both moves work on the unconstrained parameters,
    but the position, and so what `observe` receives, is a dictionary of the constrained values and
    the deterministic sites. If the pilot's chains disagree or diverge, it warns and results have
    the status `DOUBTFUL_PILOT`.

    Args:
        model: The model, called as `model(*args, **kwargs)`.
        key: The source of all randomness. A run with the same key is still independent of it.
        pilot_draws: The draws to tune on. The default is 200 per dimension, from 4,096 to 50,000.
            Each chain first warms up for half as many steps as it draws, and at least 500.
        target_accept_prob: What the step size adapts to. Raise it if trajectories diverge.

    Returns:
        A sampler for `jregen.simulate`, with its `predicted_rate`.
    """
    require_function(model=model)
    require_eager("from_numpyro", (args, kwargs, key))
    acceptance = parameter("target_accept_prob", target_accept_prob)
    require(
        acceptance.ndim == 0 and 0 < acceptance < 1,
        f"target_accept_prob must be between 0 and 1, but is {target_accept_prob}.",
    )
    posterior = _Posterior(functools.partial(model, *args, **kwargs))
    count = pilot_size(pilot_draws, posterior.layout.size, _FEWEST_DEFAULT_DRAWS)
    run = _light_pilot if posterior.numbers <= _SMALL_MODEL else _optimised_pilot
    started, points, divergent, step_sizes, inverse_masses = jax.device_get(
        run(posterior, -(-count // _CHAINS), float(acceptance), tuning_key(key, Stream.PILOT))
    )
    require(
        started,
        "The model's log density or its gradient is infinite or NaN at every start that was tried. "
        "Check that the data are finite and lie in the support of their distributions.",
    )
    require_bounded(points)
    kept = np.asarray(points, np.float64)
    doubtful = warn_if_divergent(int(divergent.sum()), divergent.size)
    doubtful |= warn_if_unsettled(kept, posterior.layout)
    draws = PilotDraws(evenly(kept, count), PositionLayout(kept[0, 0]), doubtful)
    require_varied(draws.points, "the pilot draws")
    nuts = _Nuts(np.asarray(np.median(step_sizes)), np.median(inverse_masses, axis=0))
    return tuned_on(draws, posterior, key, lambda fit: nuts, NumPyroSampler)


class _Posterior:
    """A model's log density on one unconstrained vector.

    It is no pytree, so that the data stay concrete, as models that call NumPy on them need.
    """

    def __init__(self, model: Callable[[], Any]) -> None:
        try:
            from numpyro import handlers
            from numpyro.infer.util import constrain_fn, potential_energy
        except ImportError as error:
            raise ImportError("from_numpyro needs NumPyro: pip install numpyro.") from error

        def seeded(seed: Any = 0) -> Any:
            return handlers.seed(model, rng_seed=seed)()

        def log_density(vector: Vector, seed: Any = 0) -> Float[Array, ""]:
            return -potential_energy(seeded, (seed,), {}, self.layout.unflatten(vector))

        def constrained(vector: Vector) -> dict[str, Array]:
            free = self.layout.unflatten(vector)
            return constrain_fn(seeded, (), {}, free, return_deterministic=True)

        free, values = jax.eval_shape(lambda: _sites(seeded))
        require(bool(free), "The model has no latent sample site, so there is nothing to sample.")
        self.layout = PositionLayout(free)
        self.numbers = sum(math.prod(value.shape) for value in values)
        # Under jit the model's Python runs once, however often the drivers trace a step.
        self._log_density, self.constrained = jax.jit(log_density), jax.jit(constrained)
        _require_no_hidden_draws(self._log_density, self.layout.size)

    def __call__(self, vector: Vector) -> Float[Array, ""]:
        return self._log_density(vector)


def _require_no_hidden_draws(log_density: Callable[..., Array], size: int) -> None:
    """Refuse a log density that depends on its seed. NumPyro's `scan` hides its plates."""
    point = np.linspace(0.1, 0.9, size)
    if "random_bits" not in str(jax.make_jaxpr(log_density)(point)):
        return
    keys = jax.random.split(jax.random.key(0), _SEEDS)
    found = np.asarray(jax.lax.map(lambda key: log_density(point, key), keys))
    require(
        np.allclose(found, found[0], rtol=100 * np.finfo(found.dtype).eps, atol=0, equal_nan=True),
        "The model's log density is random: a plate inside scan subsamples, or it draws from "
        "numpyro.prng_key(). One such draw would be frozen, which NUTS cannot correct. Use all the "
        "data, and make every other draw a sample site.",
    )


def _sites(model: Callable[[], Any]) -> tuple[dict[str, Array], list[Array]]:
    """The unconstrained value of each latent site, and the values of all sample sites."""
    from numpyro import distributions, handlers, infer

    started = handlers.substitute(model, substitute_fn=infer.init_to_uniform)
    free, values = {}, []
    for name, site in handlers.trace(started).get_trace().items():
        if site["type"] == "plate":
            require(
                site["args"][1] in (None, site["args"][0]),
                f"The plate {name!r} subsamples, which NUTS cannot correct. Use all the data.",
            )
        if site["type"] != "sample":
            continue
        values.append(jnp.asarray(site["value"]))
        if site["is_observed"]:
            continue
        require(
            not site["fn"].support.is_discrete,
            f"The latent site {name!r} is discrete. Sum it out, as MixtureSameFamily does, or run "
            "NumPyro by itself and pass its draws to jregen.summary.",
        )
        require(
            not isinstance(site["fn"], distributions.Delta),
            f"The latent site {name!r} has no density. Make it a numpyro.deterministic.",
        )
        free[name] = distributions.biject_to(site["fn"].support).inv(site["value"])
    return free, values


def _pilot(
    posterior: _Posterior, draws: int, acceptance: float, key: PRNGKeyArray
) -> tuple[Bool[Array, " chain"], Float[Array, "chain draw size"], Array, Array, Array]:
    """Whether each chain started, its draws and divergences, its step size and inverse mass.

    Warm-up and sampling share one loop, so NUTS is compiled once.
    """
    from numpyro.infer.hmc import hmc

    warmup, size = max(_SHORTEST_WARMUP, draws // 2), posterior.layout.size
    init, step = hmc(lambda vector: -posterior(vector), algo="NUTS")

    def anywhere(key: PRNGKeyArray) -> Vector:
        return jax.random.uniform(key, (size,), float, -_START_RADIUS, _START_RADIUS)

    def at(vector: Vector) -> State:
        value, gradient = jax.value_and_grad(lambda own: evaluate(posterior, own))(vector)
        return State(vector, jnp.where(jnp.isfinite(gradient).all(), value, -jnp.inf))

    def advance(state: Any, _: None) -> tuple[Any, tuple[Array, Array]]:
        state = step(state)
        return state, (state.z, state.diverging)

    def chain(keys: PRNGKeyArray) -> tuple[Array, ...]:
        first = first_state(anywhere, keys[0], at)
        state = init(first.position, warmup, target_accept_prob=acceptance, rng_key=keys[1])
        state, (points, divergent) = jax.lax.scan(advance, state, length=warmup + draws)
        adapted = state.adapt_state.step_size, state.adapt_state.inverse_mass_matrix
        return first.log_ratio > -jnp.inf, points[warmup:], divergent[warmup:], *adapted

    # One after another: under vmap every chain would wait for the longest trajectory.
    return jax.lax.map(chain, jax.random.split(key, (_CHAINS, 2)))  # type: ignore[return-value]


_light_pilot, _optimised_pilot = jit_unoptimised(_pilot), jit_reproducible(_pilot)


class _Nuts(AbstractKernel):
    """NumPyro's NUTS with a fixed step size and a diagonal mass matrix."""

    step_size: Float[Any, ""]
    inverse_mass: Float[Any, " size"]

    def noise(self, draw: Noise) -> tuple[Vector, PRNGKeyArray]:
        return draw.normal(len(self.inverse_mass)) / jnp.sqrt(self.inverse_mass), draw.key()

    def move(self, log_density: LogDensity, position: PyTree, noise: Any) -> Moved:
        return _trajectory(self, log_density, position, *noise)


@jit_inside_step
def _trajectory(
    nuts: _Nuts, log_density: LogDensity, position: Vector, momentum: Vector, key: PRNGKeyArray
) -> Moved:
    from numpyro.infer.hmc_util import build_tree, euclidean_kinetic_energy, velocity_verlet

    init, leapfrog = velocity_verlet(
        lambda own: jnp.negative(log_density(own)), euclidean_kinetic_energy
    )
    state = init(position, momentum)
    tree = build_tree(
        leapfrog, euclidean_kinetic_energy, state, nuts.inverse_mass, nuts.step_size, key
    )
    return tree.z_proposal, tree.diverging


class NumPyroSampler(IndependenceMetropolis):
    """Its state is unconstrained, and its position is what the model calls by name."""

    log_density: _Posterior

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)

    def position(self, state: State, /) -> dict[str, Array]:
        return self.log_density.constrained(state.position)

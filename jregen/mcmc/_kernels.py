"""Local moves, from one position to the next."""

import abc
import inspect
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray, PyTree

from jregen._cells import product
from jregen._validation import require
from jregen._xla import choose
from jregen.mcmc._positions import PositionLayout
from jregen.mcmc._sampler import LogDensity, evaluate
from jregen.random import Noise

Moved = tuple[PyTree, Bool[ArrayLike, ""]]  # the new position, and whether the move diverged

_MOST_PLACES = 2**30

# What a BlackJAX state may hold: functions of the position, and a key that `init` renews.
_REBUILT_FIELDS = {
    "position",
    "logdensity",
    "logdensity_grad",
    "U_x",
    "U_grad_x",
    "theta_star",
    "random_generator_arg",
}
# By the module that defines an algorithm's step or its state.
_REFUSED = {
    "mcmc.ghmc": "ghmc keeps its momentum from step to step. Use blackjax.hmc or blackjax.nuts.",
    "mcmc.integrators": (
        "mclmc keeps its momentum and has no Metropolis correction. Use blackjax.adjusted_mclmc."
    ),
    "mcmc.periodic_orbital": "orbital_hmc moves a weighted orbit, not a point. Use blackjax.hmc.",
    "mcmc.coupled_hmc": "coupled_hmc moves a pair of chains. Use blackjax.hmc.",
    "sgmcmc": (
        "{} takes minibatches and has no Metropolis correction. Use blackjax.mala or "
        "blackjax.nuts on the full log density."
    ),
    **dict.fromkeys(
        ("smc", "ns", "vi"), "{} is not a Markov kernel for the target. Use blackjax.nuts."
    ),
}


class AbstractKernel(eqx.Module):
    """A move that leaves the target invariant, and remembers nothing but the position."""

    @abc.abstractmethod
    def noise(self, draw: Noise) -> PyTree:
        """The random input of one move."""

    @abc.abstractmethod
    def move(self, log_density: LogDensity, position: PyTree, noise: Any) -> Moved:
        """The new position, and whether the trajectory diverged."""

    def check(self, position: PyTree) -> None:
        """Refuse a kernel that cannot move positions of this shape without bias."""


class ForeignKernel(AbstractKernel):
    """A function `kernel(key, position)`, or an algorithm with BlackJAX's `init` and `step`.

    An algorithm's state is built afresh from the position at every step, so that its cached log
    density and gradient follow an accepted independence move and nothing outlives a regeneration.
    That would bias an algorithm that needs more of its past, so those of BlackJAX are refused.
    """

    kernel: Any

    def __check_init__(self) -> None:
        if self._is_algorithm:
            _refuse_by_module(self.kernel.step)
        elif not callable(self.kernel) or hasattr(self.kernel, "build_kernel"):
            raise ValueError(
                "kernel must be a function (key, position) -> position, or have init and step, "
                f"like blackjax.nuts(log_density, ...), but is {self.kernel!r}. "
                "For a NumPyro model use jregen.mcmc.from_numpyro."
            )

    @property
    def _is_algorithm(self) -> bool:
        return hasattr(self.kernel, "init") and hasattr(self.kernel, "step")

    def noise(self, draw: Noise) -> tuple[PRNGKeyArray, PRNGKeyArray]:
        return draw.key(), draw.key()

    def move(self, log_density: LogDensity, position: PyTree, noise: Any) -> Moved:
        if self._is_algorithm:
            state, *info = self._step(noise[0], self._state(position, noise[1]))
            moved, divergent = (
                state.position,
                bool(info) and getattr(info[0], "is_divergent", False),
            )
        else:
            moved, divergent = self.kernel(noise[0], position), False
        if PositionLayout(moved) != PositionLayout(position):
            raise ValueError(
                "kernel(key, position) must return the new position alone, in the same shape, "
                f"but returned {jax.tree.map(jnp.shape, moved)}."
            )
        return moved, divergent

    def check(self, position: PyTree) -> None:
        if self._is_algorithm:
            jax.eval_shape(lambda own: self._state(own, jax.random.key(0)), position)

    def _step(self, key: PRNGKeyArray, state: Any) -> Any:
        try:
            return self.kernel.step(key, state)
        except (TypeError, ValueError):
            if not hasattr(state, "random_generator_arg"):
                raise
        # ChEES counts its steps there, to look up a trajectory's length. A count would outlive a
        # regeneration, and a random place in the same sequence gives the same mixture of lengths.
        place = jax.random.randint(state.random_generator_arg, (), 0, _MOST_PLACES)
        return self.kernel.step(key, state._replace(random_generator_arg=place))

    def _state(self, position: PyTree, key: PRNGKeyArray) -> Any:
        random_start = "rng_key" in inspect.signature(self.kernel.init).parameters
        state = self.kernel.init(position, **({"rng_key": key} if random_start else {}))
        if type(state).__module__.startswith("blackjax."):
            _refuse_by_module(type(state))
            kept = sorted(set(getattr(state, "_fields", ())) - _REBUILT_FIELDS)
            require(
                not kept,
                f"BlackJAX's {type(state).__name__} holds {', '.join(kept)}, which cannot be "
                "rebuilt from the position at every step. Use blackjax.nuts.",
            )
        return state


def _refuse_by_module(part: Any) -> None:
    module = getattr(part, "__module__", None) or ""
    own = module.removeprefix("blackjax.")
    for name, reason in _REFUSED.items():
        require(
            not f"{module}.".startswith(f"blackjax.{name}."),
            f"This kernel would give biased means: BlackJAX's {reason.format(own)}",
        )


class GaussianWalk(AbstractKernel):
    """A random-walk Metropolis move with the step covariance factor @ factor.T."""

    factor: Float[Array, "size size"]

    def noise(self, draw: Noise) -> tuple[Array, Array]:
        return product(self.factor, draw.normal(len(self.factor))), draw.exponential()

    def move(self, log_density: LogDensity, position: PyTree, noise: Any) -> Moved:
        old, unravel = ravel_pytree(position)
        new = unravel(old + noise[0])
        gain = evaluate(log_density, new) - evaluate(log_density, position)
        return choose(gain > -noise[1], new, position), False


def read_kernel(kernel: Any) -> AbstractKernel | None:
    """The user's kernel, wrapped once."""
    return kernel if kernel is None or isinstance(kernel, AbstractKernel) else ForeignKernel(kernel)

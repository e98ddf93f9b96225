"""Other people's kernels, as moves from one position to the next."""

import inspect
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jregen._trees import choose
from jregen.mcmc._positions import Layout, flatten
from jregen.mcmc._sampler import LogDensity, evaluate
from jregen.random import Noise


class ForeignKernel(eqx.Module):
    """A function `kernel(key, position)`, or an algorithm with BlackJAX's `init` and `step`.

    An algorithm's state is built afresh from the position at every step. Its cached log density
    and gradient then follow an accepted independence move, and nothing that it carries, such as a
    momentum, can remember the past across a regeneration.
    """

    kernel: Any

    def __check_init__(self) -> None:
        if not (self._is_algorithm or callable(self.kernel)):
            raise ValueError(
                "kernel must be a function (key, position) -> position, or have init and step, "
                f"like blackjax.nuts(log_density, ...), but is {self.kernel!r}."
            )

    @property
    def _is_algorithm(self) -> bool:
        return hasattr(self.kernel, "init") and hasattr(self.kernel, "step")

    def noise(self, draw: Noise) -> tuple[PRNGKeyArray, PRNGKeyArray]:
        return draw.key(), draw.key()

    def move(self, log_density: LogDensity, position: PyTree, keys: Any) -> PyTree:
        if not self._is_algorithm:
            moved = self.kernel(keys[0], position)
        else:
            random_start = "rng_key" in inspect.signature(self.kernel.init).parameters
            state = self.kernel.init(position, **({"rng_key": keys[1]} if random_start else {}))
            moved = self.kernel.step(keys[0], state)[0].position
        if Layout(moved) != Layout(position):
            raise ValueError(
                "kernel(key, position) must return the new position alone, in the same shape, "
                f"but returned {jax.tree.map(jnp.shape, moved)}."
            )
        return moved


class GaussianWalk(eqx.Module):
    """A random-walk Metropolis move with the step covariance factor @ factor.T."""

    factor: Float[Array, "size size"]

    def noise(self, draw: Noise) -> tuple[Array, Array]:
        return self.factor @ draw.normal(len(self.factor)), draw.exponential()

    def move(self, log_density: LogDensity, position: PyTree, noise: Any) -> PyTree:
        new = Layout(position).unflatten(flatten(position) + noise[0])
        gain = evaluate(log_density, new) - evaluate(log_density, position)
        return choose(gain > -noise[1], new, position)


def read_kernel(kernel: Any) -> ForeignKernel | GaussianWalk | None:
    """The user's kernel, wrapped once."""
    ours = kernel is None or isinstance(kernel, ForeignKernel | GaussianWalk)
    return kernel if ours else ForeignKernel(kernel)

"""Proposals that do not depend on the state."""

import abc
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray, PyTree

from jregen._cells import product
from jregen._validation import is_traced, parameter, require, require_function
from jregen.mcmc._positions import PositionLayout, inverse, lower_factor
from jregen.mcmc._sampler import LogDensity, evaluate
from jregen.random import Noise
from jregen.random._noise import from_key

_CANDIDATES = 32


class AbstractProposal(eqx.Module):
    """A law on positions that can be sampled and evaluated."""

    @abc.abstractmethod
    def draw(self, noise: Noise, /) -> PyTree:
        """A position."""

    @abc.abstractmethod
    def log_density(self, position: PyTree, /) -> Float[ArrayLike, ""]:
        """Its log density, up to a constant."""

    def valid(self) -> Bool[ArrayLike, ""]:
        """Whether the parameters are in range."""
        return True


class Proposal(AbstractProposal):
    """Any proposal, continuous or discrete, made of two functions.

    Args:
        sample: `sample(key)` gives a position.
        log_density: The log density of what `sample` draws, up to a constant.
    """

    _sample: Callable[[PRNGKeyArray], PyTree]
    _log_density: LogDensity

    def __init__(self, sample: Callable[[PRNGKeyArray], PyTree], log_density: LogDensity) -> None:
        require_function(sample=sample, log_density=log_density)
        self._sample, self._log_density = sample, log_density

    def draw(self, noise: Noise, /) -> PyTree:
        return self._sample(noise.key())

    def log_density(self, position: PyTree, /) -> Float[ArrayLike, ""]:
        return self._log_density(position)


class StudentProposal(AbstractProposal):
    """The multivariate Student t law, with its normalized density.

    Args:
        centre: A position.
        scale_matrix: A number, a vector or a matrix over the flattened position. The covariance is
            this times dof / (dof − 2).
        dof: The degrees of freedom; `math.inf` gives the Gaussian. Tails lighter than the target's
            make an independence sampler stick.
    """

    dof: float = eqx.field(static=True)
    _centre: Float[Array, " size"]
    _factor: Float[Array, "size size"]
    _whiten: Float[Array, "size size"]
    _layout: PositionLayout

    def __init__(
        self, centre: PyTree, scale_matrix: Float[ArrayLike, "..."] = 1.0, dof: float = 10.0
    ) -> None:
        require(
            not is_traced(dof) and np.ndim(dof) == 0 and np.isreal(dof) and dof > 0,
            f"dof must be a positive Python number, but is {dof!r}.",
        )
        self.dof, self._layout = float(dof), PositionLayout(centre)
        leaves = [parameter("centre", leaf).ravel() for leaf in jax.tree.leaves(centre)]
        self._centre = (jnp if is_traced(leaves) else np).concatenate(leaves)
        require(abs(self._centre) < np.inf, "centre must be finite.")
        self._factor = lower_factor("scale_matrix", scale_matrix, self._layout.size)
        self._whiten = inverse(self._factor)

    @property
    def centre(self) -> PyTree:
        """The centre, as a position."""
        return self._layout.unflatten(self._centre)

    @property
    def scale_matrix(self) -> Float[Array, "size size"]:
        """The scale matrix."""
        return product(self._factor, self._factor.T)

    def draw(self, noise: Noise, /) -> PyTree:
        offset = product(self._factor, noise.normal(self._layout.size))
        if self.dof < math.inf:
            offset = offset * jnp.sqrt(self.dof / 2 / noise.gamma(self.dof / 2))
        return self._layout.unflatten(self._centre + offset)

    def log_density(self, position: PyTree, /) -> Float[Array, ""]:
        if PositionLayout(position) != self._layout:
            raise ValueError(
                f"The proposal's centre has leaves of shapes {self._layout.shapes} in "
                f"{self._layout.structure}, and the position must too."
            )
        white = product(self._whiten, ravel_pytree(position)[0] - self._centre)
        standard = standard_log_density(product(white, white), self._layout.size, self.dof, jnp)
        return standard - jnp.log(jnp.diagonal(self._factor)).sum()

    def valid(self) -> Bool[ArrayLike, ""]:
        return jnp.isfinite(self._whiten).all() & jnp.isfinite(self._centre).all()


class ResampledStart(eqx.Module):
    """A start near the target: one of several fresh proposals, picked by target / proposal."""

    log_density: LogDensity
    proposal: StudentProposal

    def __call__(self, key: PRNGKeyArray) -> PyTree:
        def candidate(key: PRNGKeyArray) -> tuple[PyTree, jax.Array]:
            noise = from_key(key)
            position = self.proposal.draw(noise)
            log_ratio = evaluate(self.log_density, position) - self.proposal.log_density(position)
            return position, log_ratio - jnp.log(noise.exponential())  # the Gumbel-max trick

        positions, scores = jax.vmap(candidate)(jax.random.split(key, _CANDIDATES))
        return jax.tree.map(lambda leaf: leaf[jnp.argmax(scores)], positions)


def standard_log_density(squared_length: Any, size: int, dof: float, xp: Any = np) -> Any:
    """The log density of the spherical Student law at points this far from its centre."""
    if dof == math.inf:
        return -(squared_length + size * math.log(2 * math.pi)) / 2
    constant = math.lgamma((dof + size) / 2) - math.lgamma(dof / 2)
    constant -= size / 2 * math.log(dof * math.pi)
    return constant - (dof + size) / 2 * xp.log1p(squared_length / dof)

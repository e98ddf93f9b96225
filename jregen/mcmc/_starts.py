"""Starting a tuned sampler near its target without reusing a pilot draw."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray, PyTree

from jregen.mcmc._proposals import StudentProposal
from jregen.mcmc._sampler import LogDensity, evaluate
from jregen.random.noise import from_key

_CANDIDATES = 32


class ResampledStart(eqx.Module):
    """One of several fresh proposals, picked in proportion to target / proposal."""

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

"""Cutting states into cells by their profiles."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

_ROUNDS = 20

Centres = Float[Array, "cell reference"]
Members = Bool[Array, "cell y"]


def k_means(
    profiles: Float[Array, "y reference"], counts: Bool[Array, " y"], cells: int
) -> tuple[Centres, Members]:
    """Lloyd's algorithm on the profiles that count. With too few distinct ones a cell is empty."""

    def distances(centre: Float[Array, " reference"]) -> Float[Array, " y"]:
        return ((profiles - centre) ** 2).sum(1)

    def next_start(nearest: Float[Array, " y"], level: Float[Array, ""]) -> tuple[Array, Array]:
        # As in k-means++, but at fixed quantiles. No profile is taken twice while others are left.
        centre = profiles[quantile_of(nearest, level)]
        return jnp.minimum(nearest, distances(centre)), centre

    def members(centres: Centres) -> Members:
        return counts & (jax.vmap(distances)(centres).argmin(0) == jnp.arange(cells)[:, None])

    def improved(_: int, centres: Centres) -> Centres:
        inside = members(centres).astype(profiles.dtype)
        sizes = inside.sum(1, keepdims=True)
        return jnp.where(sizes > 0, inside @ profiles / jnp.maximum(sizes, 1), centres)

    farthest = 2 * counts.astype(profiles.dtype)  # Profiles are positive and of length 1.
    _, starts = lax.scan(next_start, farthest, even_levels(cells))
    centres = lax.fori_loop(0, _ROUNDS, improved, starts)
    return centres, members(centres)


def even_levels(count: int) -> Float[Any, " count"]:
    """The middles of so many equal parts of the unit interval."""
    return (np.arange(count) + 0.5) / count


def quantile_of(masses: Float[Array, " state"], level: Float[Array, ""]) -> Int[Array, ""]:
    """The first state with mass at which their sum reaches this fraction of the whole."""
    so_far = masses.cumsum()
    return ((so_far >= level * so_far[-1]) & (masses > 0)).argmax()

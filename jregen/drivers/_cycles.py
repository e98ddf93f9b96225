"""The complete cycles of a stored path, and the classical ratio estimator on them."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float, Int, PRNGKeyArray, Real

from jregen._validation import whole_number
from jregen._warnings import warn
from jregen._xla import keeping_precision, under_transformation
from jregen.drivers._draws import checked, read_path
from jregen.drivers._estimate import coin_seeds
from jregen.random import _streams as streams
from jregen.random._words import word


class Cycles(eqx.Module):
    """The complete cycles of a path, as NumPy arrays.

    Attributes:
        starts: The index of the first draw of each cycle.
        sums: Each cycle's sum Y of values, weighted by the durations.
        lengths: Each cycle's length τ, in draws or in time.
        mean: α = ΣY / Στ; NaN with no cycle.
        tavc: Σ(Y − ατ)² / Στ; NaN with fewer than two cycles.
    """

    starts: Int[np.ndarray, " cycle"]
    sums: Float[np.ndarray, "cycle *column"]
    lengths: Float[np.ndarray, " cycle"]
    mean: Float[np.ndarray, "*column"]
    tavc: Float[np.ndarray, "*column"]


def cycles(
    values: Real[ArrayLike, "n *column"],
    weights: Real[ArrayLike, " n"],
    *,
    key: PRNGKeyArray | None = None,
    atom: int = 0,
    atoms: Int[ArrayLike, " n"] | None = None,
    durations: Float[ArrayLike, " n"] | None = None,
) -> Cycles:
    """Cut a path at its regenerations (Andradóttir, Calvin and Glynn 1995, section 3).

    Only complete cycles are kept. Draw 0 opens a cycle only if its weight is 1. The ratio form of
    σ² assumes a one-step minorization. The arguments are those of `estimate`, and the coins are
    those of `Standard` with the same key. Weights of 0 and 1 need no key. The number of cycles
    depends on the data, so this does not work under `jit` or `vmap`.
    """
    if under_transformation((values, weights, key, atoms, durations)):
        raise ValueError("cycles cannot run under jit or vmap; use jregen.Standard() there.")
    if weights is None or (whole_number("atom", atom) > 0 and atoms is None):
        raise ValueError("cycles needs weights, and atoms too for any atom but 0.")
    path = checked(read_path(values, weights, atoms, durations))
    chances = np.where(True if path.atoms is None else path.atoms == atom, path.weights, 0)
    times = np.flatnonzero(_regenerates(chances, key))
    draws = np.asarray(path.values, np.float64)
    time = np.ones(len(draws)) if path.durations is None else np.asarray(path.durations, np.float64)
    time = time.reshape(-1, *[1] * (draws.ndim - 1))

    def by_cycle(rows: np.ndarray) -> np.ndarray:
        return np.add.reduceat(rows, times)[:-1] if len(times) else rows[:0]

    lengths, sums = by_cycle(time), by_cycle(draws * time)
    mean = tavc = np.full(draws.shape[1:], np.nan)
    if len(lengths) > 0:
        mean = sums.sum(0) / lengths.sum()
    if len(lengths) > 1:
        centred = by_cycle((draws - mean) * time)
        tavc = ((centred - centred.sum(0) / lengths.sum() * lengths) ** 2).sum(0) / lengths.sum()
    else:
        warn(f"Too few regenerations: the path has {len(lengths)} complete cycles, and σ² needs 2.")
    return Cycles(times[:-1], sums, lengths.reshape(-1), mean, tavc)


def _regenerates(chances: Float[np.ndarray, " n"], key: PRNGKeyArray | None) -> np.ndarray:
    certain = chances == 1
    if np.all(certain[1:] | (chances[1:] == 0)):
        return certain
    if key is None:
        raise ValueError("Weights between 0 and 1 need coins: pass key=jax.random.key(seed).")

    def flip() -> np.ndarray:
        seed = coin_seeds(key, np.zeros(1, np.uint32))
        assert seed is not None
        return np.asarray(streams.coins(seed[:, 0], word(0).plus(jnp.arange(len(chances)))))

    came_up = keeping_precision(chances, flip) < chances
    came_up[0] = certain[0]
    return came_up

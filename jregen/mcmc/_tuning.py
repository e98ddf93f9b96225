"""What the tuners share: reading pilot draws, choosing a level, and reporting the rate."""

import enum
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree
from scipy.special import logsumexp

from jregen._checks import is_traced, require, whole_number
from jregen._compile import compiled, under_transformation
from jregen.mcmc._positions import Layout
from jregen.mcmc._sampler import AbstractSampler, LogDensity, evaluate
from jregen.random import streams
from jregen.results.report import warn

Points = Float[np.ndarray, "draw size"]
Logs = Float[np.ndarray, " draw"]
Sampler = TypeVar("Sampler", bound=AbstractSampler)

LOWEST_USEFUL_RATE = 0.01
MOST_CELLS = 2048

_FEWEST_DRAWS = 100
_BATCH = 512
_LEVELS = 33


class Stream(enum.IntEnum):
    """Tuning draws from its own streams, even if the run is then given the same key."""

    PILOT = 0x70000001
    SEARCH = 0x70000002


def tuning_key(key: PRNGKeyArray, stream: Stream) -> PRNGKeyArray:
    """The key of one of those streams."""
    checked = jax.random.wrap_key_data(streams.root_seed(key), impl="threefry2x32")
    return jax.random.fold_in(checked, int(stream))


def generator(key: PRNGKeyArray) -> np.random.Generator:
    """NumPy's generator for a search, which runs outside JAX."""
    return np.random.default_rng(np.asarray(jax.random.key_data(tuning_key(key, Stream.SEARCH))))


def require_eager(name: str, arguments: PyTree) -> None:
    """Refuse to tune under a transformation."""
    require(
        not under_transformation(arguments),
        f"{name} cannot run under jit or vmap. Tune once, and transform the run instead.",
    )


def read_draws(draws: PyTree) -> tuple[Points, Layout]:
    """Pilot draws as rows, with the layout of one."""
    leaves = [np.asarray(leaf, np.float64) for leaf in jax.tree.leaves(draws)]
    counts = {len(leaf) if leaf.ndim else 0 for leaf in leaves}
    require(
        len(counts) == 1 and min(counts) >= _FEWEST_DRAWS,
        f"draws must be a position whose leaves share a leading axis of at least {_FEWEST_DRAWS} "
        f"draws, but their shapes begin {[leaf.shape for leaf in leaves[:5]]}.",
    )
    points = np.concatenate([leaf.reshape(len(leaf), -1) for leaf in leaves], axis=1)
    require_varied(points, "the pilot draws")
    return points, Layout(jax.tree.map(lambda leaf: np.asarray(leaf)[0], draws))


def require_varied(points: Points, name: str) -> None:
    """Refuse rows that cannot be fitted."""
    if len(bad := np.argwhere(~np.isfinite(points))):
        raise ValueError(f"Row {bad[0, 0]} of {name} is NaN or infinite in coordinate {bad[0, 1]}.")
    if len(still := np.flatnonzero(np.ptp(hold_out(points)[0], axis=0) == 0)):
        raise ValueError(
            f"Coordinate {still[0]} of {name} does not move. Leave out what is fixed, and check "
            "that the pilot's moves are accepted."
        )


def hold_out(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rows to fit to, and rows to judge the fit on: in many dimensions it flatters its own."""
    cut = 3 * len(rows) // 4
    return rows[:cut], rows[cut:]


def log_densities(log_density: LogDensity, layout: Layout, points: Points) -> Logs:
    """The log density at each row, in batches of one size so that it compiles once."""
    padded = np.resize(points, (-(-len(points) // _BATCH) * _BATCH, layout.size))
    batches = [
        _batch(log_density, layout, rows) for rows in padded.reshape(-1, _BATCH, layout.size)
    ]
    return np.concatenate(batches, dtype=np.float64)[: len(points)]


def pilot_log_densities(log_density: LogDensity, layout: Layout, points: Points) -> Logs:
    """The same, for points that claim to come from the target."""
    values = log_densities(log_density, layout, points)
    require(
        np.isfinite(values),
        "The log density is infinite or NaN at a pilot draw. Are they draws from this target?",
    )
    return values


@compiled
def _batch(log_density: LogDensity, layout: Layout, points: Points) -> Array:
    return jax.vmap(lambda point: evaluate(log_density, layout.unflatten(point)))(points)


def best_level(leaving: Logs, arriving: Logs, log_share: Logs | float = 0.0) -> tuple[float, float]:
    """The log c that maximises E[s min(1, c/r(x))] E[min(1, r(y)/c)], and that log maximum.

    `leaving` is log r at draws x from the target, `log_share` is log s there, and `arriving` is
    log r at proposals y.
    """
    seen = np.concatenate([leaving, arriving[np.isfinite(arriving)]])
    levels = np.quantile(seen, np.linspace(0, 1, _LEVELS))[:, None]
    log_rates = logsumexp(log_share + np.minimum(0, levels - leaving), axis=1, b=1 / len(leaving))
    log_rates += logsumexp(np.minimum(0, arriving - levels), axis=1, b=1 / len(arriving))
    return float(levels[log_rates.argmax(), 0]), float(log_rates.max())


def cell_counts(cells: Any, size: int) -> list[int]:
    """The number of cells along each coordinate."""
    require(not is_traced(cells), "cells must be a Python integer, or one per coordinate.")
    given = [cells] * size if np.ndim(cells) == 0 else cells
    counts = [whole_number("cells", count, least=1) for count in given]
    require(len(counts) == size, f"cells must be one number or {size}, one per coordinate.")
    require(
        np.prod(counts, dtype=float) <= MOST_CELLS,
        f"cells counts along each of {size} coordinates, and may make {MOST_CELLS} in all at most.",
    )
    return counts


def with_rate(sampler: Sampler, rate: float) -> Sampler:
    """The sampler with its predicted rate, after a warning if that is too low."""
    if rate < LOWEST_USEFUL_RATE:
        warn(
            f"The predicted regeneration rate is only {rate:.2g} a step: it collapses as the "
            "dimension grows or the fit worsens. Run for many hundreds of cycles, tune on more "
            "draws, reparameterize, or use jregen.BatchMeans, which needs no regenerations."
        )
    return eqx.tree_at(
        lambda own: own.predicted_rate, sampler, np.asarray(rate), is_leaf=lambda x: x is None
    )

"""What the tuners share: reading and judging pilot draws, choosing a level, and the rate."""

import copy
import enum
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree
from scipy.special import logsumexp

from jregen._validation import is_traced, require, whole_number
from jregen._warnings import warn
from jregen._xla import jit_unoptimised, under_transformation
from jregen.checks._samplers import low_precision
from jregen.checks._status import Status
from jregen.mcmc._positions import PositionLayout
from jregen.mcmc._sampler import AbstractSampler, LogDensity, epsilon, evaluate
from jregen.random import _streams as streams

Points = Float[np.ndarray, "draw size"]
Logs = Float[np.ndarray, " draw"]
Sampler = TypeVar("Sampler", bound=AbstractSampler)

LOWEST_USEFUL_RATE = 0.01
MOST_CELLS = 2048
FEWEST_DRAWS = 100

_MOST_OBVIOUS_CHAINS = 16  # a leading axis this short cannot be meant as draws
_MOST_DISAGREEMENT = 1.1
_BATCH = 512
_LEVELS = 33


class Stream(enum.IntEnum):
    """Tuning draws from its own streams, even if the run is then given the same key."""

    PILOT = 0x70000001
    SEARCH = 0x70000002


class PilotDraws(NamedTuple):
    """Pilot draws as rows, the layout of one, and whether a warning cast doubt on them."""

    points: Points
    layout: PositionLayout
    doubtful: bool


class DoubtfulArray(np.ndarray):
    """Draws that `pilot` warned of. The type outlives slicing, and tells the tuners."""


def tuning_key(key: PRNGKeyArray, stream: Stream) -> PRNGKeyArray:
    """The key of one of those streams."""
    return _fold(key, np.uint32(stream))


@jit_unoptimised
def _fold(key: PRNGKeyArray, stream: Any) -> PRNGKeyArray:
    checked = jax.random.wrap_key_data(streams.root_seed(key), impl="threefry2x32")
    return jax.random.fold_in(checked, stream)


def generator(key: PRNGKeyArray) -> np.random.Generator:
    """NumPy's generator for a search, which runs outside JAX."""
    return np.random.default_rng(np.asarray(jax.random.key_data(tuning_key(key, Stream.SEARCH))))


def require_eager(name: str, arguments: PyTree) -> None:
    """Refuse to tune under a transformation."""
    require(
        not under_transformation(arguments),
        f"{name} cannot run under jit or vmap. Tune once outside, and apply jit or vmap to the "
        "run alone.",
    )


def read_draws(log_density: LogDensity, draws: PyTree, grouped: bool | None) -> PilotDraws:
    """A user's pilot draws, whose leaves begin with a draw axis or with (chain, draw)."""
    given, structure = jax.tree.flatten(draws)
    leaves = [np.asarray(leaf, np.float64) for leaf in given]
    if grouped is None:
        grouped = _looks_grouped(log_density, jax.tree.unflatten(structure, leaves))
    axes = 2 if grouped else 1
    leading = {leaf.shape[:axes] if leaf.ndim >= axes else (0,) for leaf in leaves}
    require(
        len(leading) == 1 and np.prod(min(leading)) >= FEWEST_DRAWS,
        f"draws must be a position whose leaves share a leading axis of at least {FEWEST_DRAWS} "
        "draws, or with grouped=True the axes (chain, draw), but their shapes begin "
        f"{[leaf.shape for leaf in leaves[:5]]}.",
    )
    rows = np.concatenate([leaf.reshape(*leaf.shape[:axes], -1) for leaf in leaves], axis=-1)
    points = rows.reshape(-1, rows.shape[-1])
    require_varied(points, "the pilot draws")
    layout = PositionLayout(jax.tree.unflatten(structure, [leaf[(0,) * axes] for leaf in leaves]))
    doubtful = any(isinstance(leaf, DoubtfulArray) for leaf in given)
    return PilotDraws(points, layout, doubtful or (grouped and warn_if_unsettled(rows, layout)))


def _looks_grouped(log_density: LogDensity, draws: PyTree) -> bool:
    """Whether only (chain, draw) makes sense, going by the shapes that the log density takes."""
    leading = {leaf.shape[:2] for leaf in jax.tree.leaves(draws)}
    if len(leading) != 1 or len(min(leading)) < 2:
        return False

    def suits(axes: int) -> bool:
        position = jax.tree.map(lambda leaf: np.zeros(leaf.shape[axes:]), draws)
        try:
            jax.eval_shape(lambda own: evaluate(log_density, own), position)
        except Exception:  # A wrong shape can fail in any way. Other faults recur, and are raised.
            return False
        return True

    return (min(leading)[0] <= _MOST_OBVIOUS_CHAINS or not suits(1)) and suits(2)


def warn_if_unsettled(draws: Float[np.ndarray, "chain draw size"], layout: PositionLayout) -> bool:
    """Whether the ranks spread more over all chains than within half chains, with a warning."""
    half = draws.shape[1] // 2
    if half < 2:
        return False
    ratios = []
    for column in np.moveaxis(draws[:, : 2 * half], -1, 0):
        _, place, counts = np.unique(column.ravel(), return_inverse=True, return_counts=True)
        ranks = (counts.cumsum() - counts / 2)[place]
        within = ranks.reshape(-1, half).var(1, ddof=1).mean()
        ratios.append(np.sqrt(ranks.var(ddof=1) / max(within, 1e-12)))
    worst = int(np.argmax(ratios))
    if unsettled := bool(ratios[worst] > _MOST_DISAGREEMENT):
        warn(
            f"The pilot's chains disagree (R-hat is {ratios[worst]:.3g} in {layout.name(worst)}), "
            "so it may have missed part of the target. Make it longer, or give it a better start "
            "or a gradient kernel; a target with several modes needs more care."
        )
    return unsettled


def warn_if_divergent(divergences: int, steps: int) -> bool:
    """Whether the pilot diverged after its warm-up, with a warning."""
    if divergences:
        warn(
            f"{divergences} of the pilot's last {steps} trajectories diverged, so it may have "
            "missed part of the target. Take smaller steps (in from_numpyro, raise "
            "target_accept_prob), or reparameterise the model."
        )
    return divergences > 0


def warn_if_rounded(log_density: LogDensity, layout: PositionLayout, values: Logs) -> None:
    """Warn now of what a run would report as `LOW_PRECISION`."""
    spacing = epsilon(log_density, layout.unflatten(np.zeros(layout.size)))
    if low_precision(spacing * abs(values).sum(dtype=np.float64), values.size):
        warn(Status.LOW_PRECISION.message)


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


def log_densities(log_density: LogDensity, layout: PositionLayout, points: Points) -> Logs:
    """The log density at each row, in batches of one size so that it compiles once."""
    padded = np.resize(points, (-(-len(points) // _BATCH) * _BATCH, layout.size))
    batches = [
        _batch(log_density, layout, rows) for rows in padded.reshape(-1, _BATCH, layout.size)
    ]
    return np.concatenate(batches, dtype=np.float64)[: len(points)]


def pilot_log_densities(log_density: LogDensity, layout: PositionLayout, points: Points) -> Logs:
    """The same, for points that claim to come from the target."""
    values = log_densities(log_density, layout, points)
    require(
        np.isfinite(values),
        "The log density is infinite or NaN at a pilot draw. Are they draws from this target?",
    )
    warn_if_rounded(log_density, layout, values)
    return values


@jit_unoptimised
def _batch(log_density: LogDensity, layout: PositionLayout, points: Points) -> Array:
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
        f"cells is the number along each of {size} coordinates, and the grid may have at most "
        f"{MOST_CELLS} in all.",
    )
    return counts


def with_rate(sampler: Sampler, rate: float, doubtful: bool = False) -> Sampler:
    """The sampler with its predicted rate and its pilot's verdict, after a warning of a low rate.

    A low rate casts no doubt on the mean, and a run counts its own regenerations.
    """
    if rate < LOWEST_USEFUL_RATE:
        warn(
            f"The predicted regeneration rate is only {rate:.2g} a step: it collapses as the "
            "dimension grows or the fit worsens. Run for many hundreds of cycles, tune on more "
            "draws, reparameterize, or use jregen.Auto(), which needs no regenerations."
        )
    tuned = copy.copy(sampler)  # eqx.tree_at cannot reach a static field
    object.__setattr__(tuned, "predicted_rate", np.asarray(rate))
    object.__setattr__(tuned, "_pilot_warned", doubtful)
    return tuned

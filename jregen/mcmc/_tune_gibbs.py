"""Tuning the cells of a two-block Gibbs sampler."""

import itertools
from collections.abc import Sequence

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, PyTree

from jregen._cells import GibbsCells
from jregen._validation import require
from jregen._xla import jit_unoptimised
from jregen.mcmc._gibbs import TwoBlockGibbs
from jregen.mcmc._tuning import (
    FEWEST_DRAWS,
    Points,
    cell_counts,
    hold_out,
    require_eager,
    require_varied,
    with_rate,
)

_TAIL_SHARES = (0.001, 0.003, 0.01, 0.03, 0.06, 0.1, 0.15, 0.22, 0.3, 0.4)


def tune_gibbs(
    sampler: TwoBlockGibbs, draws: tuple[PyTree, PyTree], *, cells: int | Sequence[int] = 1
) -> TwoBlockGibbs:
    """Choose the box or cells, and their anchors, from pilot draws, to raise the rate.

    The cells split each coordinate of T at quantiles. As much of the tails is left out as gives the
    highest rate. Each is anchored at the median η of the moves into it. They are fitted to the
    first three quarters of the draws; the rest predict the rate, and one under 0.01 gives a
    warning. The start is unchanged. Run the result with another key than the pilot's.

    Args:
        sampler: The sampler, with or without cells.
        draws: Successive positions (u, v) of one chain, with a leading axis on each leaf:
            `sampler.unflatten(jregen.sample(sampler, ...).values)`.
        cells: How many along each coordinate of T: one number, or one per coordinate. A discrete T
            may get fewer. With more than one in all, estimate by `jregen.MultiAtom(sampler.atoms)`.
    """
    require(isinstance(sampler, TwoBlockGibbs), "tune_gibbs takes a TwoBlockGibbs, then draws.")
    require_eager("tune_gibbs", draws)
    lengths = {np.shape(leaf)[:1] for leaf in jax.tree.leaves(draws)}
    require(
        type(draws) is tuple
        and len(draws) == 2
        and len(lengths) == 1
        and min(lengths) >= (FEWEST_DRAWS,),
        f"draws must be a pair (u, v) whose leaves share a leading axis of at least "
        f"{FEWEST_DRAWS} draws. Use sampler.unflatten(path.values).",
    )
    naturals, statistics = (np.asarray(x, np.float64) for x in _summaries(sampler, draws))
    require(np.isfinite(naturals), "natural gives NaN or infinity at a pilot draw.")
    require_varied(statistics, "the statistic of the pilot draws")
    counts = cell_counts(cells, statistics.shape[1])
    # The move into draw t is made with the η of draw t − 1.
    fitted, held = zip(hold_out(naturals[:-1]), hold_out(statistics[1:]), strict=True)
    grids = (_grid(*fitted, counts, *tails) for tails in itertools.product(_TAIL_SHARES, repeat=2))
    best = max(filter(None, grids), key=lambda grid: float(_rate(grid, *fitted)), default=None)
    if best is None:
        raise ValueError("The statistic is almost constant in the pilot; no cell fits it.")
    tuned = eqx.tree_at(lambda own: own.cells, sampler, best, is_leaf=lambda node: node is None)
    return with_rate(tuned, float(_rate(best, *held)))


@jit_unoptimised
def _summaries(sampler: TwoBlockGibbs, draws: tuple[PyTree, PyTree]) -> tuple[Array, Array]:
    def one(u: PyTree, v: PyTree) -> tuple[Array, Array]:
        pair = (sampler.natural(v), sampler.statistic(u))
        return tuple(jax.numpy.asarray(part, float).ravel() for part in pair)  # type: ignore[return-value]

    return jax.vmap(one)(*draws)


@jit_unoptimised
def _rate(cells: GibbsCells, naturals: Points, statistics: Points) -> Float[Array, ""]:
    return jax.numpy.exp(jax.vmap(cells.log_weight)(naturals, statistics)[0]).mean()


def _grid(
    naturals: Points, statistics: Points, counts: list[int], below: float, above: float
) -> GibbsCells | None:
    """Cells of equal mass between two tails, if every coordinate has room for one."""
    edges, cell = [], np.zeros(len(statistics), int)
    for column, count in zip(statistics.T, counts, strict=True):
        axis = np.unique(np.quantile(column, np.linspace(below, 1 - above, count + 1)))
        if len(axis) < 2:
            return None
        place = np.searchsorted(axis[1:-1], column, side="right")
        inside = (cell >= 0) & (column >= axis[0]) & (column <= axis[-1])
        cell = np.where(inside, cell * (len(axis) - 1) + place, -1)
        edges.append(axis)
    anchors = np.tile(np.median(naturals, 0), (int(np.prod([len(x) - 1 for x in edges])), 1))
    for index in np.unique(cell[cell >= 0]):
        anchors[index] = np.median(naturals[cell == index], 0)
    return GibbsCells(edges, anchors)

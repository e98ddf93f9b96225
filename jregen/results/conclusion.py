"""From a record to the mean, σ², the standard error and the status."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jregen.results.forms import mean_offset, transform
from jregen.results.links import cross_terms
from jregen.results.record import Extremes, Record, Sums
from jregen.results.status import FAULTS, Status, first_status, flag

FEWEST_DOF = 20
FEWEST_REGENERATIONS = 10
FEWEST_DRAWS = 4

Columns = Float[Array, " column"]


class Conclusion(NamedTuple):
    """The numbers of an `Estimate`; see there."""

    mean: Columns
    tavc: Columns
    mcse: Columns
    ess: Columns
    dof: Columns
    variance: Columns
    status: Int[Array, " column"]
    covariance: Float[Array, "column column"] | None


class _Spread(NamedTuple):
    """An estimate of the variance of the path's total, in the record's frame."""

    total: Columns
    shrinkage: Columns  # κ, the share of it that centring removes
    dof: Columns

    @property
    def unbiased(self) -> Columns:
        return self.total / (1 - self.shrinkage)


def conclude(record: Record) -> Conclusion:
    """Centre the sums at their mean and judge them."""
    offset = mean_offset(record.sums.moments)
    centred: Sums = transform(record.sums, offset)
    links, matrix, apart = _linked(centred)
    sums, extremes, frame = jax.tree.map(lambda part: part[..., 0], (
        centred._replace(links=None), record.extremes, record.frame
    ))  # fmt: skip
    time, draws, eps = sums.moments.dd, sums.draws.rough, jnp.finfo(offset.dtype).eps

    constant = sums.moments.xx <= 8 * eps * record.sums.moments.xx[:, 0]
    variance = jnp.where(constant, 0, sums.moments.xx / time)
    independent = variance * time * (time / draws)
    total = centred.cross.diagonal[:, 0] + links
    lone_cycle = (sums.regenerations == 0) & (sums.chains == 1)
    vanishes = constant | lone_cycle | (jnp.abs(total) <= 16 * eps * independent)
    total = jnp.where(vanishes, 0, total if record.signed else jnp.maximum(total, 0))

    # Dependence across atoms is worth this share of the run, in bias and in noise.
    linked = jnp.where(constant, 0, jnp.maximum(links, 0) / (variance * time**2))
    dof = 1 / (sums.squares.value / time**2 + 2 * linked)
    within = _Spread(total, sums.cross.dd / time**2 + linked, jnp.maximum(dof, 1))
    share = jnp.broadcast_to(sums.between.dd / time**2, total.shape)
    between = _Spread(sums.between.xx, share, 1 / share)
    disagree = (sums.chains > 1) & (apart | _exceeds(between, within))
    spread = _Spread(*(jnp.where(disagree, *both) for both in zip(between, within, strict=True)))

    frozen = ~constant & _has_frozen_chain(extremes)
    short = (draws < FEWEST_DRAWS) | (time == 0)
    uninformed = (sums.regenerations == 0) | (spread.dof < 1.001) | (spread.shrinkage >= 1)
    blind = short | frozen | uninformed | (spread.total <= 0)
    error = jnp.where(blind, jnp.inf, spread.unbiased / time**2)
    periodic = (total == 0) & ~(short | frozen | uninformed | constant | disagree)
    ess = jnp.where(periodic, jnp.inf, 1 + variance / error)
    few = (within.dof < FEWEST_DOF) | (sums.regenerations < FEWEST_REGENERATIONS)

    flags = (
        record.flags[:, 0]
        | flag(Status.TOO_SHORT, short)
        | flag(Status.CONSTANT, constant)
        | flag(Status.FROZEN_CHAIN, frozen)
        | flag(Status.NEGATIVE_VARIANCE, total < 0)
        | flag(Status.FEW_REGENERATIONS, few)
        | flag(Status.ZERO_VARIANCE, total == 0)
        | flag(Status.CHAINS_DISAGREE, disagree)
        | flag(Status.STARTUP_BIAS, _bias_could_show(sums, extremes, ess))
    )
    void = (flags & FAULTS != 0) | (time == 0)
    unit = frame.unit

    def known(number: Array) -> Array:
        return jnp.where(void, jnp.nan, number)

    covariance = None
    if centred.cross.full:
        lost = known(1.0 - vanishes.astype(total.dtype))
        form = (sums.cross.xx + matrix) * jnp.outer(lost, lost)
        covariance = _in_user_units(form / time, unit[:, None], unit, frame.tick)
    return Conclusion(
        mean=known(2 * (frame.half_shift + unit * offset[:, 0])),
        tavc=known(_in_user_units(total / time, unit, unit, frame.tick)),
        mcse=known(2 * jnp.sqrt(error) * unit),
        ess=known(ess),
        dof=known(spread.dof),
        variance=known(_in_user_units(variance, unit, unit, 1.0)),
        status=first_status(flags),
        covariance=covariance,
    )


def _in_user_units(form: Array, row_unit: Array, unit: Array, tick: Array | float) -> Array:
    """Undo a frame's scales, in an order that overflows only if the answer does."""
    return (4 * form * row_unit) * (unit * tick)


def _linked(centred: Sums) -> tuple[Columns, Array | float, Bool[Array, ""]]:
    """The terms across atoms by column and as a matrix, and whether the atoms fall apart."""
    if centred.links is None:
        return jnp.zeros_like(centred.moments.xd[:, 0]), 0.0, jnp.asarray(False)
    terms, apart = cross_terms(centred.links, centred.cross.full)
    return (jnp.diagonal(terms), terms, apart) if centred.cross.full else (terms, 0.0, apart)


def _exceeds(between: _Spread, within: _Spread) -> Bool[Array, " column"]:
    """An F test by Paulson's cube-root approximation, at four standard errors.

    The ratio must also be large enough to matter: with thousands of chains the test alone would
    detect the harmless O(1/n) bias of σ².
    """
    ratio = between.unbiased / within.unbiased
    a, b = 2 / (9 * (between.dof - 1)), 2 / (9 * within.dof)
    root = jnp.exp(jnp.log(ratio) / 3)
    score = ((1 - b) * root - (1 - a)) / jnp.sqrt(a + b * root**2)
    return (ratio > 1.5) & (score > 4) & (between.dof > 1.001)


def _has_frozen_chain(extremes: Extremes) -> Bool[Array, " column"]:
    """A constant chain is normal for a rare event, unless even the slowest other one is busy."""
    return -extremes.minus_frozen_draws * extremes.change_rate >= 20


def _bias_could_show(sums: Sums, extremes: Extremes, ess: Columns) -> Bool[Array, " column"]:
    """Whether the start-up bias could pass two standard errors.

    A cold chain is taken to start one standard deviation off, and to stay so for half its
    integrated autocorrelation time, draws / ess.
    """
    cold = sums.cold_chains * jnp.exp(-extremes.burn_in * ess / sums.draws.rough)
    return cold > 4 * jnp.sqrt(ess)

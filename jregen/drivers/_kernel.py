"""The one simulation loop: start chains, advance them with their statistics, read the results."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, PRNGKeyArray, PyTree

from jregen._xla import any_replication, compiled, map_groups, namespace, tuned
from jregen.drivers._description import Rows
from jregen.drivers._draws import Draws
from jregen.drivers._stepping import BLOCK, Seeds, Stepper
from jregen.drivers._whole_cycles import CycleCount, WholeCycleRule
from jregen.methods import _running
from jregen.methods._running import Block, Methods, RunningStatistics
from jregen.methods._signals import RunningSignals
from jregen.random import _streams as streams
from jregen.random._words import Word, word
from jregen.results._status import AbstractResult, Status, flag, gravest


class Job(eqx.Module):
    """Everything about a run that stays fixed."""

    stepper: Stepper
    methods: Methods
    burn_in: Word
    rule: WholeCycleRule | None
    devices: tuple = eqx.field(static=True)


class Chains(NamedTuple):
    """Everything about a run that changes. Its arrays have groups first and lanes last.

    A checkpoint stores them under these names, so a change needs a new format.
    """

    seeds: Seeds
    states: PyTree
    running: RunningStatistics
    cycles: CycleCount | None
    signals: RunningSignals | None


@compiled
def start(job: Job, key: PRNGKeyArray, indices: Int[Array, "group lane"]) -> Chains:
    """The chains of these indices before their first move. Index −1 marks a spare lane."""
    root = streams.root_seed(key)

    def group(own: Int[Array, " lane"]) -> Chains:
        seeds = jax.vmap(streams.chain_seed, (None, 0), -1)(root, jnp.maximum(own, 0))
        draws, signals = job.stepper.empty_rows(len(own))
        block = _block(draws, seeds, word(0), jnp.int32(0))
        running = _running.start(job.methods, block)
        invalid = flag(Status.BAD_PARAMETERS, ~jnp.all(job.stepper.chain.valid()))
        return Chains(
            seeds,
            job.stepper.init(seeds),
            running._replace(flags=running.flags + invalid),
            None if job.rule is None else CycleCount(running.flags, running.flags, own[None] < 0),
            signals and RunningSignals.empty(block.zeros()),
        )

    return map_groups(group, indices, job.devices)


@tuned
def advance(job: Job, chains: Chains, since: Word, until: Word) -> tuple[Chains, Bool[Array, ""]]:
    """Take the steps from `since` up to `until`. Also says whether all have their whole cycles."""

    def unfinished(carry: tuple[Chains, Word, Rows]) -> Bool[Array, ""]:
        chains, clock, _ = carry
        waiting = True if chains.cycles is None else any_replication(~chains.cycles.done.all())
        return (clock < until) & waiting

    def one_block(carry: tuple[Chains, Word, Rows]) -> tuple[Chains, Word, Rows]:
        (seeds, states, running, cycles, signals), clock, rows = carry
        warming, earlier = clock < job.burn_in, clock - job.burn_in
        count = (until - clock).at_most(BLOCK)
        count = jnp.where(warming, jnp.minimum(count, (job.burn_in - clock).at_most(BLOCK)), count)
        states, rows = job.stepper.fill(seeds, states, clock, count, rows)
        block = _block(rows[0], seeds, earlier, jnp.where(warming, 0, count))
        planned = until - job.burn_in
        if job.rule is not None and cycles is not None:
            (cycles, block), planned = job.rule.admit(cycles, block), earlier.plus(count)
        running = _running.extend(job.methods, running, block, earlier, planned)
        if signals is not None and rows[1] is not None:
            signals = signals.extend(rows[1], block.weights, block.live)
        return Chains(seeds, states, running, cycles, signals), clock.plus(count), rows

    def group(own: Chains) -> Chains:
        rows = job.stepper.empty_rows(own.seeds.shape[-1])
        return jax.lax.while_loop(unfinished, one_block, (own, since, rows))[0]

    chains = map_groups(group, chains, job.devices)
    return chains, jnp.asarray(False) if chains.cycles is None else chains.cycles.done.all()


def results(job: Job, chains: Chains, batch: tuple[int, ...]) -> tuple[AbstractResult, ...]:
    """Each method's result so far, from arrays that have every chain in a lane."""
    running, xp = chains.running, namespace(job.burn_in)
    burn_in = xp.asarray(job.burn_in.high) * 2.0**32 + xp.asarray(job.burn_in.low)
    if chains.cycles is not None:
        unfinished = flag(Status.UNFINISHED_CYCLE, ~chains.cycles.done)
        running = running._replace(flags=gravest(running.flags, unfinished))
    unbiased = job.rule is not None or job.stepper.chain.traits().stationary
    return _running.finish(
        job.methods,
        running,
        job.stepper.shape,
        batch,
        burn_in=float("inf") if unbiased else burn_in,
        whole_cycles=job.rule is not None,
        sampler=chains.signals and chains.signals.sums,
        seeds=chains.seeds,
    )


def _block(draws: Draws, seeds: Seeds, earlier: Word, length: Int[Array, ""]) -> Block:
    place = jnp.arange(BLOCK, dtype=jnp.int32).reshape(BLOCK, 1, 1)
    live = place < length
    first = live & (place == 0) & (earlier.high == 0) & (earlier.low == 0)
    if draws.weights is not None:
        draws = draws._replace(weights=jnp.where(live, draws.weights, 0))
    return Block(*draws, streams.coins(seeds, earlier.plus(place)), live, first, length)

"""The one simulation loop: start chains, advance them with their statistics, read the results."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, PRNGKeyArray, PyTree, UInt32

from jregen._loops import loops, while_loop
from jregen._xla import any_replication, jit_optimised, jit_unoptimised, namespace
from jregen.checks._precedence import flag, gravest
from jregen.checks._status import Status
from jregen.drivers import _running
from jregen.drivers._description import Rows
from jregen.drivers._devices import map_groups
from jregen.drivers._memory import Footprint, size_of_sums
from jregen.drivers._running import RunningStatistics
from jregen.drivers._stepping import SEGMENT, Stepper
from jregen.drivers._whole_cycles import CycleCount, WholeCycleRule
from jregen.methods._method import Methods
from jregen.random import _streams as streams
from jregen.random._words import Word, word
from jregen.results._result import AbstractResult
from jregen.sums._draws import Seeds, Segment
from jregen.sums._pooling import ChainAlarms, RunFacts
from jregen.sums._signals import RunningSignals


class Job(eqx.Module):
    """Everything about a run that stays fixed."""

    stepper: Stepper
    methods: Methods
    burn_in: Word
    rule: WholeCycleRule | None
    devices: tuple = eqx.field(static=True)


class RunState(NamedTuple):
    """Everything about a run that changes. Its arrays have groups first and lanes last."""

    seeds: Seeds
    states: PyTree
    running: RunningStatistics
    cycles: CycleCount | None
    signals: RunningSignals | None


@jit_unoptimised
def start(job: Job, key: PRNGKeyArray, indices: Int[Array, "group lane"]) -> RunState:
    """The chains of these indices before their first move. Index −1 marks a spare lane."""
    root = streams.root_seed(key)
    return map_groups(lambda own: _started(job, root, own), indices, job.devices)


def footprint(job: Job) -> Footprint:
    """About what one chain takes."""
    description = job.stepper.description
    draw, _ = description.row
    sums = size_of_sums(job.methods, draw)
    return Footprint(sums, description.state_bytes, job.stepper.working_bytes)


@jit_optimised
def advance(
    job: Job, chains: RunState, since: Word, until: Word
) -> tuple[RunState, Bool[Array, ""]]:
    """Take the steps from `since` up to `until`. Also says whether all have their whole cycles."""
    chains = map_groups(lambda own: _advanced(job, own, since, until), chains, job.devices)
    return chains, jnp.asarray(False) if chains.cycles is None else chains.cycles.done.all()


@jit_optimised
def run(job: Job, key: PRNGKeyArray, indices: Int[Array, "group lane"], until: Word) -> RunState:
    """`start` and `advance` for each group in turn, so that only one group's states are held."""
    root = streams.root_seed(key)

    def group(own: Int[Array, " lane"]) -> RunState:
        return _advanced(job, _started(job, root, own), word(0), until)._replace(states=None)

    return map_groups(group, indices, job.devices)


def _started(job: Job, root: UInt32[Array, "2"], indices: Int[Array, " lane"]) -> RunState:
    seeds = jax.vmap(streams.chain_seed, (None, 0), -1)(root, jnp.maximum(indices, 0))
    draws, signals = job.stepper.empty_rows(len(indices))
    running = _running.start(job.methods, draws, end_apart=job.rule is not None)
    invalid = flag(Status.BAD_PARAMETERS, ~jnp.all(job.stepper.valid()))
    return RunState(
        seeds,
        job.stepper.init(seeds),
        running._replace(flags=running.flags + invalid),
        None if job.rule is None else CycleCount(running.flags, running.flags, indices[None] < 0),
        None if signals is None else RunningSignals.empty(running.totals.draws),
    )


def _advanced(job: Job, chains: RunState, since: Word, until: Word) -> RunState:
    """One group, a segment at a time."""
    room = None
    if job.rule is None and not loops().skips_turns:
        # The end is known, so the blocks need not be passed over in every segment.
        room = until - job.burn_in
        blocks = chains.running.blocks.lengthened(since - job.burn_in, room)
        chains = chains._replace(running=chains.running._replace(blocks=blocks))

    def unfinished(carry: tuple[RunState, Word, Rows]) -> Bool[Array, ""]:
        chains, clock, _ = carry
        waiting = True if chains.cycles is None else any_replication(~chains.cycles.done.all())
        return (clock < until) & waiting

    def one_segment(carry: tuple[RunState, Word, Rows]) -> tuple[RunState, Word, Rows]:
        (seeds, states, running, cycles, signals), clock, rows = carry
        warming, earlier = clock < job.burn_in, clock - job.burn_in
        count = (until - clock).at_most(SEGMENT)
        count = jnp.where(
            warming, jnp.minimum(count, (job.burn_in - clock).at_most(SEGMENT)), count
        )
        states, rows = job.stepper.fill(seeds, states, clock, count, rows)
        draws, reported = rows
        segment = Segment.of(draws, seeds, earlier, jnp.where(warming, 0, count))
        if job.rule is not None and cycles is not None:
            cycles, segment = job.rule.admit(cycles, segment)
        running = _running.add_segment(job.methods, running, segment, earlier, room)
        if signals is not None and reported is not None:
            signals = signals.extend(reported, segment.weights, segment.live)
        return RunState(seeds, states, running, cycles, signals), clock.plus(count), rows

    rows = job.stepper.empty_rows(chains.seeds.shape[-1])
    return while_loop(unfinished, one_segment, (chains, since, rows))[0]


def results(job: Job, chains: RunState, batch: tuple[int, ...]) -> tuple[AbstractResult, ...]:
    """Each method's result so far, from arrays that have every chain in a lane."""
    running, xp = chains.running, namespace(job.burn_in)
    burn_in = xp.asarray(job.burn_in.high) * 2.0**32 + xp.asarray(job.burn_in.low)
    is_timed = job.stepper.description.row[0].durations is not None
    if chains.cycles is not None:
        unfinished = flag(Status.UNFINISHED_CYCLE, ~chains.cycles.done)
        running = running._replace(flags=gravest(running.flags, unfinished))
    elif not is_timed:
        running = running._replace(
            blocks=running.blocks._replace(times=running.blocks.times[..., :1])
        )
    unbiased = job.rule is not None or job.stepper.chain.traits().stationary
    facts = RunFacts(
        burn_in=float("inf") if unbiased else burn_in,
        whole_cycles=job.rule is not None,
        alarms=ChainAlarms() if is_timed else ChainAlarms(degenerate_durations=False),
        sampler=None if chains.signals is None else chains.signals.sums,
        seeds=chains.seeds,
    )
    return _running.results_of(job.methods, running, job.stepper.shape, batch, facts)

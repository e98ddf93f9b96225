"""The one simulation loop: start chains, advance them with their tallies, read the results."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree, UInt32

from jregen._checks import is_traced
from jregen._compile import any_replication, compiled, tuned
from jregen.drivers.columns import Columns
from jregen.drivers.devices import Layout
from jregen.drivers.gate import Gate, Passage
from jregen.drivers.stepping import BLOCK, Seeds, Stepper
from jregen.methods import tally
from jregen.methods.block import Block
from jregen.random import streams
from jregen.random.words import Word, word
from jregen.results.base import AbstractResult
from jregen.results.status import Status, flag


class Job(eqx.Module):
    """Everything about a run that stays fixed."""

    stepper: Stepper
    methods: tally.Methods
    root: UInt32[Array, "2"]
    burn_in: Word
    gate: Gate | None
    layout: Layout = eqx.field(static=True)


class Run(eqx.Module):
    """Everything about a run that changes. Its arrays have groups first and lanes last."""

    seeds: Seeds
    states: PyTree
    running: tally.Tally
    passage: Passage | None
    scalar: bool = eqx.field(static=True)


@compiled
def start(job: Job) -> Run:
    """The chains before their first move."""

    def group(chains: Int[Array, " lane"]) -> Run:
        seeds = jax.vmap(streams.chain_seed, (None, 0), -1)(job.root, chains)
        states = job.stepper.init(seeds)
        rows, scalar = job.stepper.empty_rows(seeds, states)
        running = tally.start(job.methods, _block(rows, seeds, word(0), jnp.int32(0)))
        zero = jnp.zeros((1, len(chains)), jnp.int32)
        spare = chains[None] >= job.layout.chains
        passage = None if job.gate is None else Passage(zero, zero, spare)
        return Run(seeds, states, running, passage, scalar)

    return job.layout.map(group, job.layout.indices())


@tuned
def advance(job: Job, run: Run, since: Word, until: Word) -> tuple[Run, Bool[Array, ""]]:
    """Take the steps from `since` up to `until`. Also says whether every gate has closed."""

    def unfinished(carry: tuple[Run, Word, Columns]) -> Bool[Array, ""]:
        run, clock, _ = carry
        waiting = True if run.passage is None else any_replication(~run.passage.done.all())
        return (clock < until) & waiting

    def one_block(carry: tuple[Run, Word, Columns]) -> tuple[Run, Word, Columns]:
        run, clock, rows = carry
        warming = clock < job.burn_in
        count = (until - clock).at_most(BLOCK)
        count = jnp.where(warming, jnp.minimum(count, (job.burn_in - clock).at_most(BLOCK)), count)
        states, rows = job.stepper.fill(run.seeds, run.states, clock, count, rows)
        block = _block(rows, run.seeds, clock - job.burn_in, jnp.where(warming, 0, count))
        passage = run.passage
        if job.gate is not None and passage is not None:
            passage, block = job.gate.admit(passage, block)
        running = tally.extend(job.methods, run.running, block)
        return Run(run.seeds, states, running, passage, run.scalar), clock.plus(count), rows

    def group(run: Run) -> Run:
        rows, _ = job.stepper.empty_rows(run.seeds, run.states)
        return jax.lax.while_loop(unfinished, one_block, (run, since, rows))[0]

    run = job.layout.map(group, run)
    return run, jnp.asarray(False) if run.passage is None else run.passage.done.all()


def results(job: Job, run: Run) -> tuple[AbstractResult, ...]:
    """Each method's result so far, with chains on the leading axis. Concrete ones are in NumPy."""
    grouped = _finish(job, run)
    if not is_traced(grouped):
        grouped = job.layout.gather(grouped)
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[: job.layout.chains], grouped)


@compiled
def _finish(job: Job, run: Run) -> Any:
    chain = job.stepper.chain
    burn_in: Float[Array, ""] = job.burn_in.high * 2.0**32 + job.burn_in.low
    if job.gate is not None or chain.traits().stationary:
        burn_in = jnp.asarray(jnp.inf)

    def group(run: Run) -> tuple[AbstractResult, ...]:
        flags = run.running.flags | flag(Status.BAD_PARAMETERS, ~jnp.all(chain.valid()))
        if run.passage is not None:
            flags |= flag(Status.UNFINISHED_CYCLE, ~run.passage.done)
        running = run.running._replace(flags=flags)
        return tally.finish(job.methods, running, scalar=run.scalar, burn_in=burn_in)

    return job.layout.map(group, run)


def _block(rows: Columns, seeds: Seeds, draw: Word, length: Int[Array, ""]) -> Block:
    place = jnp.arange(BLOCK, dtype=jnp.int32).reshape(BLOCK, 1, 1)
    live = place < length
    first = live & (place == 0) & (draw.high == 0) & (draw.low == 0)
    coins = streams.coins(seeds, draw.plus(place))
    weights = jnp.where(live, rows.weights, 0)
    return Block(rows.values, weights, rows.atoms, rows.durations, coins, live, first, length)

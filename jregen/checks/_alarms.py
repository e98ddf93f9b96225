"""Gathering the alarms that each chain raises while its draws or its extremes are still at hand."""

from jregen.checks._durations import degenerate_by_blocks, degenerate_by_draws
from jregen.checks._one_chain import ends_frozen, is_lopsided
from jregen.checks._tails import TailEvidence, heavy_by_blocks, heavy_by_draws
from jregen.sums._draws import Draws
from jregen.sums._pooling import ChainAlarms, RunFacts


def stored_alarms(paths: Draws, chains: TailEvidence) -> ChainAlarms:
    """Those that the draws of stored paths, which lie end to end, tell better than their blocks."""
    return ChainAlarms(
        heavy_tail=heavy_by_draws(paths.values, chains),
        degenerate_durations=degenerate_by_draws(paths.durations, chains),
    )


def chain_alarms(chains: TailEvidence, facts: RunFacts) -> ChainAlarms:
    """All of them: the blocks tell what the driver does not know."""
    heavy, degenerate = facts.alarms.heavy_tail, facts.alarms.degenerate_durations
    return ChainAlarms(
        heavy_tail=heavy_by_blocks(chains) if heavy is None else heavy,
        degenerate_durations=degenerate_by_blocks(chains) if degenerate is None else degenerate,
        lopsided=is_lopsided(chains),
        # Whole cycles end in a regeneration, which a frozen chain would not reach.
        frozen_end=False if facts.whole_cycles else ends_frozen(chains.blocks),
    )

"""Timing many queues on one device: `simulate`, and the few lines that a user would write."""

import functools
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

import jregen
from jregen._placement import default_device

FULL = 4096, [2**10, 2**14, 2**17, 2**20]  # the steps, and each number of chains
QUICK = 64, [16]
HEADER = ["Chains", "Contender", "First call", "Later calls", "Later, over plain JAX"]

_LOAD, _LATER_TURNS = 0.5, 3


def plain_queue(key: PRNGKeyArray, chains: int, steps: int) -> Float[Array, " chain"]:
    """V alone, at the known mean: no error bar, no status, and nothing to pool."""
    mean = _LOAD / (1 - _LOAD)

    def customer(carry: tuple[Array, Array, Array], index: Array) -> tuple[tuple, None]:
        wait, a, Q = carry
        exponentials = jax.random.exponential(jax.random.fold_in(key, index), (2, chains))
        new = jnp.maximum(wait + exponentials[0] - exponentials[1] / _LOAD, 0)
        g, w = new - mean, jnp.exp(-(1 + _LOAD) * jnp.minimum(wait, new))
        a = (1 - w) * a
        return (new, a + g, Q + g * (g + 2 * a)), None

    zeros = jnp.zeros(chains)
    (_, _, Q), _ = jax.lax.scan(customer, (zeros, zeros, zeros), jnp.arange(steps))
    return Q / steps


def race(chains: int, steps: int) -> list[list[str]]:
    """A row for each contender. They take turns, and each keeps its best later time."""
    model = jregen.models.WaitingTimes(_LOAD)
    size: dict[str, Any] = {"chains": chains, "steps": steps}

    def simulate(key: PRNGKeyArray) -> jregen.Estimate:
        return jregen.simulate(model, key=key, devices=[default_device()], **size)

    contenders: dict[str, Callable] = {
        "plain JAX": jax.jit(functools.partial(plain_queue, **size)),
        "under jit, σ² alone": jax.jit(lambda key: simulate(key).tavc),
        "under jit, pooled": jax.jit(lambda key: simulate(key).pool()),
        "a direct call": simulate,
    }
    first, *later = (
        {name: _seconds(call) for name, call in contenders.items()} for _ in range(1 + _LATER_TURNS)
    )
    best = {name: min(turn[name] for turn in later) for name in contenders}
    return [
        [f"{chains:,}", name, f"{first[name]:.3g}", f"{own:.3g}", f"{own / best['plain JAX']:.2f}"]
        for name, own in best.items()
    ]


def _seconds(call: Callable[[PRNGKeyArray], Any]) -> float:
    key, began = jax.random.key(0), time.perf_counter()
    jax.block_until_ready(call(key))
    return time.perf_counter() - began

"""The three finite-horizon estimators."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Float, PRNGKeyArray, PyTree

from jregen._chain import AbstractChain, require_chances
from jregen._validation import require, whole_number
from jregen.drivers._simulate import simulate
from jregen.results._result import report
from jregen.transient._replications import AbstractReplication, Coupled, CycleEnds, Plain
from jregen.transient._result import HorizonEstimate, summarise
from jregen.transient._source import ObservedModel
from jregen.transient._total import Total

_MOST_STEPS = 2**31 - 3
_USE_PLAIN = "Use transient.plain, which needs no weights."


def plain(
    model: AbstractChain,
    *,
    key: PRNGKeyArray,
    steps: int,
    replications: int,
    cumulative: bool = False,
    start: Any = None,
    observe: Callable[[Any], PyTree] | None = None,
    count_jumps: bool = False,
) -> HorizonEstimate:
    """E f(X_n), or E Σ f(X_i) over i = 0 … n, by plain simulation. It uses no weights.

    Args:
        model: The chain.
        key: The source of all randomness.
        steps: The horizon n. Changing it compiles nothing.
        replications: The number of independent replications.
        cumulative: Whether to estimate the sum.
        start: X_0, as a state or as `start(key)`. The default is the model's own.
        observe: Replaces the model's observable f.
        count_jumps: Accept a model in continuous time, and study its chain of jumps.
    """
    source = ObservedModel(model, start, observe, count_jumps)
    replication = Plain(source, _horizon(steps), np.asarray(bool(cumulative)))  # type: ignore[arg-type]
    return _replicate(replication, key, replications, np.zeros(source.shape()), steps)


def coupling(
    model: AbstractChain,
    *,
    key: PRNGKeyArray,
    steps: int,
    replications: int,
    mean: Float[ArrayLike, "*column"],
    stationary: AbstractChain | Callable[[PRNGKeyArray], PyTree] | None = None,
    derandomized: bool = True,
    start: Any = None,
    observe: Callable[[Any], PyTree] | None = None,
    count_jumps: bool = False,
) -> HorizonEstimate:
    """E f(X_n) = πf + E[(f(X_n) − f(X*_n)) 1{κ > n}], when πf is known.

    X* is an independent stationary copy of the chain, and κ is the first step at which both
    regenerate, in the same atom (Andradóttir, Calvin and Glynn 1995, section 8). Any lag will do.
    The arguments that are not listed are those of `plain`.

    Args:
        mean: The exact stationary mean πf.
        stationary: The start of X*: `stationary(key)` draws a state from π. Or pass a model that
            starts stationary, whose start is then used. The default is `model`.
        derandomized: Replace 1{κ > n} by its chance given both paths, Π (1 − w_t w*_t), which
            never has more variance. Otherwise flip the coins, as the paper does.
    """
    source = ObservedModel(model, start, observe, count_jumps)
    require_chances(model, "coupling", _USE_PLAIN)
    centre, twin = source.known_mean(mean), _twin(model if stationary is None else stationary)
    replication = Coupled(source, _horizon(steps), centre, twin, np.asarray(bool(derandomized)))  # type: ignore[arg-type]
    return _replicate(replication, key, replications, centre, steps)


def cumulative_cost(
    model: AbstractChain,
    *,
    key: PRNGKeyArray,
    steps: int,
    replications: int,
    mean: Float[ArrayLike, "*column"],
    from_phi: bool = False,
    atom: int = 0,
    max_steps: int | None = None,
    start: Any = None,
    observe: Callable[[Any], PyTree] | None = None,
    count_jumps: bool = False,
) -> HorizonEstimate:
    """E Σ f(X_i) over i = 0 … n, when πf is known, with a variance that is bounded in n.

    With g = f − πf, whole cycles have mean zero by Wald's identity. So the expectation is
    (n + 1) πf, plus E Σ g before the first regeneration, less E Σ g from n + 1 to the end of the
    cycle in progress. For X_0 ~ φ the middle term vanishes, which gives the identity in
    Andradóttir, Calvin and Glynn (1995), section 8. Any lag will do. The arguments that are not
    listed are those of `plain`.

    Args:
        mean: The exact stationary mean πf.
        from_phi: Declare that X_0 is drawn from φ, and so leave out the middle term and its noise.
        atom: The regeneration sequence to use.
        max_steps: A cap on a replication's steps, beyond which the status is `UNFINISHED_CYCLE`.
            The default is 100,000 more than 100 × `steps`.
    """
    source = ObservedModel(model, start, observe, count_jumps)
    require_chances(model, "cumulative_cost", _USE_PLAIN)
    centre, horizon, atom = source.known_mean(mean), _horizon(steps), whole_number("atom", atom)
    atoms = model.traits().atoms
    require(atoms is None or atom < atoms, f"atom is {atom}, but the model has {atoms} atoms.")
    if max_steps is None:
        max_steps = min(100 * int(horizon) + 100_000, _MOST_STEPS)
    cap = int(_horizon(max_steps, "max_steps", least=int(horizon) + 1))
    settings = np.asarray(atom, np.int32), np.asarray(bool(from_phi))
    replication = CycleEnds(source, horizon, centre, *settings)  # type: ignore[arg-type]
    return _replicate(replication, key, replications, (int(horizon) + 1) * centre, cap - 1)


def _horizon(steps: Any, name: str = "steps", least: int = 0) -> Any:
    count = whole_number(name, steps, least=least)
    require(count <= _MOST_STEPS, f"{name} must be at most {_MOST_STEPS:,}, but is {steps}.")
    return np.asarray(count, np.int32)


def _twin(stationary: Any) -> Callable[[PRNGKeyArray], PyTree]:
    is_model = isinstance(stationary, AbstractChain)
    require(
        stationary.traits().stationary if is_model else callable(stationary),
        "The coupling needs a stationary start. Pass stationary=, either a function that draws a "
        "state from π given a key, or a model that starts stationary.",
    )
    return stationary.init if is_model else stationary


def _replicate(
    replication: AbstractReplication, key: PRNGKeyArray, count: int, offset: Any, last_time: int
) -> HorizonEstimate:
    """Run one cycle on each of `count` chains. It takes one more step to see a cycle close."""
    chains, cap = whole_number("replications", count, least=2), int(last_time) + 2
    totals = simulate(replication, Total(), key=key, cycles=1, chains=chains, max_steps=cap)
    result = summarise(totals, offset)
    report(result)
    return result

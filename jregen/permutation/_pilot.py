"""Choosing the second atom from a pilot run."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import PRNGKeyArray, PyTree

from jregen._chain import AbstractChain, require_chances
from jregen._validation import require, whole_number
from jregen._xla import under_transformation
from jregen.drivers._simulate import simulate
from jregen.drivers._stepping import check_model
from jregen.methods._passages import AbstractTwoAtoms
from jregen.permutation._replicated import replicate_quietly
from jregen.results._result import report


class Choice(NamedTuple):
    """The outcome of a pilot run.

    Attributes:
        w: The candidate with the least variance.
        method: The method that was given, with that w.
        relative_variance: For each candidate, its variance divided by the standard estimator's, and
            averaged over any columns. The winner's tends to be too low.
    """

    w: int
    method: Any
    relative_variance: dict[int, float]


def choose_w(
    model: AbstractChain,
    method: AbstractTwoAtoms,
    *,
    key: PRNGKeyArray,
    cycles: int = 200,
    replications: int = 200,
    candidates: Iterable[int] | None = None,
    observe: Callable[[Any], PyTree] | None = None,
    max_steps: int | None = None,
) -> Choice:
    """Try each candidate for w on the same pilot paths, and keep the one with the least variance.

    The paths are simulated again for each candidate, with one compilation for all. Use another key
    for the run itself, so that the choice cannot bias it.

    Args:
        model: The chain.
        method: `Permuted(v)`, `SecondMoment(v)`, `HittingReward(v)` or `HittingChance(v)`.
        key: The source of the pilot's randomness.
        cycles: The number of v-cycles in each replication.
        replications: How many replications the variances are taken over.
        candidates: The atoms to try besides v; by default all of the model's.
        observe: Replaces the model's observable.
        max_steps: A cap on each replication, as in `simulate`.
    """
    check_model(model)
    require_chances(model, "A permuted method", "Use MultiAtom, which links all the atoms.")
    require(
        isinstance(method, AbstractTwoAtoms),
        f"method must be a permuted method, such as jregen.Permuted(v), but is {method!r}.",
    )
    require(not under_transformation((model, key)), "choose_w cannot run under jit or vmap.")
    chains = whole_number("replications", replications, least=2)
    trials = {w: method._with_w(w) for w in _candidates(model, method.v, candidates)}
    settings: dict[str, Any] = {"cycles": cycles, "observe": observe, "max_steps": max_steps}
    pilots = {
        w: replicate_quietly(simulate(model, trial, key=key, chains=chains, **settings))
        for w, trial in trials.items()
    }
    standard = pilots[method.v].standard_error
    varies = (standard > 0) & np.isfinite(standard)
    require(
        varies.any(),
        "The pilot shows no variance to reduce, so it cannot rank the candidates. "
        + pilots[method.v].message(),
    )
    report(pilots[method.v])
    relative = {
        w: float(np.mean((pilot.standard_error[varies] / standard[varies]) ** 2))
        for w, pilot in pilots.items()
    }
    best = min(relative, key=lambda w: round(relative[w], 5))  # Rounding error must not beat v.
    return Choice(best, trials[best], dict(sorted(relative.items())))


def _candidates(model: AbstractChain, v: int, given: Iterable[int] | None) -> list[int]:
    if given is None:
        atoms = model.traits().atoms
        if atoms is None:
            raise ValueError("This model does not say how many atoms it has: pass candidates=.")
        given = range(atoms)
    return [v, *(whole_number("each candidate", w) for w in given)]

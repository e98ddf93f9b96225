"""Suiting methods to a model, and refusing those that would give a wrong answer on it."""

import dataclasses
from typing import Any

from jregen._chain import NO_WEIGHT, Traits, Weighting
from jregen._validation import require
from jregen.methods._method import Methods, with_bounds
from jregen.results._estimate import Estimate


def suited(methods: Methods, traits: Traits, weighting: Weighting, *, weighted: bool) -> Methods:
    """The methods for a model of which this is known."""
    for method in methods:
        needs, name = method.needs(), type(method).__name__
        require(weighted or needs.atom is None, f"{name} needs weights: {NO_WEIGHT}")
        require(
            needs.atom is None or needs.lag >= traits.lag,
            f"This model's minorization spans {traits.lag} steps, but {name} assumes "
            f"{needs.lag}. Use a method with that lag, such as Derandomized(lag={traits.lag}).",
        )
        if traits.atoms is None:
            continue
        require(
            needs.atoms is None or needs.atoms >= traits.atoms,
            f"This model has {traits.atoms} atoms, but {name} has room for {needs.atoms}. "
            f"Use {name}({traits.atoms}).",
        )
        require(
            needs.atoms is not None or needs.highest_atom < traits.atoms,
            f"{name} looks for atom {needs.highest_atom}, but this model's atoms run from 0 "
            f"to {traits.atoms - 1}.",
        )
    return with_bounds(tuple(method._suited_to(traits) for method in methods), weighting.bounded)


def marked(results: Any, methods: Methods, weighting: Weighting) -> tuple:
    """Each method's result, with the fit that numbered its atoms, which a pool must share."""
    return tuple(
        dataclasses.replace(result, _fit=weighting.fit)
        if weighting.fit and method.needs().links_atoms and isinstance(result, Estimate)
        else result
        for result, method in zip(results, methods, strict=True)
    )

"""The estimators that a study sets side by side: methods of jregen, and plain functions."""

from collections.abc import Callable, Mapping
from typing import Any

from jregen._method_names import METHODS
from jregen._validation import require
from jregen.methods._method import AbstractEstimator, AbstractMethod
from jregen.results._estimate import Estimate

Entrants = Mapping[str, AbstractMethod | Callable[..., Any]]


def sorted_out(methods: Entrants) -> tuple[dict[str, AbstractMethod], dict[str, Callable]]:
    """jregen's own methods, and the plain functions."""
    require(
        isinstance(methods, Mapping) and len(methods) > 0,
        'methods must be a dictionary, such as {"theirs": jregen.Derandomized(), "mine": mine}.',
    )
    for label, method in methods.items():
        require(isinstance(label, str), f"A method's label must be text, but one is {label!r}.")
        require(
            isinstance(method, AbstractMethod)
            or (callable(method) and not isinstance(method, type)),
            f"The method {label!r} must be one such as jregen.Derandomized(), with brackets, or "
            f"a function of (values, weights), but is {method!r}.",
        )
    ours = {label: x for label, x in methods.items() if isinstance(x, AbstractMethod)}
    return ours, {label: x for label, x in methods.items() if not isinstance(x, AbstractMethod)}


def estimators(methods: Entrants) -> dict[str, str]:
    """What each label stands for, so that a method looks the same in every figure."""
    names = {label: isinstance(x, AbstractEstimator) and x._name for label, x in methods.items()}
    return {label: str(name) if name in METHODS else "other" for label, name in names.items()}


def require_tavc(result: Any) -> None:
    """Refuse the result of a method that estimates something else."""
    require(isinstance(result, Estimate), "Only methods that estimate σ² can be compared.")

"""Taking a pytree of methods apart, and checking that they suit a model."""

from typing import Any

import jax
from jaxtyping import PyTree

from jregen.chain import AbstractChain, Traits
from jregen.methods.base import AbstractMethod
from jregen.methods.derandomized import Derandomized
from jregen.methods.tally import Methods

DEFAULT_METHOD = Derandomized()


def flatten_methods(method: PyTree) -> tuple[Methods, Any]:
    """The methods in a pytree, and the structure to put their results back into."""
    leaves, structure = jax.tree.flatten(method, lambda node: isinstance(node, AbstractMethod))
    if not leaves or not all(isinstance(leaf, AbstractMethod) for leaf in leaves):
        raise ValueError(
            "method must be a method, such as jregen.Derandomized(), or a list or dict of them, "
            f"but is {method!r}."
        )
    return tuple(leaves), structure


def check_model(model: object) -> None:
    """Refuse anything that is not a chain."""
    if not isinstance(model, AbstractChain):
        raise ValueError(
            "model must be a chain, such as jregen.models.Pump() or jregen.Chain(init, step), "
            f"but is {model!r}."
        )


def check_suitable(methods: Methods, traits: Traits) -> None:
    """Refuse a method that would give a wrong answer, or none, on a model with these traits."""
    for method in methods:
        needs, name = method.needs(), type(method).__name__
        if needs.atom is not None and needs.lag < traits.lag:
            raise ValueError(
                f"This model's minorization spans {traits.lag} steps, but {name} assumes "
                f"{needs.lag}. Use a method with that lag, such as Derandomized(lag={traits.lag})."
            )
        if traits.atoms is None:
            continue
        if needs.atoms is not None and needs.atoms < traits.atoms:
            raise ValueError(
                f"This model has {traits.atoms} atoms, but {name} has room for {needs.atoms}. "
                f"Use {name}({traits.atoms})."
            )
        if needs.atoms is None and needs.highest_atom >= traits.atoms:
            raise ValueError(
                f"{name} looks for atom {needs.highest_atom}, but this model's atoms run from 0 "
                f"to {traits.atoms - 1}."
            )

"""The methods that the drivers use when the caller names none."""

from typing import Any

from jaxtyping import PyTree

from jregen._chain import Traits, Weighting
from jregen.methods._auto import Auto
from jregen.methods._independent_runs import IndependentRuns
from jregen.methods._method import AbstractMethod
from jregen.methods._multi_atom import MultiAtom
from jregen.methods._regenerative import Derandomized
from jregen.methods._spectral import Spectral

DEFAULT_METHOD = Derandomized()
SUMMARY_METHOD = Auto()


def default_method(method: PyTree, weights: Any) -> PyTree:
    """`Spectral` if there are no weights and the caller named no method."""
    return Spectral() if weights is None and method is DEFAULT_METHOD else method


def models_default(method: PyTree, traits: Traits, weighting: Weighting) -> PyTree:
    """`MultiAtom` if the model asks for all its atoms to be used and the caller named no method."""
    is_default = method is DEFAULT_METHOD or method is SUMMARY_METHOD
    return MultiAtom(traits.atoms or 1) if is_default and weighting.every_atom else method


def for_replications(method: AbstractMethod) -> AbstractMethod:
    """What `Auto` comes to if each draw is a replication. Any other method was asked for."""
    return IndependentRuns(covariance=method.covariance) if type(method) is Auto else method

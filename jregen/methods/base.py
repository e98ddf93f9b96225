"""What a method is: a small accumulator over blocks of draws."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
from jaxtyping import PyTree

from jregen.methods.block import Block
from jregen.methods.ledger import Ledger
from jregen.results.base import AbstractResult


class Needs(NamedTuple):
    """What a method asks of a path, so that the drivers can refuse a mismatch early."""

    atom: int | None = 0  # the atom whose cycles it is built on; None if it needs no weights
    highest_atom: int = 0  # the largest atom that it looks for
    atoms: int | None = None  # if set, every atom on the path must be below this
    lag: int = 1
    coins: bool = False


class AbstractMethod(eqx.Module):
    """An estimator. It sees blocks of draws and does not know where they came from.

    Its state has two parts, each with lanes on the last axis. `update` replaces the *memory* and
    adds to the *totals*, which are floats and are summed with compensation in float32. Any `Sum`,
    `Form` or `Timed` in either part is kept in the same frame as `block.z`.
    """

    @abc.abstractmethod
    def needs(self) -> Needs:
        """Static facts about the method."""

    @abc.abstractmethod
    def start(self, block: Block) -> tuple[PyTree, PyTree]:
        """The memory and totals before any draw. Only the shapes of `block` mean anything."""

    @abc.abstractmethod
    def update(self, memory: Any, totals: Any, block: Block) -> tuple[PyTree, PyTree]:
        """The new memory, and what to add to the totals."""

    @abc.abstractmethod
    def finish(self, memory: Any, totals: Any, ledger: Ledger) -> AbstractResult:
        """The result for one chain, whose arrays have a single lane."""

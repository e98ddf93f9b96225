"""From the flags to a method."""

import argparse
import dataclasses
import math
from typing import Any

import jregen
from jregen._method_names import METHODS, method_name
from jregen.cli._arguments import UsageError
from jregen.io._cells import spelled
from jregen.io._source import listed

_ONE_ATOM = ("derandomized", "standard", "rerandomized", "permuted")
APPLIES_TO = {
    "p": ("rerandomized",),
    "batch_size": ("batch-means",),
    "atom": _ONE_ATOM,
    "second_atom": ("permuted",),
}


@dataclasses.dataclass(frozen=True)
class MethodSettings:
    """A method by name, with every setting that it uses. `atoms` are the atoms' labels."""

    method: str
    atoms: list[str]
    lag: int = 1
    atom: str | None = None
    second_atom: str | None = None
    p: float | None = None
    batch_size: int | None = None

    def build(self) -> Any:
        if self.method == "batch-means":
            return jregen.BatchMeans(self.batch_size or 1)
        if self.method == "multi-atom":
            return jregen.MultiAtom(len(self.atoms))
        if self.method not in _ONE_ATOM:
            return _class_of(self.method)()
        atom = self.atoms.index(str(self.atom))
        if self.method == "permuted":
            return jregen.Permuted(atom, self.atoms.index(str(self.second_atom)))
        if self.method == "rerandomized":
            return jregen.Rerandomized(self.p or 0.0, atom, self.lag)
        return _class_of(self.method)(atom, self.lag)

    def settings(self) -> dict[str, Any]:
        """The settings that matter, named as their flags are."""
        every = {name: getattr(self, name) for name in ("method", *APPLIES_TO)}
        every["atom"] = self.atom if len(self.atoms) > 1 else None
        every["lag"] = self.lag if self.lag > 1 and METHODS[self.method].needs_weights else None
        return {name: value for name, value in every.items() if value is not None}

    def __str__(self) -> str:
        settings = self.settings()
        del settings["method"]
        if self.method == "multi-atom":
            settings["atoms"] = len(self.atoms)
        details = ", ".join(f"{name.replace('_', ' ')} {value}" for name, value in settings.items())
        return f"{self.method} ({details})" if details else self.method


def choose(
    options: argparse.Namespace, atoms: list[str], busiest: list[str], lag: int, length: int | None
) -> MethodSettings:
    """The method that the flags ask for, or the best that suits these atoms and this lag.

    Args:
        options: The flags.
        atoms: The label of each atom.
        busiest: The same labels, from the one that should regenerate most often.
        lag: The steps that the minorization spans.
        length: The draws in a typical chain, if that is known.
    """
    method = options.method or _implied(options, len(atoms) > 1 and lag == 1)
    for name, methods in APPLIES_TO.items():
        if getattr(options, name) is not None and method not in methods:
            raise UsageError(f"--{name.replace('_', '-')} does not apply to --method {method}.")
    if lag > 1 and method in ("multi-atom", "permuted", "auto"):
        raise UsageError(f"--method {method} needs a one-step minorization, and the lag is {lag}.")
    if method == "rerandomized" and options.p is None:
        raise UsageError("--method rerandomized needs --p, from 0 to 1.")
    if method == "batch-means":
        if not (size := options.batch_size or (length and min(math.isqrt(length), 2**30))):
            raise UsageError(
                "--method batch-means needs --batch-size when the length of the run is not fixed."
            )
        return MethodSettings(method, atoms, lag, batch_size=size)
    if method not in _ONE_ATOM:
        return MethodSettings(method, atoms, lag)
    second = _atom(options.second_atom, atoms, "--second-atom")
    others = [label for label in busiest if label != second]
    if method == "permuted" and len(atoms) < 2:
        raise UsageError("--method permuted needs at least two atoms, and there is one.")
    atom = _atom(options.atom, atoms, "--atom") or others[0]
    if method == "permuted":
        second = second or next(label for label in busiest if label != atom)
    return MethodSettings(method, atoms, lag, atom, second, options.p)


def _class_of(name: str) -> Any:
    exported = (getattr(jregen.methods, own) for own in jregen.methods.__all__)
    return next(kind for kind in exported if method_name(kind) == name)


def _implied(options: argparse.Namespace, several_atoms: bool) -> str:
    for name, methods in sorted(APPLIES_TO.items(), key=lambda item: len(item[1])):
        if getattr(options, name) is not None:
            return methods[0]
    return "multi-atom" if several_atoms else "derandomized"


def _atom(text: str | None, atoms: list[str], flag: str) -> str | None:
    if text is not None and spelled(text) not in atoms:
        raise UsageError(f"{flag} {text!r} is not among the atoms: {listed(atoms)}.")
    return None if text is None else spelled(text)

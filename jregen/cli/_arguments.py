"""Types for the command's arguments, each with its own complaint."""

import argparse
import decimal
import math
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NoReturn

FORM_FLAGS = ("delimiter", "decimal", "encoding", "header", "no_header", "comment")


class UsageError(Exception):
    """The arguments do not make sense."""


class Parser(argparse.ArgumentParser):
    """A parser whose errors are one line. Flags are spelled in full, so new ones break nothing."""

    def __init__(self, **settings: Any) -> None:
        super().__init__(allow_abbrev=False, **settings)
        self.add_own_model: Callable[[str], None] | None = None

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        """Subcommands are a fixed list, so a model in a file joins it just before it is read."""
        if self.add_own_model and args and is_reference(args[0]):
            self.add_own_model(args[0])
        return super().parse_known_args(args, namespace)

    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message}. See '{self.prog} --help'.")


class Joined(argparse.Action):
    """A list, whose items may be parted by spaces or by commas."""

    def __call__(self, parser: Any, namespace: Any, values: Any, flag: Any = None) -> None:
        setattr(namespace, self.dest, [item for part in values for item in part])


def several(kind: Callable[[str], Any]) -> Callable[[str], Sequence[Any]]:
    """One word of a `Joined` list."""

    def convert(text: str) -> Sequence[Any]:
        return [kind(item) for item in text.split(",")]

    convert.__name__ = kind.__name__  # for argparse's "invalid int value"
    return convert


def one_of(names: Sequence[str]) -> Callable[[str], str]:
    """As argparse's `choices`, but for the items of a list too."""

    def convert(text: str) -> str:
        if text not in names:
            raise argparse.ArgumentTypeError(
                f"invalid choice: {text!r} (choose from {', '.join(names)})"
            )
        return text

    return convert


def is_reference(text: str) -> bool:
    """Whether a word is meant as `file.py:name`."""
    return not text.startswith("-") and (":" in text or text.endswith(".py"))


def whole(least: int, most: int = 2**63 - 1) -> Callable[[str], int]:
    """A whole number, which may be written as 1e6 or 1_000_000."""

    def convert(text: str) -> int:
        try:
            value = decimal.Decimal(text)
            if least <= value <= most and value == value.to_integral_value():
                return int(value)
        except decimal.DecimalException:
            pass
        bounds = f"of at least {least}" if most == 2**63 - 1 else f"from {least} to {most:,}"
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number {bounds}")

    return convert


def _real(kind: str, allowed: Callable[[float], bool]) -> Callable[[str], float]:
    def convert(text: str) -> float:
        try:
            value = float(text[:-1]) / 100 if text.endswith("%") else float(text)
        except ValueError:
            value = math.nan
        if not (math.isfinite(value) and allowed(value)):
            raise argparse.ArgumentTypeError(f"{text!r} is not {kind}")
        return value

    return convert


number = _real("a number", lambda value: True)
positive = _real("a positive number", lambda value: value > 0)
chance = _real("a number from 0 to 1", lambda value: 0 <= value <= 1)
level = _real("a level between 0 and 1, such as 0.95 or 95%", lambda value: 0 < value < 1)


def rhat(text: str) -> float:
    """A limit on R-hat, which may be infinite."""
    finite = _real("a number of at least 1, such as 1.05, or inf", lambda value: value >= 1)
    return math.inf if text.lower() == "inf" else finite(text)


def numbers(text: str) -> float | tuple[float, ...]:
    """One number, or several with commas between them."""
    values = tuple(map(number, text.split(",")))
    return values if len(values) > 1 else values[0]


def named(meanings: dict[str, str]) -> Callable[[str], str]:
    """One ASCII character, or the name of one."""

    def convert(text: str) -> str:
        if text.lower() in meanings:
            return meanings[text.lower()]
        if len(text) == 1 and text.isascii() and not text.isalnum() and text not in '"\r\n':
            return text
        raise argparse.ArgumentTypeError(f"{text!r} is not a mark or one of {', '.join(meanings)}")

    return convert


def output(*suffixes: str) -> Callable[[str], Path]:
    """A file to write. It is checked now, so that no long run ends in failing to save."""

    def convert(text: str) -> Path:
        path = Path(text)
        if suffixes and path.suffix.lower() not in suffixes:
            raise argparse.ArgumentTypeError(f"{text!r} must end in {' or '.join(suffixes)}")
        try:
            is_special = path.exists() and not path.is_file()
        except OSError as error:
            fault = f"{text!r} cannot be written ({error.strerror}); choose another name"
            raise argparse.ArgumentTypeError(fault) from None
        if is_special:
            raise argparse.ArgumentTypeError(f"{text!r} is not an ordinary file")
        if not (path.parent.is_dir() and os.access(path.parent, os.W_OK)):
            raise argparse.ArgumentTypeError(f"{text!r} is not in a folder that can be written to")
        return path

    return convert


def stem(text: str) -> Path:
    """The start of the names of a study's files, which is checked as `output` is."""
    if not Path(text).name or text.endswith(("/", os.sep)):
        raise argparse.ArgumentTypeError(f"{text!r} must end in a name, as in results/race")
    for suffix in (".pdf", ".png", ".csv", ".tex"):
        output()(text + suffix)
    return Path(text)


def refuse_overwriting(inputs: list[str | Path | None], outputs: list[Path | None]) -> None:
    """Refuse to write a result over one of the inputs, or over another result."""
    taken = {Path(path).resolve() for path in inputs if path not in (None, "-") and path}
    for path in filter(None, outputs):
        if path.resolve() in taken:
            raise UsageError(f"{path} is named twice, and would be overwritten.")
        taken.add(path.resolve())

"""Running the examples of a Markdown page, and comparing what they print with what it shows.

A page's `python` blocks share one namespace. A `csv NAME` block is a file for later blocks. Of an
`sh` block the `jregen` lines are run. A `text` block is the output of the block before it.
"""

import contextlib
import io
import pathlib
import re
import shlex
from decimal import Decimal
from typing import NamedTuple

import jax

from jregen.cli import main

ROOT = pathlib.Path(__file__).parents[2]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
NOT_RUN = ("bash", "latex", "math", "")
NUMBER = re.compile(r"(-?\d+\.\d+(?:e[-+]\d+)?|\de[-+]\d+)")


class Block(NamedTuple):
    language: str
    name: str
    body: str


def blocks_of(text):
    return [Block(*x) for x in re.findall(r"(?ms)^```(\w*) ?(\S*)\n(.*?)^```", text)]


def run(block, namespace):
    """What the block prints."""
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        if block.language == "python":
            exec(block.body, namespace)
        elif block.language == "csv":
            pathlib.Path(block.name).write_text(block.body, encoding="utf-8")
        elif block.language == "sh":
            for line in re.findall(r"(?m)^jregen (.*)", block.body):
                assert main(shlex.split(line, comments=True)) == 0, line
        else:
            assert block.language in NOT_RUN
    return printed.getvalue()


def agree(printed, shown):
    """Whether two outputs differ only in spacing, and by 1 in the last digit of a decimal."""
    ours, theirs = NUMBER.split(printed), NUMBER.split(shown)
    if [x.split() for x in ours[::2]] != [x.split() for x in theirs[::2]]:
        return False
    for new, old in zip(map(Decimal, ours[1::2]), map(Decimal, theirs[1::2]), strict=True):
        last_digit = Decimal(10) ** old.as_tuple().exponent
        if abs(new - old) > last_digit:
            return False
    return True


@contextlib.contextmanager
def as_a_reader():
    """JAX starts in float32, so a page whose output is for float64 must switch that on."""
    jax.config.update("jax_enable_x64", False)
    try:
        yield
    finally:
        jax.config.update("jax_enable_x64", True)


def run_page(text):
    """The names that the page's examples define, after each has printed what the page shows."""
    namespace, blocks = {}, blocks_of(text)
    with as_a_reader():
        for block, after in zip(blocks, [*blocks[1:], None], strict=False):
            if block.language != "text":
                shown = after.body if after and after.language == "text" else ""
                printed = run(block, namespace)
                assert agree(printed, shown), f"{block.body}\nprints\n{printed}\nand not\n{shown}"
    return namespace

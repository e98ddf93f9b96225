"""Summaries of independent replications with their standard errors, as the studies make them."""

from collections.abc import Sequence

from jregen.studies._replications import mean_and_error as mean_and_error
from jregen.studies._replications import root_mean_square as root_mean_square
from jregen.studies._replications import variance_and_error as variance_and_error
from jregen.studies._replications import variance_ratio_and_error as variance_ratio_and_error
from jregen.studies._replications import with_errors as with_errors
from jregen.studies._typeset import plus_minus as plus_minus


def markdown(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """A Markdown table."""
    lines = [header, ["---"] * len(header), *rows]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)

"""The estimators that the command offers, and that figures give a look of their own.

The command reads this table before JAX loads, so it holds names and not classes.
"""

import re
from typing import NamedTuple


class Listing(NamedTuple):
    """What the command must know of an estimator before it can build one."""

    needs_weights: bool = True
    flips_coins: bool = False


METHODS = {
    "derandomized": Listing(),
    "rerandomized": Listing(flips_coins=True),
    "standard": Listing(flips_coins=True),
    "permuted": Listing(flips_coins=True),
    "multi-atom": Listing(),
    "spectral": Listing(needs_weights=False),
    "auto": Listing(needs_weights=False),
    "batch-means": Listing(needs_weights=False),
}
"""A new one goes last, since the order sets the looks."""


def method_name(kind: type) -> str:
    """The name of a method's class in results, figures and flags: "multi-atom" for `MultiAtom`."""
    return re.sub("(?<=[a-z0-9])(?=[A-Z])", "-", kind.__name__).lower()

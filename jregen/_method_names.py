"""The estimators that the command offers, and that figures give a look of their own.

The command lists them before JAX loads, so the table holds names and not classes.
"""

import re

METHODS = (
    "derandomized",
    "rerandomized",
    "standard",
    "permuted",
    "multi-atom",
    "spectral",
    "auto",
    "batch-means",
)
"""A new one goes last, since the order sets the colours."""


def method_name(kind: type) -> str:
    """The name of a method's class in results, figures and flags: "multi-atom" for `MultiAtom`."""
    return re.sub("(?<=[a-z0-9])(?=[A-Z])", "-", kind.__name__).lower()

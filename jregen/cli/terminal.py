"""Text that is safe to print, whoever wrote it."""

import re
import sys

_CONTROL = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069]")
_SPELLED_OUT = str.maketrans(
    {"σ": "sigma", "η": "eta", "φ": "phi", "λ": "lambda", "π": "pi", "²": "^2", "−": "-", "±": "+-"}
)

# The library's messages name its arguments; here the remedy is a flag.
_FLAGS = {
    "whole_cycles=True": "--whole-cycles",
    "a burn_in": "a burn-in",
    "max_steps": "--max-steps",
    "use BatchMeans": "use --method batch-means",
    "`lag`": "--lag",
}


def inert(text: str) -> str:
    """`text` with its control characters written out, so that none can act on a terminal."""
    return _CONTROL.sub(lambda found: repr(found[0])[1:-1], text)


def printable(text: str, encoding: str | None) -> str:
    """`text` in characters that the stream can carry."""
    encoding = encoding or "utf-8"
    try:
        text.encode(encoding)
    except UnicodeEncodeError:
        return text.translate(_SPELLED_OUT).encode(encoding, "backslashreplace").decode(encoding)
    return text


def with_flags(message: str) -> str:
    for argument, flag in _FLAGS.items():
        message = message.replace(argument, flag)
    return message


def tell(kind: str, message: str) -> None:
    """Print one line on standard error."""
    line = inert(re.sub(r"\s*\n\s*", " ", message))
    print(printable(f"jregen: {kind}: {line}", sys.stderr.encoding), file=sys.stderr)

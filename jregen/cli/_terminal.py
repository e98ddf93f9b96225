"""Text that is safe to print, whoever wrote it."""

import re
import sys

_CONTROL = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069]")
_SPELLED_OUT = str.maketrans(
    {"σ": "sigma", "η": "eta", "φ": "phi", "λ": "lambda", "π": "pi", "²": "^2", "−": "-", "±": "+-"}
)

# The library's messages name its arguments; here the remedy is a flag.
_FLAGS = {
    r"Check them with jregen\.diagnostics\.\w+, or": "Check them, or",
    r"(?:jregen\.)?Auto\(\)": "--method auto",
    r"(?:jregen\.)?Spectral\(\)": "--method spectral",
    "BatchMeans": "--method batch-means",
    "whole_cycles=True": "--whole-cycles",
    "an? burn_in": "--burn-in",
    "max_steps": "--max-steps",
    r" For draws that are warm already, pass stationary=True\.": "",
    "`lag`": "the lag",
}
# Stored chains cannot be simulated in another way.
_STORED_FLAGS = {
    "Simulate with whole_cycles=True, a burn_in, or": "Drop their starts with --skip, or use",
    "stationary=True": "--stationary",
    "max_rhat": "--max-rhat",
    "a burn_in, or a longer one": "--skip",
    "an? burn_in": "--skip",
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


def with_flags(message: str, *, stored: bool) -> str:
    """A message of the library, in the words of `analyze` if `stored` and else of `run`."""
    for argument, flag in [*_STORED_FLAGS.items()] * stored + [*_FLAGS.items()]:
        message = re.sub(argument, flag, message)
    return message


def tell(kind: str, message: str) -> None:
    """Print one line on standard error."""
    line = inert(re.sub(r"\s*\n\s*", " ", message))
    print(printable(f"jregen: {kind}: {line}", sys.stderr.encoding), file=sys.stderr)

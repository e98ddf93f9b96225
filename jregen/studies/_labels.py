"""Users' labels in figures: text unless mathematics is asked for, and wrapped to fit."""

import functools
import re

from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path

from jregen.plots import MATHEMATICS, require_mathematics

_UNBREAKABLE = re.compile(rf"{MATHEMATICS}|\\\$|.")


def as_label(label: str, math: bool = False) -> str:
    """A user's label, which Matplotlib must not hide for being empty or for its leading `_`."""
    if math:
        require_mathematics(label)
    text = " ".join((label if math else label.replace("$", r"\$")).split())
    return " " * text.startswith("_") + (text or '""')


@functools.lru_cache(maxsize=1024)  # Each layout asks for the same tick labels many times.
def width(line: str, size: float) -> float:
    """The width in points of one line of type."""
    is_math = re.search(MATHEMATICS, line) is not None
    shown = line if is_math else line.replace(r"\$", "$")
    return text_to_path.get_text_width_height_descent(shown, FontProperties(size=size), is_math)[0]


def wrapped(text: str, points: float, size: float) -> str:
    """`text` in lines no wider than `points`, broken at spaces if possible, and never in `$…$`."""
    if "\n" in text or width(text, size) <= points:
        return text
    lines, line = [], list[str]()
    for piece in _UNBREAKABLE.findall(text):
        if line and piece != " " and width("".join([*line, piece]), size) > points:
            cut = max((i for i, x in enumerate(line) if x == " " and i), default=len(line))
            lines.append("".join(line[:cut]))
            line = line[cut + 1 :]
        line.append(piece)
    return "\n".join([*lines, "".join(line)])

"""Numbers rounded to their errors, and tables of them in LaTeX and Markdown."""

import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jregen.plots import MATHEMATICS, require_mathematics

_LATEX = {x: "\\" + x for x in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    # At the start of a row, these would be taken for arguments of the line break before it.
    "[": "{[}",
    "*": "{*}",
    "−": "$-$",
    "≤": r"$\le$",
    "≥": r"$\ge$",
    "√": r"$\surd$",
    "∞": r"$\infty$",
    "⁴": "$^4$",
}
# pdfLaTeX has Greek in mathematics alone.
_LATEX |= {
    x: "$\\" + (str.lower if x.islower() else str.title)(unicodedata.name(x).split()[-1]) + "$"
    for x in "αβγδζηθικμνξπρστυχψωΓΔΘΞΠΣΦΨΩ"
} | {"λ": r"$\lambda$", "Λ": r"$\Lambda$", "ε": r"$\varepsilon$", "φ": r"$\varphi$"}


class Note(NamedTuple):
    """A line under a table."""

    text: str
    latex: str


_ROUNDING = 1e-12  # A smaller relative error is that of two equal results.


def plus_minus(value: float, error: float) -> str:
    """`value ± error`, both rounded at the second digit of the error."""
    if not (_ROUNDING * abs(value) < error < np.inf and np.isfinite(value)):
        return f"{value:.4g}"
    size = int(np.floor(np.log10(max(abs(value), error))))
    power = size if abs(size) > 3 else 0
    places = 1 - int(np.floor(np.log10(error))) + power
    parts = (round(number / 10.0**power, places) + 0.0 for number in (value, error))
    text = " ± ".join(f"{part:.{max(places, 0)}f}" for part in parts)
    return f"({text})e{power}" if power else text


def latex_text(label: str, math: bool = False) -> str:
    """A label that LaTeX prints as it stands, or with `math` all but its `$…$`."""
    if not math:
        return "".join(_LATEX.get(x, x if x.isprintable() else " ") for x in label)
    require_mathematics(label)
    parts = re.split(f"({MATHEMATICS})", " ".join(label.split()))
    parts[::2] = [latex_text(text.replace(r"\$", "$")) for text in parts[::2]]
    parts[1::2] = map(_latex_mathematics, parts[1::2])
    return "".join(parts)


def _latex_mathematics(formula: str) -> str:
    """Matplotlib also takes σ or ≤ as they stand, and a bare # or &, which pdfLaTeX does not."""
    symbols = {x: f"{code[1:-1]} " for x, code in _LATEX.items() if code.startswith("$")}
    return re.sub(r"(?<!\\)([#&%])", r"\\\1", formula).translate(str.maketrans(symbols))


def latex_number(text: str) -> str:
    """What `plus_minus` or the format `g` wrote, as mathematics."""
    text = re.sub(r"e\+?(-?)0*(\d+)$", r" \\times 10^{\1\2}", text)
    text = text.replace("±", r"\pm").replace("inf", r"\infty").replace(",", "{,}")
    return "--" if text == "nan" else f"${text}$"


def booktabs(rows: Sequence[Sequence[str]], alignment: str, notes: Sequence[str] = ()) -> str:
    """A `tabular` of cells and notes that are LaTeX already. The first row is its header."""
    header, *body = (" & ".join(row) + r" \\" for row in rows)
    lines = [rf"\begin{{tabular}}{{{alignment}}}", r"\toprule", header, r"\midrule", *body]
    below = [rf"\multicolumn{{{len(alignment)}}}{{l}}{{\footnotesize {x}}} \\" for x in notes]
    return "\n".join([*lines, r"\bottomrule", *below, r"\end{tabular}", ""])


def markdown(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """A Markdown table."""
    lines = [header, ["---"] * len(header), *rows]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)

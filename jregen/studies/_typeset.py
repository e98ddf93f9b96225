"""Numbers rounded to their errors, and numbers and labels in LaTeX."""

import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jregen.plots import MATHEMATICS, require_mathematics
from jregen.studies._latex_widths import latex_width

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
    "±": r"$\pm$",
    "×": r"$\times$",
    "≈": r"$\approx$",
    "≠": r"$\ne$",
    "→": r"$\to$",
    "ϵ": r"$\epsilon$",
    "ϕ": r"$\phi$",
}
_LATEX |= {x: f"$^{unicodedata.digit(x)}$" for x in "⁰¹²³⁴⁵⁶⁷⁸⁹"}
_LATEX |= {x: f"$_{unicodedata.digit(x)}$" for x in "₀₁₂₃₄₅₆₇₈₉"}
# pdfLaTeX has Greek in mathematics alone.
_LATEX |= {
    x: "$\\" + (str.lower if x.islower() else str.title)(unicodedata.name(x).split()[-1]) + "$"
    for x in "αβγδζηθικμνξπρστυχψωΓΔΘΞΠΣΦΨΩ"
} | {"λ": r"$\lambda$", "Λ": r"$\Lambda$", "ε": r"$\varepsilon$", "φ": r"$\varphi$"}


_ROUNDING = 1e-12  # A smaller relative error is that of two equal results.
_KEY_DIGITS = 12


class Number(NamedTuple):
    """The digits of (value ± error) × 10^power. The error and the power may be empty."""

    value: str
    error: str = ""
    power: str = ""


def rounded(value: float, error: float = np.nan) -> Number:
    """Both at the second digit of the error; without one, at the value's fourth."""
    if not (_ROUNDING * abs(value) < error < np.inf and np.isfinite(value)):
        is_exact = np.isfinite(value) and error < np.inf
        return unrounded(value, 4)._replace(error="0" if is_exact else "")
    size = int(np.floor(np.log10(max(abs(value), error))))
    power = size if abs(size) > 3 else 0
    places = 1 - int(f"{error:.1e}".partition("e")[2]) + power  # 0.0996 is 0.10
    parts = (round(number / 10.0**power, places) + 0.0 for number in (value, error))
    digits, error_digits = (f"{part:.{max(places, 0)}f}" for part in parts)
    return Number(digits, error_digits, str(power) if power else "")


def unrounded(value: float, digits: int = _KEY_DIGITS) -> Number:
    if isinstance(value, int):
        return Number(f"{value:,}")
    text, _, power = f"{value:.{digits}g}".partition("e")
    return Number(text, "", power and str(int(power)))


def plus_minus(value: float, error: float) -> str:
    """`value ± error`, both rounded at the second digit of the error."""
    number = rounded(value, error)
    if number.error in ("", "0"):
        return f"{value:.4g}"
    text = f"{number.value} ± {number.error}"
    return f"({text})e{number.power}" if number.power else text


def exact(value: float) -> str:
    """A number that has no error, in LaTeX."""
    return aligned_numbers([unrounded(value)], is_concise=False)[0][0]


def aligned_numbers(cells: Sequence[Number | str], is_concise: bool) -> tuple[list[str], float]:
    """A right-aligned column in LaTeX whose decimal points line up, and its width in ems.

    Each piece after a point is padded to the widest of its kind. Text stays as it is.
    """
    numbers = {x: _pieces(x, is_concise) for x in cells if isinstance(x, Number)}
    widest = [max(kind, key=_piece_width) for kind in zip(*numbers.values(), strict=True)]

    def padded(number: Number) -> str:
        whole, *rest = numbers[number]
        if number.value == "nan":
            return "--" + (f"$\\phantom{{{''.join(widest[1:])}}}$" if any(widest[1:]) else "")
        return f"${whole}{''.join(map(_padded, rest, widest[1:]))}$"

    latex = [padded(x) if isinstance(x, Number) else x for x in cells]
    return latex, sum(map(_piece_width, widest))


def _pieces(number: Number, is_concise: bool) -> tuple[str, str, str]:
    """What stands before the point, then the value's decimals, and then any ± with its error."""
    value = number.value.replace("inf", r"\infty").replace(",", "{,}").replace("nan", "00")
    whole, point, decimals = value.partition(".")
    power = number.power and rf" \times 10^{{{number.power}}}"
    if not number.error:
        return whole, point + decimals + power, ""
    if is_concise:
        last_digits = number.error.lstrip("0.") if number.error.startswith("0.") else number.error
        return whole, f"{point}{decimals}({last_digits}){power}", ""
    opening, closing = ("(", ")") if power else ("", "")
    return opening + whole, point + decimals, rf" \pm {number.error}{closing}{power}"


def _padded(piece: str, widest: str) -> str:
    """The piece, with as much blank space after it as makes it as wide as the widest."""
    own, wanted = (re.sub(r"\d", "0", x) for x in (piece, widest))  # Digits are equally wide.
    zeros = "0" * (len(wanted) - len(own))
    if own == wanted:
        return piece
    if wanted in (own + zeros, own.replace("(", zeros + "(", 1)):
        return rf"{piece}\phantom{{{zeros}}}"
    # An operator keeps the space around it only if something stands before it.
    piece, wanted = ("{}" * x.startswith(" ") + x for x in (piece, wanted))
    return (piece and rf"\rlap{{${piece}$}}") + rf"\phantom{{{wanted}}}"


def _piece_width(piece: str) -> float:
    return latex_width(f"${piece.replace(' ', '')}$")


def latex_text(label: str, math: bool = False) -> str:
    """A label that LaTeX prints as it stands, or with `math` all but its `$…$`."""
    if not math:
        text = "".join(_LATEX.get(x, x if x.isprintable() else " ") for x in label)
        return re.sub("-(?=-)", "-{}", text)  # LaTeX would join them into a dash.
    require_mathematics(label)
    parts = re.split(f"({MATHEMATICS})", " ".join(label.split()))
    parts[::2] = [latex_text(text.replace(r"\$", "$")) for text in parts[::2]]
    parts[1::2] = map(_latex_mathematics, parts[1::2])
    return "".join(parts)


def _latex_mathematics(formula: str) -> str:
    """Matplotlib also takes σ or ≤ as they stand, and a bare # or &, which pdfLaTeX does not."""
    symbols = {x: f"{code[1:-1]} " for x, code in _LATEX.items() if code.startswith("$")}
    return re.sub(r"(?<!\\)([#&%])", r"\\\1", formula).translate(str.maketrans(symbols))

"""How much room LaTeX will take for a text, and where it may break the lines."""

import re

from jregen.plots import MATHEMATICS

# Widths in ems that Computer Modern's letters do not exceed. Any other is taken for a capital.
_WIDTHS = {
    letter: width
    for letters, width in {
        "${}^_": 0,
        "il.,:;!'|[]": 0.28,
        " fj-": 0.34,
        "rstI()": 0.4,
        "cez": 0.45,
        '0123456789ago/*?"': 0.5,
        "bdhkpqnuvxyJS": 0.56,
        "m%#": 0.84,
        "MW": 1.03,
    }.items()
    for letter in letters
}
_CAPITAL, _AROUND_AN_OPERATOR = 0.79, 0.56

_BREAK, _HYPHEN = r"\allowbreak{}", r"\-"
_LETTERS_IN_A_PIECE = 5
_LETTER = re.compile(rf"{MATHEMATICS}|\\[a-zA-Z]+\{{\}}|\\.|\{{.?\}}|.")


def latex_width(text: str) -> float:
    """In ems, from above."""
    text = "".join(x for x in _LETTER.findall(text) if x not in (_BREAK, _HYPHEN))
    formulas = "".join(re.findall(MATHEMATICS, text))
    operators = len(re.findall(r"[=+<>]|\\(?:pm|times|le|ge|to|approx|ne)(?![a-z])", formulas))
    minus_signs = formulas.count("-") * (_CAPITAL - _WIDTHS["-"])
    letters = re.sub(r"\\(?:[a-zA-Z]+|.)", "A", text)
    plain = sum(_WIDTHS.get(letter, _CAPITAL) for letter in letters)
    return plain + minus_signs + operators * _AROUND_AN_OPERATOR


def unbreakable(text: str) -> list[str]:
    """The pieces between which a line may break."""
    pieces = [""]
    for letter in _LETTER.findall(text):
        pieces[-1] += {" ": "", _BREAK: "", _HYPHEN: "-"}.get(letter, letter)
        if letter in (" ", "-", _BREAK, _HYPHEN):
            pieces.append("")
    return pieces


def breakable(text: str, widest: float) -> str:
    """With places to break each word that is too wide: at its marks, or else every few letters."""
    for word in _wider_than(widest, text):
        letters = _LETTER.findall(word)
        marked = (
            _BREAK + x if x == "(" else x if x.isalnum() else x + _BREAK for x in letters[:-1]
        )
        text = text.replace(word, "".join([*marked, letters[-1]]))
    for word in _wider_than(widest, text):
        letters, size = _LETTER.findall(word), _LETTERS_IN_A_PIECE
        pieces = ("".join(letters[at : at + size]) for at in range(0, len(letters), size))
        text = text.replace(word, _HYPHEN.join(pieces))
    return text


def count_lines(text: str, width: float) -> int:
    """How many the text takes in a paragraph this wide."""
    if latex_width(text) <= width:
        return 1
    count, room = 1, width
    for size in map(latex_width, unbreakable(text)):
        count, room = (count, room) if size <= room else (count + 1, width)
        room -= size + latex_width(" ")
    return max(count, 2)


def _wider_than(widest: float, text: str) -> list[str]:
    return [word for word in dict.fromkeys(unbreakable(text)) if latex_width(word) > widest]

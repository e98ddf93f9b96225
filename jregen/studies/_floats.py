"""The .tex file of a study: its table and its figure as floats, each with a caption."""

import re
import textwrap
from collections.abc import Sequence

from matplotlib.figure import Figure

from jregen.studies._style import COLUMN_INCHES

_LINE = 100  # characters


def floats(tabulars: Sequence[str], caption: str, figure: Figure, name: str) -> str:
    """A `table` for each page of the table, and the `figure`.

    Floats cannot be nested, so a manuscript that puts the file in a `table` of its own gets the
    tabulars alone. LaTeX defines `\\@captype` only within a float.
    """
    lines = ["% Needs booktabs and graphicx. Within a float, this gives the tabular alone."]
    for page, tabular in enumerate(tabulars):
        heading = [_caption(caption), _label("tab", name)]
        if page:
            heading = [r"\addtocounter{table}{-1}", r"\caption[]{Continued.}"]
        lines += [r"\ifcsname @captype\endcsname\else", r"\begin{table}[!htbp]\def\jregenfloat{}"]
        lines += [r"\centering", *heading, r"\medskip", r"\fi", tabular.rstrip()]
        lines += [r"\ifdefined\jregenfloat", r"\end{table}", r"\fi"]
    lines += [r"\ifcsname @captype\endcsname\else", figure_environment(figure, name) + r"\fi"]
    return "\n".join([*lines, ""])


def figure_environment(figure: Figure, name: str) -> str:
    """For the picture NAME.pdf, which lies beside the manuscript or beside the .tex file."""
    width = r"\linewidth"
    if figure.get_figwidth() <= COLUMN_INCHES:
        width = rf"\ifdim\linewidth<{COLUMN_INCHES}in \linewidth\else {COLUMN_INCHES}in\fi"
    lines = [
        r"\begin{figure}[!htbp]",
        r"\centering",
        r"\graphicspath{{\CurrentFilePath/}}",
        rf"\includegraphics[width={width},height=0.85\textheight,keepaspectratio]{{{name}.pdf}}",
        _caption(getattr(figure, "caption", "")),
        _label("fig", name),
        r"\end{figure}",
    ]
    return "\n".join([*lines, ""])


def _caption(text: str) -> str:
    return textwrap.fill(
        rf"\caption{{{text}}}", _LINE, break_long_words=False, break_on_hyphens=False
    )


def _label(kind: str, name: str) -> str:
    return rf"\label{{{kind}:{re.sub(r'[^A-Za-z0-9_.+-]', '-', name)}}}"

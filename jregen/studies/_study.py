"""The result of an experiment: its table and settings, drawn, typeset, saved and loaded."""

import contextlib
import dataclasses
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
from matplotlib.figure import Figure

from jregen._files import replacing
from jregen._validation import require
from jregen.results._table import aligned
from jregen.studies import _compare_figure, _splitting_figures
from jregen.studies._csv import Rows, from_csv, to_csv
from jregen.studies._measurements import Measurements
from jregen.studies._model_figures import draw_across_models
from jregen.studies._style import render, style
from jregen.studies._typeset import Note, booktabs, latex_number, latex_text, plus_minus

SUFFIXES = (".pdf", ".png", ".csv", ".tex")

_PLACES = ("steps", "t", "epsilon")  # of a row in a figure
_KINDS = {"compare": _compare_figure, "small_splitting": _splitting_figures}


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Study(Measurements):
    """The measurements of an experiment. `study[name]` is a column, and `len(study)` counts rows.

    Attributes:
        table: Equally long NumPy columns by name. NAME_error is the standard error of NAME.
        settings: What they were measured with.
    """

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Study":
        """A study from the stem that it was saved under, or from its CSV or that of a figure."""
        file = Path(path) if Path(path).is_file() else Path(f"{stem_of(path)}.csv")
        file = file.with_suffix(".csv") if file.suffix in SUFFIXES else file
        try:
            study = cls(*from_csv(file.read_bytes()))
            if kind := study._kind():
                lacking = [name for name in kind.COLUMNS if name not in study.table]
                require(not lacking, f"it lacks the columns {', '.join(lacking)}")
                for name in (x for x in _PLACES if x in kind.COLUMNS):
                    require(study[name] > 0, f"one of its rows has no number in its column {name}")
        except ValueError as error:
            raise ValueError(f"{file} is not a saved study: {error}.") from None
        return study

    def plot(self, *, columns: int = 2, math: bool = False) -> Figure:
        """The figure, one column of a journal wide (3.4 in) or two (7 in).

        Bars reach one standard error each way. No setting of Matplotlib is changed. Labels are
        text; with `math`, what they hold between two `$` is typeset, and `\\$` is a dollar.
        """
        require(len(self) > 0, "The study has no rows to draw.")
        with style():
            if kind := self._kind():
                return kind.draw(self, columns, math)
            return draw_across_models(self, math)

    def to_pandas(self) -> Any:
        """The table as a DataFrame."""
        import pandas as pd

        return pd.DataFrame(self.table)

    def to_latex(self, *, math: bool = False) -> str:
        """The main columns as a booktabs `tabular`, with numbers rounded to their errors.

        Notes below its last rule say what was measured. `math` is as in `plot`.
        """

        def typeset(name: str, cell: str) -> str:
            return latex_text(cell, math) if self._is_text(name) else latex_number(cell)

        headings = self._headings(math)
        columns = [[headings[x], *(typeset(x, cell) for cell in self._cells(x))] for x in headings]
        alignment = "".join("l" if self._is_text(name) else "r" for name in headings)
        notes = [note.latex for note in notes_of(self)]
        return booktabs(list(zip(*columns, strict=True)), alignment, notes)

    def save(self, stem: str | os.PathLike[str], *, columns: int = 2, math: bool = False) -> None:
        """Write STEM.pdf, .png, .csv and .tex. Of several processes, only the first writes.

        The CSV has every digit, after the settings in lines that start with `#`. A label that a
        spreadsheet would run as a formula gets a leading apostrophe there, which `load` removes.
        `columns` and `math` are as in `plot`.
        """
        if jax.process_index() != 0:
            return
        files = render(self.plot(columns=columns, math=math))
        files[".csv"] = to_csv(rows_of(self), self.settings)
        files[".tex"] = self.to_latex(math=math).encode()
        Path(stem).parent.mkdir(parents=True, exist_ok=True)
        write_all({Path(stem_of(stem) + suffix): content for suffix, content in files.items()})

    def __repr__(self) -> str:
        return "\n".join([*aligned(main_cells(self)), *(note.text for note in notes_of(self))])

    def _kind(self) -> Any:
        return _KINDS.get(str(self.settings.get("study")))

    def _headings(self, math: bool = False) -> dict[str, str]:
        """The main columns, with their headings in LaTeX."""
        if kind := self._kind():
            return kind.headings(self, math)
        errors = {f"{name}_error" for name in self.table}
        return {name: latex_text(name, math) for name in self.table if name not in errors}

    def _is_text(self, name: str) -> bool:
        return self[name].dtype.kind in "UO"

    def _cells(self, name: str) -> list[str]:
        if self._is_text(name):
            return list(map(str, self[name]))
        measure, bracket, rest = name.partition("[")
        if (errors := self.table.get(f"{measure}_error{bracket}{rest}")) is not None:
            return list(map(plus_minus, self[name], errors))
        return [f"{x:,}" if isinstance(x, int) else f"{x:.4g}" for x in self[name].tolist()]


def from_rows(rows: Rows, settings: Mapping[str, Any]) -> Study:
    """A study just as it would be after saving and loading."""
    return Study(*from_csv(to_csv(rows, settings)))


def rows_of(study: Study) -> list[dict[str, Any]]:
    """The table row by row, in plain Python."""
    columns = (cells.tolist() for cells in study.table.values())
    return [dict(zip(study.table, row, strict=True)) for row in zip(*columns, strict=True)]


def main_cells(study: Study) -> list[list[str]]:
    """The header and the rows of `to_latex`, as plain text."""

    def cells(name: str) -> list[str]:
        return ["-" if x == "nan" and not study._is_text(name) else x for x in study._cells(name)]

    columns = ([name, *cells(name)] for name in study._headings())
    return list(map(list, zip(*columns, strict=True)))


def notes_of(study: Study) -> list[Note]:
    """What a reader of the table must know."""
    kind = study._kind()
    return kind.notes(study) if kind else []


def stem_of(path: str | os.PathLike[str]) -> str:
    """`path` without a suffix that `save` writes. Any other dot is part of the name."""
    return str(Path(path).with_suffix("") if Path(path).suffix in SUFFIXES else Path(path))


def write_all(files: Mapping[Path, bytes]) -> None:
    """Replace no file until all are written out in full."""
    with contextlib.ExitStack() as pending:
        for path, content in files.items():
            pending.enter_context(replacing(path)).write_bytes(content)

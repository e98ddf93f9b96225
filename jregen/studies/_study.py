"""The result of an experiment: its table and settings, drawn, typeset, saved and loaded."""

import contextlib
import dataclasses
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np
from matplotlib.figure import Figure

from jregen._files import replacing
from jregen._validation import require
from jregen.results._table import aligned
from jregen.studies import _compare_figure, _splitting_figures, _sweep_figure
from jregen.studies._csv import Rows, from_csv, to_csv
from jregen.studies._floats import floats
from jregen.studies._layouts import as_it_stands, errors_of, layouts
from jregen.studies._measurements import Measurements
from jregen.studies._measures import (
    KINDS,
    AbstractKind,
    Show,
    chosen_columns,
    is_sweep,
    labels_of,
    truth_note,
)
from jregen.studies._model_figures import draw_across_models
from jregen.studies._style import render, style
from jregen.studies._tabular import Tabular, fitted
from jregen.studies._typeset import plus_minus

SUFFIXES = (".pdf", ".png", ".csv", ".tex")

_FIGURES = {"compare": _compare_figure, "small_splitting": _splitting_figures}


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Study(Measurements):
    """The measurements of an experiment. `study[name]` is a column, and `len(study)` counts rows.

    Attributes:
        table: Equally long NumPy columns by name. NAME_error is the standard error of NAME.
        settings: What they were measured with.
    """

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Study":
        """Read a study back, from the stem that it was saved under or from a figure's CSV."""
        file = Path(path) if Path(path).is_file() else Path(f"{stem_of(path)}.csv")
        file = file.with_suffix(".csv") if file.suffix in SUFFIXES else file
        try:
            study = cls(*from_csv(file.read_bytes()))
            if kind := kind_of(study):
                _require_whole(study, kind)
        except ValueError as error:
            raise ValueError(f"{file} is not a saved study: {error}.") from None
        return study

    def plot(
        self,
        *,
        columns: int = 2,
        math: bool = False,
        x: str | None = None,
        measure: str | None = None,
    ) -> Figure:
        """The figure, one column of a journal wide (3.4 in) or two (7 in).

        A study of one model and one quantity has a panel for each of its main measures. For a
        sweep, or if `x` or `measure` is given, it shows one measure, with a panel for each
        quantity. Whatever else varies, and is not on the horizontal axis, gets panels too. Bars
        reach one standard error each way. No setting of Matplotlib is changed.

        Args:
            columns: 1 or 2.
            math: Typeset any mathematics between two `$` in a label; a dollar is then `\\$`.
                Otherwise labels are text.
            x: The horizontal axis: "model" or "steps" for `compare`, and "epsilon", "model" or "t"
                for `small_splitting`. By default it is the first of these with several numbers.
            measure: The column to draw; by default "rmse", or "variance" for `small_splitting`.
        """
        require(len(self) > 0, "The study has no rows to draw.")
        kind, is_chosen = kind_of(self), x is not None or measure is not None
        with style():
            if kind is None:
                require(
                    not is_chosen, "x and measure need a study from compare or small_splitting."
                )
                return draw_across_models(self, columns, math)
            if is_chosen or is_sweep(self):
                return _sweep_figure.draw(self, kind, columns, math, x, measure)
            return _FIGURES[self.settings["study"]].draw(self, kind, columns, math)

    def to_pandas(self) -> Any:
        """The table as a DataFrame."""
        import pandas as pd

        return pd.DataFrame(self.table)

    def to_latex(self, *, math: bool = False, show: Show = None) -> str:
        """A booktabs `tabular` that fits a text 6.5 in wide, with numbers rounded to their errors.

        A sweep has a column for each method, and a block of rows for each measure. A table that
        needs the room is set in smaller type, and then has 0.123(45) for 0.123 ± 0.045. Notes below
        its last rule say what was measured.

        Args:
            math: As in `plot`.
            show: The measures, by the names of their columns. A sweep of `compare` has "bias",
                "rmse" and "coverage" by default, and "ratio" is that to its first method.
        """
        return self._tabular(math, show).whole()

    def save(
        self,
        stem: str | os.PathLike[str],
        *,
        columns: int = 2,
        math: bool = False,
        show: Show = None,
        x: str | None = None,
        measure: str | None = None,
    ) -> None:
        """Write STEM.pdf, .png, .csv and .tex. Of several processes, only the first writes.

        The .tex file has the table and the figure as floats, with their captions. It needs the
        packages booktabs and graphicx. Inside a float of your own, it gives the `tabular` alone.

        The CSV has every digit, after the settings in lines that start with `#`. A label that a
        spreadsheet would run as a formula gets a leading apostrophe there, which `load` removes.
        The keywords are those of `plot` and `to_latex`.
        """
        if jax.process_index() != 0:
            return
        tabular, kind = self._tabular(math, show), kind_of(self)
        figure = self.plot(columns=columns, math=math, x=x, measure=measure)
        caption = kind.caption(self, math) if kind else "The numbers of the figure."
        files = render(figure)
        files[".csv"] = to_csv(rows_of(self), self.settings)
        files[".tex"] = floats(tabular.pages(), caption, figure, Path(stem_of(stem)).name).encode()
        Path(stem).parent.mkdir(parents=True, exist_ok=True)
        write_all({Path(stem_of(stem) + suffix): content for suffix, content in files.items()})

    def __repr__(self) -> str:
        return "\n".join([*aligned(main_cells(self)), *notes_of(self)])

    def _tabular(self, math: bool, show: Show) -> Tabular:
        if (kind := kind_of(self)) is None:
            names = _plain_columns(self)
            if show is not None:
                measures = [name for name in names if not self._is_text(name)]
                names = [x for x in names if self._is_text(x)] + chosen_columns(
                    measures, show, "show"
                )
            return fitted([as_it_stands(self, names, math)], [])
        require(len(self) > 0, "The study has no rows to typeset.")
        if show is not None:
            measures = kind.chosen(self, show, "show")
        elif is_sweep(self):
            measures = [name for name in kind.main_measures(self) if name in kind.swept]
        else:
            measures = kind.main_measures(self)
        notes = [note.latex for note in kind.notes(self, measures)]
        return fitted(layouts(self, kind, measures, math), [*notes, truth_note(self)])


def from_rows(rows: Rows, settings: Mapping[str, Any]) -> Study:
    """A study just as it would be after saving and loading."""
    return Study(*from_csv(to_csv(rows, settings)))


def rows_of(study: Study) -> list[dict[str, Any]]:
    """The table row by row, in plain Python."""
    columns = (cells.tolist() for cells in study.table.values())
    return [dict(zip(study.table, row, strict=True)) for row in zip(*columns, strict=True)]


def kind_of(study: Study) -> AbstractKind | None:
    return KINDS.get(str(study.settings.get("study")))


def main_cells(study: Study, show: Show = None) -> list[list[str]]:
    """The header and the rows of the main columns, as plain text."""
    kind = kind_of(study)
    keys = [*labels_of(study), *kind.keys(study)] if kind else []
    names = [*keys, *_printed(study, kind, show)] if kind else _plain_columns(study)

    def column(name: str) -> list[str]:
        heading = study.settings.get("model_label", name) if name == "model" else name
        cells, errors = study[name].tolist(), errors_of(study, name)
        if study._is_text(name) or (name == "model" and kind):
            return [heading, *map(str, cells)]
        if errors is not None:
            texts = list(map(plus_minus, cells, errors))
        else:
            texts = [f"{x:,}" if isinstance(x, int) else f"{x:.4g}" for x in cells]
        return [heading, *("-" if text == "nan" else text for text in texts)]

    return list(map(list, zip(*map(column, names), strict=True)))


def notes_of(study: Study, show: Show = None) -> list[str]:
    """What a reader of `main_cells` must know."""
    kind = kind_of(study)
    return [note.text for note in kind.notes(study, _printed(study, kind, show))] if kind else []


def _require_whole(study: Study, kind: AbstractKind) -> None:
    """Refuse a loaded table that could not be drawn or typeset."""
    lacking = [name for name in kind.required if name not in study.table]
    require(not lacking, f"it lacks the columns {', '.join(lacking)}")
    no_number = "one of its rows has no number in its column"
    for name in ("steps", *kind.places):
        require(study[name] > 0, f"{no_number} {name}")
    for name in labels_of(study):
        require(study._is_text(name) or np.isfinite(study[name]), f"{no_number} {name}")
    require(isinstance(study.settings.get("model_label", ""), str), "its model_label is not text")
    count = study.settings.get("replications", 2)
    require(isinstance(count, int) and count > 1, "its replications is not a whole number above 1")


def _printed(study: Study, kind: AbstractKind, show: Show) -> list[str]:
    return kind.main_measures(study) if show is None else kind.chosen(study, show, "show")


def _plain_columns(study: Study) -> list[str]:
    errors = {f"{name}_error" for name in study.table}
    return [name for name in study.table if name not in errors]


def stem_of(path: str | os.PathLike[str]) -> str:
    """`path` without a suffix that `save` writes. Any other dot is part of the name."""
    return str(Path(path).with_suffix("") if Path(path).suffix in SUFFIXES else Path(path))


def write_all(files: Mapping[Path, bytes]) -> None:
    """Replace no file until all are written out in full."""
    with contextlib.ExitStack() as pending:
        for path, content in files.items():
            pending.enter_context(replacing(path)).write_bytes(content)

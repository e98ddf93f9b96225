"""What the columns of each kind of study are called in a paper, and what its reader must know."""

import abc
from collections.abc import Sequence
from typing import ClassVar, NamedTuple

from jregen._validation import require
from jregen.studies._measurements import Measurements, reprs_of
from jregen.studies._typeset import exact, latex_text
from jregen.theory._variants import Centring

INTERVAL = r"mean $\pm\,1.96\,\sqrt{V/\mathrm{time}}$"
LABELS = ("model", "quantity")
"""The columns that a sweep adds."""

Show = str | Sequence[str] | None

PLACES = {"steps": "{} steps", "epsilon": r"$\varepsilon$ = {}", "t": "$t$ = {}"}
"""How to say which runs a row is of."""

_CENTRES = {"true": "the true mean", "estimated": "each path's own mean"}


class Note(NamedTuple):
    """A line under a table."""

    text: str
    latex: str


class AbstractKind(abc.ABC):
    """The meaning of the table that `compare` or `small_splitting` gives."""

    required: ClassVar[tuple[str, ...]]  # columns
    places: ClassVar[tuple[str, ...]]  # the columns that tell the runs of one model apart
    axes: ClassVar[tuple[str, ...]]  # what a sweep may be drawn against, the likeliest first
    swept: ClassVar[tuple[str, ...]]  # the measures in the table of a sweep
    drawn: ClassVar[str]  # the measure in its figure
    subject: ClassVar[str]  # of a caption
    headings: ClassVar[dict[str, str]]  # in LaTeX that Matplotlib reads too
    limits: ClassVar[dict[str, str]] = {}  # the column that holds a measure's limit

    @abc.abstractmethod
    def keys(self, study: Measurements) -> list[str]:
        """The columns that say what a row is of, beside those of a sweep."""

    @abc.abstractmethod
    def main_measures(self, study: Measurements) -> list[str]:
        """Those that are printed."""

    @abc.abstractmethod
    def notes(self, study: Measurements, measures: Sequence[str]) -> list[Note]:
        """What a reader of these measures must know."""

    def heading(self, study: Measurements, name: str, math: bool) -> str:
        if name == "model" and study.settings.get("model_label", name) != name:
            return latex_text(study.settings["model_label"], math)
        return self.headings.get(name) or latex_text(name)

    def chosen(self, study: Measurements, show: str | Sequence[str], argument: str) -> list[str]:
        """The caller's measures, checked."""
        keys = (*LABELS, *self.keys(study), "p", "replications")
        return chosen_columns([x for x in study.table if x not in keys], show, argument)

    def caption(self, study: Measurements, math: bool, measure: str = "") -> str:
        """The first sentence, with any label that a sweep has been narrowed to."""
        narrowed = [
            _only_label(study, name, math)
            for name in labels_of(study)
            if len(study._distinct(name)) == 1
        ]
        parts = [f"{measure} of {self.subject}" if measure else self.subject]
        parts += [f"for {' and '.join(narrowed)}"] if narrowed else []
        if count := study.settings.get("replications"):
            parts.append(f"from {exact(count)} replications")
        sentence = ", ".join(parts)
        return f"{sentence[0].upper()}{sentence[1:]}."


class CompareKind(AbstractKind):
    swept = ("bias", "rmse", "coverage")
    required = ("method", "steps", *swept, *(f"{name}_error" for name in swept))
    places, axes, drawn = ("steps",), ("model", "steps"), "rmse"
    subject = r"estimators $V$ of $\sigma^2$ on the same paths"
    headings: ClassVar = {
        "model": "Model",
        "quantity": "Quantity",
        "method": "Method",
        "steps": "Steps",
        "bias": "Relative bias",
        "rmse": "Relative RMSE",
        "variance": r"Var $V/\sigma^4$",
        "coverage": "Coverage",
        "own_coverage": "Own coverage",
        "flagged": "Share flagged",
        "spectral": "Share spectral",
        "rate": "Regeneration rate",
        "true_mean": "True mean",
        "true_tavc": r"True $\sigma^2$",
    }

    def keys(self, study: Measurements) -> list[str]:
        return ["method", "steps"]

    def main_measures(self, study: Measurements) -> list[str]:
        own = ["own_coverage"] if study._has("own_coverage") else []
        return [*self.swept, *own, *first_ratio(study)]

    def notes(self, study: Measurements, measures: Sequence[str]) -> list[Note]:
        found = []
        if "coverage" in measures and "interval" in study.settings:
            text = f"coverage is of one 95% interval for all: {study.settings['interval']}."
            found.append(Note(text, rf"Coverage is of one 95\% interval for all: {INTERVAL}."))
        elif "coverage" in measures:
            text = "coverage is of each entrant's own 95% interval; these differ."
            found.append(Note(text, latex_text(text).capitalize()))
        if "own_coverage" in measures:
            text = "own_coverage is of a method's own interval(), which allows for skew."
            latex = "Own coverage is of a method's own interval, which allows for skew."
            found.append(Note(text, latex))
        return found

    def heading(self, study: Measurements, name: str, math: bool) -> str:
        if (label := baseline_of(name)) is not None:
            return f"Variance ratio to {latex_text(label, math)}"
        return super().heading(study, name, math)

    def chosen(self, study: Measurements, show: str | Sequence[str], argument: str) -> list[str]:
        """A bare "ratio" is that to the first method."""
        short = dict(zip(["ratio"], first_ratio(study), strict=False))
        names = [short.get(name, name) for name in as_names(show, argument)]
        return super().chosen(study, names, argument)


class SplittingKind(AbstractKind):
    required = (
        *("model", "p", "epsilon", "steps", "t"),
        *("variance", "variance_error", "limit", "ratio", "ratio_error", "limit_ratio"),
    )
    places, axes = ("t", "epsilon"), ("epsilon", "model", "t")
    swept, drawn = ("variance", "limit", "ratio", "limit_ratio"), "variance"
    subject = r"estimators $V$ of $\sigma^2$ as the weights are thinned by $\varepsilon$"
    limits: ClassVar = {"variance": "limit", "ratio": "limit_ratio"}
    headings: ClassVar = {
        **{x: CompareKind.headings[x] for x in (*LABELS, "method", "steps", "variance", "rate")},
        **{x: CompareKind.headings[x] for x in ("true_mean", "true_tavc")},
        "t": "$t$",
        "epsilon": r"$\varepsilon$",
        "p": "$p$",
        "mean": r"E $V/\sigma^2$",
        "limit": "Limit of variance",
        "ratio": "Variance ratio",
        "limit_ratio": "Limit of ratio",
        "own_mean": r"E $V/\sigma^2$ at own mean",
        "own_variance": r"Var $V/\sigma^4$ at own mean",
        "distance": "Distance",
        "noise_95": "Distance by chance",
        "p_value": "P-value",
    }

    def keys(self, study: Measurements) -> list[str]:
        p = ["p"] if study._has("p") else []
        return ["t", "epsilon", *p, "steps", *(["method"] if "method" in study.table else [])]

    def main_measures(self, study: Measurements) -> list[str]:
        # Rivals may differ in bias, which a variance does not show.
        mean = ["mean"] if "method" in study.table and "mean" in study.table else []
        every = ("variance", "limit", "ratio", "limit_ratio", "distance")
        return [*mean, *(x for x in every if x in ("variance", "ratio") or study._has(x))]

    def notes(self, study: Measurements, measures: Sequence[str]) -> list[Note]:
        found = []
        if "ratio" in measures:
            first = "of the first entrant" if "method" in study.table else "at the least $p$"
            over = f"over the variance {first}."
            found.append(Note(f"ratio is {over}".replace("$", ""), f"Ratios are {over}"))
        if "distance" in measures:
            bound = "is Kolmogorov and Smirnov's to the limit law, and its error is an upper bound."
            found.append(Note(f"distance {bound}", f"The distance {bound}"))
        centre = _CENTRES[centring_of(study)]
        return [*found, Note(f"V is centred at {centre}.", f"$V$ is centred at {centre}.")]


KINDS: dict[str, AbstractKind] = {"compare": CompareKind(), "small_splitting": SplittingKind()}


def labels_of(study: Measurements) -> list[str]:
    """The columns that a sweep has added. A single chain's name is not one of them."""
    has_models = "model_label" in study.settings or (
        "model" in study.table and len(study._distinct("model")) > 1
    )
    return [x for x in LABELS if x in study.table and (has_models or x != "model")]


def _only_label(study: Measurements, name: str, math: bool) -> str:
    """In LaTeX, such as "load 0.9" or "quantity wait"."""
    (cell,), word = study._distinct(name), study.settings.get(f"{name}_label", name)
    value = latex_text(cell, math) if study._is_text(name) else exact(cell)
    return f"{latex_text(word, math)} {value}"


def is_sweep(study: Measurements) -> bool:
    """Whether the rows are of several models or several quantities."""
    return any(len(study._distinct(name)) > 1 for name in labels_of(study))


def centring_of(study: Measurements) -> Centring:
    return "estimated" if study.settings.get("centring") == "estimated" else "true"


def first_ratio(study: Measurements) -> list[str]:
    """The column of ratios to a race's first method, or to the first whose column is left."""
    in_order = [f"ratio[{label}]" for label in study.settings.get("methods", ())]
    columns = (name for name in (*in_order, *study.table) if name in study.table)
    return [name for name in columns if baseline_of(name) is not None][:1]


def baseline_of(column: str) -> str | None:
    """The label in `ratio[label]`."""
    return column.removeprefix("ratio[")[:-1] if column.startswith("ratio[") else None


def fixed_note(study: Measurements, places: Sequence[str]) -> str:
    """In LaTeX, the values of those of these places that all the rows share."""
    fixed = [name for name in places if len(study._distinct(name)) == 1]
    values = [PLACES[name].format(exact(study[name][0].item())) for name in fixed]
    return f"Each run has {' and '.join(values)}." if fixed else ""


def truth_of(study: Measurements, name: str) -> float:
    """The largest `mean`, `tavc`, `mean_error` or `tavc_error` that the rows were judged by."""
    in_rows = study.table.get(f"true_{name}")
    return study.settings.get(name, 0) if in_rows is None else in_rows.max()


def truth_note(study: Measurements) -> str:
    """In LaTeX; empty if the mean and σ² are exact."""
    note = r"The standard errors include that of a reference run for the true mean and $\sigma^2$."
    return note if truth_of(study, "mean_error") or truth_of(study, "tavc_error") else ""


def as_names(show: str | Sequence[str], argument: str) -> list[str]:
    names = [show] if isinstance(show, str) or not hasattr(show, "__iter__") else list(show)
    require(
        len(names) > 0 and all(isinstance(name, str) for name in names),
        f'{argument} must name one or more columns, as in ["rmse", "coverage"], but is {show!r}.',
    )
    return names  # type: ignore[return-value]


def chosen_columns(columns: Sequence[str], show: str | Sequence[str], argument: str) -> list[str]:
    """Those that `show` names, each once. A standard error comes with its measure."""
    measures = [name for name in columns if not name.partition("[")[0].endswith("_error")]
    names = as_names(show, argument)
    for name in names:
        require(
            name in measures,
            f"{argument} names {name!r}, which is none of the measures: {reprs_of(measures)}.",
        )
    return list(dict.fromkeys(names))

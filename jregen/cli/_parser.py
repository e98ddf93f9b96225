"""The command's flags and help. Nothing here imports JAX or NumPy."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any

from jregen._method_names import METHODS
from jregen.cli import _arguments as kinds
from jregen.cli._arguments import Parser, whole
from jregen.cli._catalog import MODELS, Entry, entry

_ENTRANTS = f"{', '.join(METHODS)}, or file.py:name for a function of (values, weights)"
_P = "for rerandomized: from 0 (derandomized) to 1 (standard)"
_DELIMITERS = {"comma": ",", "semicolon": ";", "tab": "\t", "\\t": "\t", "space": " "}
_DELIMITERS["none"] = "\x1f"


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> None:
        from importlib.metadata import version

        print(f"jregen {version('jregen')}")
        parser.exit()


def make_parser() -> Parser:
    parser = Parser(prog="jregen", description="Error bars for Markov chains, by regeneration.")
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str) -> Any:
        return commands.add_parser(name, help=summary, description=f"{summary.capitalize()}.")

    _models(command("run", "simulate a built-in model, or your own"), _run)
    _analyze(command("analyze", "estimate from draws or states in files"))
    _chain(command("chain", "solve a transition or generator matrix exactly"))
    studies = command("study", "run an experiment on any model").add_subparsers(
        dest="study", required=True, metavar="STUDY"
    )
    for name, summary, flags in (
        ("small-splitting", "the estimators as the splitting constant vanishes", _small_splitting),
        ("compare", "a race between estimators on the same paths", _compare),
    ):
        _models(studies.add_parser(name, help=summary, description=summary), flags, can_sweep=True)
    return parser


def _models(parser: Parser, add_flags: Callable[[Parser], None], can_sweep: bool = False) -> None:
    text = (
        f"file.py:name for a chain of your own, or one of these; see '{parser.prog} MODEL --help'"
    )
    models = parser.add_subparsers(dest="model", required=True, metavar="MODEL", help=text)

    def add(name: str) -> None:
        if name not in models.choices:
            summary = entry(name).summary
            own = models.add_parser(name, help=summary, description=summary)
            _model(own, entry(name), can_sweep)
            add_flags(own)

    for name in MODELS:
        add(name)
    parser.add_own_model = add


def _group(parser: Parser, title: str) -> Any:
    add_argument = parser.add_argument_group(title).add_argument

    def add(flag: str, metavar: str | None, text: str, kind: Any = None, **settings: Any) -> None:
        if metavar is None:
            add_argument(flag, action="store_true", help=text)
            return
        if (default := settings.get("default")) not in (None, [], ()):
            shown = ",".join(map(str, default)) if isinstance(default, tuple) else default
            text += f" (default: {shown})"
        add_argument(flag, metavar=metavar, help=text, type=kind, **settings)

    return add


def _model(parser: Parser, entry: Entry, can_sweep: bool) -> None:
    add = _group(parser, "model" + "; give one parameter several values to sweep it" * can_sweep)

    def parameter(name: str, metavar: str, text: str, kind: Any, default: Any = None) -> None:
        settings = {"kind": kind, "default": default}
        if can_sweep:  # In a list with a number for each state, commas do not part the models.
            words = (lambda text: [kind(text)]) if kind is kinds.numbers else kinds.several(kind)
            settings |= {"kind": words, "nargs": "+", "action": kinds.Joined}
        add("--" + name.replace("_", "-"), metavar, text, **settings)

    for name, (default, kind, text) in entry.parameters.items():
        if isinstance(kind, tuple):
            parameter(name, "NAME", f"{text}: {', '.join(kind)}", kinds.one_of(kind), default)
        elif kind is bool:
            add("--" + name.replace("_", "-"), None, text)
        else:
            parameter(name, "N" if isinstance(default, int) else "X", text, kind, default)
    names = list(entry.observables)
    add(
        "--observe", "NAME", f"what to average: {', '.join(names)}", choices=names, default=names[0]
    )
    parameter("thin", "EPSILON", "multiply every weight by this", kinds.chance)


def _run(parser: Parser) -> None:
    add = _group(parser, "length")
    add(
        "--chains",
        "N",
        "independent chains (default: 1000, or 8 with a target)",
        whole(1, 2**31 - 1),
    )
    add("--steps", "N", "draws in each chain (default: 2000)", whole(1))
    add("--burn-in", "N", "steps to discard first", whole(0), default=0)
    add("--whole-cycles", None, "start and end each chain at a regeneration: no start-up bias")
    add("--cycles", "N", "run this many whole cycles in each chain, in place of --steps", whole(1))
    add("--half-width", "H", "run until each interval reaches at most H each way", kinds.positive)
    add("--relative", "R", "the same, as a share of the mean", kinds.positive)
    add("--max-steps", "N", "cap on a chain's steps, with a target or whole cycles", whole(1))

    _method(parser)("--compare", None, "also show the gain over the standard estimator")

    _long_runs(parser, "FILE", "save the run here, and resume or extend it", Path)
    _output(parser)("--save", "FILE", "write the paths, for 'jregen analyze'", kinds.output())


def _long_runs(parser: Parser, *checkpoint: Any) -> None:
    add = _group(parser, "long and distributed runs")
    add("--checkpoint", *checkpoint)
    add("--checkpoint-seconds", "S", "time between saves", kinds.positive, default=60)
    add("--trust-checkpoint", None, "resume although the model's traced computation has changed")
    add("--coordinator", "HOST:PORT", "the address of process 0")
    add("--processes", "N", "how many processes share the run", whole(1))
    add("--process-id", "I", "which of them this is, from 0", whole(0))


def _list(kind: Callable[[str], Any], *default: Any) -> dict[str, Any]:
    return {"kind": kinds.several(kind), "nargs": "+", "action": kinds.Joined, "default": default}


def _small_splitting(parser: Parser) -> None:
    add = _group(parser, "grid")
    add("--epsilon", "E", "thinnings of the weights", **_list(kinds.positive, 0.3, 0.1, 0.03, 0.01))
    add("--t", "T", "expected regenerations in each chain", **_list(kinds.positive, 6))
    add("--p", "P", "from 0 (derandomized) to 1 (standard)", **_list(kinds.chance, 0, 0.5, 1))
    text = "regenerations per step before thinning, or a rate for each model (default: measured)"
    add("--rate", "R", text, **_list(kinds.positive))
    add = _group(parser, "rivals")
    add("--methods", "NAME", f"{_ENTRANTS}; they replace --p unless it is given", **_list(_entrant))
    _method_settings(add, "for batch-means, which needs it")
    _study(parser, ("mean", "variance", "limit", "ratio", "limit_ratio", "distance"))


def _compare(parser: Parser) -> None:
    add = _group(parser, "race")
    add("--methods", "NAME", _ENTRANTS, **_list(_entrant, "derandomized", "standard", "spectral"))
    add("--steps", "N", "the lengths of the paths", **_list(whole(2), 1000, 10_000))
    add("--p", "P", _P, kinds.chance)
    _method_settings(add, "for batch-means (default: the square root of the least length)")
    _study(parser, ("bias", "rmse", "variance", "ratio", "coverage", "own_coverage", "flagged"))


def _entrant(text: str) -> str:
    if kinds.is_reference(text):
        return text
    if _method_name(text) not in METHODS:
        names = ", ".join(METHODS)
        raise argparse.ArgumentTypeError(f"{text!r} is not file.py:name or one of {names}")
    return _method_name(text)


def _study(parser: Parser, measures: tuple[str, ...]) -> None:
    add = _group(parser, "study")
    add("--replications", "N", "independent chains", whole(2, 2**31 - 1), default=1000)
    add("--burn-in", "N", "steps to discard first", whole(0), default=256)
    text = "the true mean, or one for each model (default: the model's, or a reference run's)"
    add("--mean", "X", text, **_list(kinds.number))
    add("--tavc", "X", "the true time-average variance constant, likewise", **_list(kinds.positive))
    add("--seed", "N", "the source of all randomness", whole(0), default=0)
    _long_runs(parser, "FOLDER", "save the runs here, and resume them", Path)
    add = _output(parser, level=False)
    text = f"the measures in the table: {', '.join(measures)}"
    add("--show", "NAME", text, **_list(kinds.one_of(measures)))
    add("--out", "STEM", "write STEM.pdf, .png, .csv and .tex", kinds.stem)
    add("--columns", "N", "the figure's width in columns of a journal", whole(1, 2), default=2)


def _analyze(parser: Parser) -> None:
    parser.add_argument(
        "files", nargs="*", metavar="FILE", help="text, .npy, .npz, Parquet or netCDF; - is stdin"
    )
    add = _group(parser, "columns, by name or by number from 1; 'none' for no such column")
    text = "what to average (default: all other numbers but row counters)"
    add("--values", "A,B", text, action="append", default=[])
    add("--weights", "COLUMN", "chances of regeneration, or 0/1 marks (default: 'weight')")
    add("--atoms", "COLUMN", "the regeneration sequence of each weight (default: 'atom')")
    add("--durations", "COLUMN", "the time spent at each draw, or its importance weight")
    add("--times", "COLUMN", "in a log of events, the time or date from which each row holds")
    add("--counts", "COLUMN", "how many times each row repeats")
    add("--states", "COLUMN", "the labels of a Markov chain's states: estimate their shares")
    add("--chains", "COLUMN", "tells apart several chains in one file (default: 'chain', 'walker')")
    add("--counter", "COLUMN", "counts the rows: a chain starts wherever it restarts")
    add("--by", "COLUMN", "tells apart several series, such as resources: estimate each")
    add = _group(parser, "parts of a file")
    add("--table", "N", "which of several tables, from 1", whole(1))
    add("--time-axis", "AXIS", "the axis of time in an array of chains, from 0", whole(0))
    add("--index", "FILE", "the index of CODA output (default: the one beside it)")
    add = _method(parser)
    add("--lag", "M", "the steps that the minorization spans (default: 1)", whole(1))
    add("--skip", "N", "draws to discard from the start of each chain", whole(0), default=0)
    add = _group(parser, "convergence")
    add("--max-rhat", "R", "the highest reliable R-hat; inf for no limit", kinds.rhat, default=1.01)
    add("--stationary", None, "the chains are known to be warmed up: do not warn of start-up bias")
    _form(parser)("--na-is-state", None, "take NA, NaN and the like for labels")
    _output(parser)


def _chain(parser: Parser) -> None:
    parser.add_argument(
        "file",
        metavar="FILE",
        help="a table, a list of moves, .mtx, .tra, .npy or .npz; - is stdin",
    )
    add = _group(parser, "questions")
    text = "a state, for its share; numbers, as in 0,1,4; or pairs, as in A=1,B=4"
    add("--reward", "F", f"{text} (default: the state's number)")
    add("--to", "A,B", "states to give hitting times for", action="append", default=[])
    add("--half-width", "H", "give the run length for this precision", kinds.positive)
    add("--relative", "R", "the same, as a share of the mean (default: 0.01)", kinds.positive)
    add("--p", "P", "the rerandomized estimator's p", kinds.chance, default=0.5)
    add("--lag", "M", "the steps that the minorizations span", whole(1, 1000), default=1)
    add = _form(parser)
    add("--transpose", None, "columns, not rows, hold the moves out of a state")
    add("--normalize", None, "rescale rows whatever their sums, as for counts")
    add("--rates", None, "the entries are rates in continuous time; the diagonal is computed")
    _output(parser)


def _method(parser: Parser) -> Any:
    add = _group(parser, "method")
    default = "auto without weights, multi-atom for several atoms, else derandomized"
    text = f"{', '.join(METHODS)} (default: {default})"
    add("--method", "NAME", text, _method_name, choices=tuple(METHODS))
    add("--p", "P", _P, kinds.chance)
    _method_settings(add, "for batch-means (default: the square root of the length)")
    add("--seed", "N", "the source of all randomness (default: 0)", whole(0))
    return add


def _method_name(text: str) -> str:
    return text.lower().replace("_", "-")


def _method_settings(add: Any, batch_size: str) -> None:
    add("--atom", "A", "the atom for methods that use only one (default: a busy one)")
    add("--second-atom", "A", "for permuted: the atom whose cycles are permuted")
    add("--batch-size", "N", batch_size, whole(1, 2**30))


def _form(parser: Parser) -> Any:
    add = _group(parser, "form of a text file, where detection is not enough")
    add(
        "--delimiter",
        "MARK",
        "comma, semicolon, tab, space, none or a mark",
        kinds.named(_DELIMITERS),
    )
    marks = kinds.named({"point": ".", "comma": ","})
    add("--decimal", "MARK", "point or comma", marks, choices=(".", ","))
    add("--encoding", "NAME", "such as cp1252 or shift_jis")
    add("--header", "LINE", "the line of names (no number: 1)", whole(1), nargs="?", const=1)
    add("--no-header", None, "there is no line of names")
    marks = kinds.named({"none": "", "//": "//"})
    add("--comment", "MARK", "what starts a comment line, or none", marks)
    return add


def _output(parser: Parser, *, level: bool = True) -> Any:
    add = _group(parser, "output")
    if level:
        add("--level", "L", "the confidence level (default: 0.95)", kinds.level)
    add("--json", None, "print JSON in place of tables")
    add("--csv", "FILE", "also write the main table", kinds.output())
    add("--plot", "FILE", "also draw it: .png, .pdf or .svg", kinds.output(".png", ".pdf", ".svg"))
    return add

"""The command's flags and help. Nothing here imports JAX or NumPy."""

import argparse
from typing import Any

from jregen.cli import arguments as kinds
from jregen.cli.arguments import Parser, whole
from jregen.cli.catalog import MODELS, Entry

METHODS = ("derandomized", "standard", "rerandomized", "multi-atom", "permuted", "batch-means")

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

    models = command("run", "simulate a built-in model").add_subparsers(
        dest="model", required=True, metavar="MODEL", help="see 'jregen run MODEL --help'"
    )
    for name, entry in MODELS.items():
        _run(models.add_parser(name, help=entry.summary, description=entry.summary), entry)
    _analyze(command("analyze", "estimate from draws or states in files"))
    _chain(command("chain", "solve a transition or generator matrix exactly"))
    return parser


def _group(parser: Parser, title: str) -> Any:
    add_argument = parser.add_argument_group(title).add_argument

    def add(flag: str, metavar: str | None, text: str, kind: Any = None, **settings: Any) -> None:
        if metavar is None:
            add_argument(flag, action="store_true", help=text)
            return
        if (default := settings.get("default")) not in (None, []):
            shown = ",".join(map(str, default)) if isinstance(default, tuple) else default
            text += f" (default: {shown})"
        add_argument(flag, metavar=metavar, help=text, type=kind, **settings)

    return add


def _run(parser: Parser, entry: Entry) -> None:
    add = _group(parser, "model")
    for name, (default, kind, text) in entry.parameters.items():
        flag = "--" + name.replace("_", "-")
        if isinstance(kind, tuple):
            add(flag, "NAME", f"{text}: {', '.join(kind)}", choices=kind, default=default)
        elif kind is bool:
            add(flag, None, text)
        else:
            add(flag, "N" if isinstance(default, int) else "X", text, kind, default=default)
    names = list(entry.observables)
    add(
        "--observe", "NAME", f"what to average: {', '.join(names)}", choices=names, default=names[0]
    )
    add("--thin", "EPSILON", "multiply every weight by this", kinds.chance)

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

    add = _group(parser, "long and distributed runs")
    add("--checkpoint", "FILE", "save the run here, and resume or extend it", kinds.output())
    add("--checkpoint-seconds", "S", "time between saves", kinds.positive, default=60)
    add("--coordinator", "HOST:PORT", "the address of process 0")
    add("--processes", "N", "how many processes share the run", whole(1))
    add("--process-id", "I", "which of them this is, from 0", whole(0))
    _output(parser)("--save", "FILE", "write the paths, for 'jregen analyze'", kinds.output())


def _analyze(parser: Parser) -> None:
    parser.add_argument(
        "files", nargs="*", metavar="FILE", help="text, .npy or .npz, one chain each; - is stdin"
    )
    add = _group(parser, "columns, by name or by number from 1")
    text = "what to average (default: all other numbers but row counters)"
    add("--values", "A,B", text, action="append", default=[])
    add("--weights", "COLUMN", "chances of regeneration, or 0/1 marks (default: 'weight')")
    add("--atoms", "COLUMN", "the regeneration sequence of each weight (default: 'atom')")
    add("--durations", "COLUMN", "the time spent at each draw")
    add("--states", "COLUMN", "the labels of a Markov chain's states: estimate their shares")
    add("--chains", "COLUMN", "tells apart several chains in one file (default: 'chain')")
    add = _method(parser)
    add("--lag", "M", "the steps that the minorization spans (default: 1)", whole(1))
    add("--skip", "N", "draws to discard from the start of each chain", whole(0), default=0)
    _form(parser)("--na-is-state", None, "take NA, NaN and the like for labels")
    _output(parser)


def _chain(parser: Parser) -> None:
    parser.add_argument("file", metavar="FILE", help="text, .npy or .npz; - is stdin")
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
    _output(parser)


def _method(parser: Parser) -> Any:
    add = _group(parser, "method")
    text = f"{', '.join(METHODS)} (default: multi-atom for several atoms, else derandomized)"
    add("--method", "NAME", text, lambda name: name.lower().replace("_", "-"), choices=METHODS)
    add("--p", "P", "for rerandomized: from 0 (derandomized) to 1 (standard)", kinds.chance)
    add("--atom", "A", "for the methods that use one atom: which (default: a busy one)")
    add("--second-atom", "A", "for permuted: the atom whose cycles are permuted")
    text = "for batch-means (default: the square root of the length)"
    add("--batch-size", "N", text, whole(1, 2**30))
    add("--seed", "N", "the source of all randomness (default: 0)", whole(0))
    return add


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
    add("--header", "LINE", "the line with the names (alone: 1)", whole(1), nargs="?", const=1)
    add("--no-header", None, "there is no line of names")
    marks = kinds.named({"none": "", "//": "//"})
    add("--comment", "MARK", "what starts a comment line, or none", marks)
    return add


def _output(parser: Parser) -> Any:
    add = _group(parser, "output")
    add("--level", "L", "the confidence level (default: 0.95)", kinds.level)
    add("--json", None, "print JSON in place of tables")
    add("--csv", "FILE", "also write the main table", kinds.output())
    add("--plot", "FILE", "also draw it: .png, .pdf or .svg", kinds.output(".png", ".pdf", ".svg"))
    return add

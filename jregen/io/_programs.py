"""The text that samplers and simulators write. Each format describes itself to the table reader."""

import itertools
import math
import re
from pathlib import Path

from jregen.io._delimited import table_from_text
from jregen.io._source import EVERY_LINE, Dialect, Line, Source, listed, opened, quoted
from jregen.io._table import Program, Table, choose_table

# A line that is neither blank nor a comment.
CONTENT = r'[ \t"]*[^\s"#@]'

_HEAD_LINES = 5000
_COUNTED = (("counter", 0),)


def read_table(source: Source, table: int | None) -> Table:
    """The table in a text file, read as the program that wrote it means it."""
    # A row of numbers marks no format, and may be long.
    head = "\n".join(x.text for x in source.find(r"(?![ \t]*-?[0-9])", range(1, _HEAD_LINES)))
    _refuse_omnet(source, head)
    found = (x(source, head) for x in (_stan, _plumed, _gromacs, _lammps, _trace, _getdist))
    programs = next(filter(None, found), [Program()])
    shown = [_described(source, x) if len(programs) > 1 else "all of it" for x in programs[:12]]
    chosen = choose_table(source, shown + [""] * len(programs[12:]), table)
    return table_from_text(source, programs[chosen])


def _described(source: Source, program: Program) -> str:
    rows = sum(1 for _ in source.find(r"[ \t]*[-+.0-9]", program.span))
    names = program.names or next(source.find(CONTENT, program.span), Line(0, "")).text.split()
    return f"{rows:,} rows of {quoted(' '.join(names))} from line {program.span.start}"


def _refuse_omnet(source: Source, head: str) -> None:
    """Its rows look like one table, but belong to several vectors."""
    if re.search(r'(?mi)^"?version\W+[0-9]\W*\n(?:\W*\n)*"?run\W|^vector [0-9]+ \S+ \S', head):
        raise source.error(
            "this is a result file of OMNeT++, which mixes the rows of several quantities. Export "
            "one of them as a table: opp_scavetool export -F CSV-S -f 'name =~ NAME' -o table.csv "
            "FILE. If its value holds until the next row, analyze that with --times 1."
        )


def _stan(source: Source, head: str) -> list[Program]:
    """CmdStan's settings are in comments, one of which ends the warm-up if it adapted."""
    marks = r"^\W*(?:stan_version_major|num_warmup|save_warmup) *=|^# Adaptation terminated"
    if not re.search(marks, head, re.I | re.M):
        return []
    settings = dict(reversed(re.findall(r'(?m)^"?# *(\w+) *= *(\w+)', head.lower())))
    counts = {name: int(x) for name, x in settings.items() if re.fullmatch("[0-9]{1,18}", x)}
    if (method := settings.get("method")) in ("optimize", "diagnose", "log_prob"):
        raise source.error(f"this is the output of Stan's {method}, which holds no draws.")
    if method in ("variational", "pathfinder", "laplace"):
        source.note(
            f"these are draws of an approximation, from Stan's {method}. The error bar says "
            "nothing of how far that is from the posterior."
        )
    if (thin := counts.get("thin") or 1) > 1:
        source.note(f"the run was thinned by {thin}, so σ² is per saved draw.")
    if adapted := next(source.find('"?# *Adaptation terminated'), None):
        return [Program("Stan", warmup_end=adapted.number)]
    if settings.get("save_warmup") in ("1", "true") and settings.get("algorithm") != "fixed_param":
        if (warmup := counts.get("num_warmup", counts.get("warmup"))) is None:
            raise source.error("the warm-up was saved, but its length is not given (num_warmup).")
        return [Program("Stan", warmup=-(-warmup // thin))]
    # The first row of a variational fit is the mean of the approximation.
    return [Program("Stan", warmup=int(method == "variational"))]


def _plumed(source: Source, head: str) -> list[Program]:
    """A restart repeats the header. Only one with other fields opens another table."""
    mark = r"[ \t]*#! *FIELDS"
    if not re.search(f"(?m)^{mark}", head):
        return []
    headers = ((x, text.split("FIELDS", 1)[1].split()) for x, text in source.find(mark))
    starts = [next(same) for _, same in itertools.groupby(headers, lambda header: header[1])]
    bounds = dict(re.findall(r"(?m)^#! SET +((?:min|max)_\S+) +(\S+)", head))
    periodic = tuple(
        (key[4:], _bound(low), _bound(bounds.get(f"max_{key[4:]}", "")))
        for key, low in bounds.items()
        if key.startswith("min_")
    )
    if biases := sorted({x for _, names in starts for x in names if x.endswith("bias")}):
        source.note(f"the run has a bias ({listed(biases)}), and the means are not reweighted.")
    edges = itertools.pairwise([1, *(line for line, _ in starts[1:]), EVERY_LINE.stop])
    return [
        Program("PLUMED", "", range(*edge), names, _COUNTED * (names[:1] == ["time"]), periodic)
        for (_, names), edge in zip(starts, edges, strict=True)
    ]


def _bound(text: str) -> float:
    """A number, a multiple of π such as -pi, 2*pi or pi/2, or else NaN."""
    if not (found := re.fullmatch(r"(?i)([-+]?)(\d+\.?\d*)?(\*?pi)?(?:/([1-9]\d?))?", text)):
        return math.nan
    sign, factor, pi, divisor = found.groups()
    return float(f"{sign}{factor or 1}") * (math.pi if pi else 1) / int(divisor or 1)


def _gromacs(source: Source, head: str) -> list[Program]:
    """Grace's commands name the columns, and a line with an ampersand ends a data set."""
    if not re.search(r"(?mi)^[ \t]*@\s*(?:title|[xy]axis|TYPE|s[0-9]+)\b", head):
        return []
    labels = dict(re.findall(r'(?m)^[ \t]*@ *([xy]axis|s\d+)\s+(?:label|legend)\s+"(.*)"', head))
    labels |= {f"s{i}": x for i, x in re.findall(r'(?m)^@ *legend string (\d+)\s+"(.*)"', head)}
    axis = labels.get("xaxis", "time")
    if not re.search(r"(?i)time|step|frame|\b[fpnum]?s\b|^t\b", axis):
        source.note(f"the x axis is {quoted(axis)}, so the rows may not be a series in time.")
    programs: list[Program] = []
    ends = [line.number for line in source.find(r"[ \t]*&")]
    for start, end in itertools.pairwise([0, *ends, EVERY_LINE.stop]):
        if row := next(source.find(CONTENT, span := range(start + 1, end)), None):
            count = len(row.text.split()) - 1
            alone = labels.get("yaxis", "") if count == 1 else ""
            names = [labels.get(f"s{len(programs) + i}", alone) for i in range(count)]
            programs.append(Program("GROMACS", "@", span, [axis, *names], _COUNTED))
    return programs or [Program("GROMACS", "@")]


def _lammps(source: Source, head: str) -> list[Program]:
    """A table opens with "Step", or else after the line on memory, and runs to the next mark."""
    memory, step = "Per MPI rank memory|Memory usage per processor", r"[ \t]*Step[ \t]"
    marked = re.search(rf"(?m)^(?:LAMMPS \(|Loop time of |{memory})", head)
    if not (marked or (re.search(rf"\n{step}", head) and any(source.find("Loop time of ")))):
        return []
    marks = [*source.find(f"{step}|{memory}|Loop time of |ERROR"), Line(EVERY_LINE.stop, "")]
    spans = []
    for mark, end in itertools.pairwise(marks):
        if re.match(step, mark.text):
            spans.append(range(mark.number, end.number))
        elif re.match(memory, mark.text) and not re.match(step, end.text):
            spans.append(range(mark.number + 1, end.number))
    if not spans or re.search(r"(?m)^-+ Step +[0-9]+ -+|^keywords: *\[", head):
        raise source.error("this LAMMPS log has no table. Use thermo_style one or custom.")
    source.note("a LAMMPS log: left out the text around the thermodynamic output.")
    remarks = "WARNING|(?:SHAKE|RATTLE) stats|Bond:|Angle:"
    return [Program("LAMMPS", remarks, x, free_counters=True) for x in spans]


def _trace(source: Source, head: str) -> list[Program]:
    """The logs of MrBayes, BEAST and RevBayes, whose first column counts generations."""
    # BEAST 2 may open with its whole model, in comments of any length.
    top = "\n".join(line.text for line in itertools.islice(source.find(CONTENT), 4)).lower()
    if re.match(r'\s*"?\[id: ', top):
        if re.search(r'(?m)^\s*"?gen\b', top):
            return [Program("MrBayes", r"\[", roles=_COUNTED)]
        return [Program("MrBayes", r"\[", free_counters=True)]  # Its columns have been moved.
    named = r'"?(?:state|sample|gen|iteration)"?[\t,; ].*\b(?:posterior|likelihood|joint|lnl)\b'
    counted = r"state\t.+\n0\t.*\n[1-9](0+)\t.*\n[1-9][0-9]?\1\t"
    is_long_table = re.match(r".*\b(?:chain|walker|weights?)\b", top)
    if re.match(f"{named}|{counted}", top) and not is_long_table:
        return [
            Program("RevBayes" if top.lstrip('"').startswith("iter") else "BEAST", roles=_COUNTED)
        ]
    return []


def _getdist(source: Source, head: str) -> list[Program]:
    """Cobaya names its columns in a comment, and GetDist in a file beside the chains."""
    beside = re.sub(r"(?:[._][0-9]+)?\.txt(?:\.gz)?$", "", source.name) + ".paramnames"
    if found := re.match(r"\s*#\s*(weight\s+minuslogpost\b.*)", head):
        names = found[1].split()
    elif Path(beside).is_file():
        with opened(beside, Dialect()) as listing:
            own = [line.text.split()[0].rstrip("*") for line in listing.find(CONTENT)]
        names = ["weight", "minuslogpost", *own]
        source.note(f"took the names from {beside}.")
    else:
        return []
    return [Program("GetDist", names=names, roles=(("counts", 0),))]

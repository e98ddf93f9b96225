"""The speed benchmark's times and their ratios, in Markdown."""

from _replications import markdown

from jregen.studies import Study as Table

JREGEN, BARE, FLOOR = "jregen", "bare chain", "floor"
NUMBA, NUMBA_ALL = "Numba, one thread", "Numba, all cores"
PLAIN, ARVIZ = "plain JAX, V alone", "ArviZ"
FROM_NUMPY, UNDER_JIT, SPECTRAL = "jregen, from NumPy", "jregen, under jit", "jregen, Spectral"

_MODELS = ("two-state", "queue", "pump")
_STORED = ("one path", "many paths", "medium path", "short path")
_LONG, _MEDIUM, _SHORT = ((f"{x} path", ARVIZ) for x in ("one", "medium", "short"))
PER_DRAW = {
    **{f"{x}: speed over Numba on all cores": ((x, NUMBA_ALL), (x, JREGEN)) for x in _MODELS},
    **{f"{x}: time over the bare chain": ((x, JREGEN), (x, BARE)) for x in _MODELS},
    "one path: speed over ArviZ": (_LONG, ("one path", JREGEN)),
    "one path from NumPy: speed over ArviZ": (_LONG, ("one path", FROM_NUMPY)),
    "one path by `Spectral`: speed over ArviZ": (_LONG, ("one path", SPECTRAL)),
    "many paths: speed over ArviZ on one path": (_LONG, ("many paths", JREGEN)),
    "medium path: speed over ArviZ": (_MEDIUM, ("medium path", FROM_NUMPY)),
    "medium path by `Spectral`: speed over ArviZ": (_MEDIUM, ("medium path", SPECTRAL)),
    "medium path under `jit`: speed over ArviZ": (_MEDIUM, ("medium path", UNDER_JIT)),
    "short path: speed over ArviZ": (_SHORT, ("short path", FROM_NUMPY)),
    "short path under `jit`: speed over ArviZ": (_SHORT, ("short path", UNDER_JIT)),
    **{f"{x}: time over plain JAX": ((x, JREGEN), (x, PLAIN)) for x in _STORED},
    **{
        f"time per number at 10 × the {x}": ((work, f"10 × {x}"), (work, JREGEN))
        for work, x in (("scaling", "steps"), ("scaling", "chains"), ("columns", "columns"))
    },
}
"""The work and the contender above the line, and those below it."""

IN_SECONDS = [
    ("mcse on one core", "estimate on one core"),
    ("mcse on one core", "Spectral on one core"),
    *(
        (f"arviz.summary of {shape} on one core", f"summary of {shape} on one core")
        for shape in ("4 × 1000 × 40", "512 × 200 × 10")
    ),
    ("estimate of 83,886,080 draws, again", "estimate of 8,388,608 draws, again"),
    ("2,500,000 short chains, again", "250,000 short chains, again"),
    ("first estimate", "first mcse"),
    ("first summary", "first arviz.summary"),
    ("first simulate", "first bare chain"),
    ("fewer chains", "first simulate"),
    ("eight schools", "eight schools in NumPyro"),
    ("jregen run pump, again", "import jax"),
    ("jregen analyze 1000000-rows.csv", "pandas and ArviZ on 1000000-rows.csv"),
]


def tabulate(table: Table) -> str:
    return "\n".join([_ratios(table), _times(table), _processes(table)])


def _ratios(table: Table) -> str:
    names = list(zip(table["work"], table["contender"], strict=True))
    each = dict(zip(names, table["nanoseconds"], strict=True))
    whole = dict(zip(table["contender"], table["seconds"], strict=True))
    ratios = {text: each[a] / each[b] for text, (a, b) in PER_DRAW.items() if {a, b} <= set(each)}
    ratios |= {f"{a} / {b}": whole[a] / whole[b] for a, b in IN_SECONDS if {a, b} <= set(whole)}
    return markdown(["Ratio", "Measured"], [[text, f"{x:.2f}"] for text, x in ratios.items()])


def _times(table: Table) -> str:
    others = ("command", "first call", "scaling", "columns")
    works = [work for work, _ in table.groups("work") if work not in others]
    rows = []
    for name, own in table.groups("contender"):
        cells = dict.fromkeys(works, "")
        for work, speed, compiling in zip(
            own["work"], own["nanoseconds"], own["compile_seconds"], strict=True
        ):
            if work in cells:
                cells[work] = f"{speed:,.{int(speed < 100)}f} ({compiling:.1f} s)"
        if any(cells.values()):
            rows.append([name, *cells.values()])
    return markdown(["ns per draw (compiling)", *works], rows)


def _processes(table: Table) -> str:
    columns = (table[name] for name in ("work", "contender", "seconds", "megabytes"))
    rows = [
        [f"`{name}`" if work == "command" else name, f"{seconds:.2f}", f"{peak:.0f}"]
        for work, name, seconds, peak in zip(*columns, strict=True)
        if work in ("command", "first call")
    ]
    return markdown(["In a new process", "Seconds", "Peak MB"], rows)

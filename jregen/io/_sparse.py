"""Matrices given by their entries: Matrix Market, SciPy's .npz, and lists of moves."""

import io
import re

import numpy as np

from jregen.io._arrays import Arrays, refusing_damage
from jregen.io._cells import is_entry, is_fractional, natural_order, spelled
from jregen.io._grid import Grid, all_rows, check_size, grid_from_array, parse_entries
from jregen.io._limits import MOST_STATES
from jregen.io._source import EVERY_LINE, Source, listed, quoted
from jregen.io._text import Row, Text, read_text

# The names of the three columns in a list of moves.
_MOVE = (
    r"from|source|src|origin|start|i|row|current|from[ _]?state|state[ _]?from",
    r"to|target|dst|dest|destination|end|j|col|column|next|(?:to|next)[ _]?state|state[ _]?to",
    r"p|prob|probability|chance|rate|intensity|count|weight|value",
)
_MARKET_ENTRY = re.compile(r"(?a)(?:\d+\s+){0,2}[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?")


def grid_from_market(source: Source) -> Grid:
    from scipy.io import mminfo, mmread

    lines = [line.text.strip() for line in source.find(r"[ \t]*\S")]
    # Whole numbers are read as reals, which they may well be after an edit.
    data = "\n".join([re.sub("(?i)integer", "real", lines[0]), *lines[1:], ""]).encode()
    with refusing_damage(source):
        rows, columns, entries, *_ = mminfo(io.BytesIO(data))
        _check_shape((rows, columns), source)
        if entries > 2 * MOST_STATES**2:
            raise ValueError(f"{entries:,} entries")
        # SciPy would read 0,5 as 0, and 1/3 as 1.
        for line in (x for x in lines if not x.startswith("%")):
            if len(line) > 1000 or not _MARKET_ENTRY.fullmatch(line):
                raise source.error(f"{quoted(line)} is not an entry of a real matrix.")
        matrix = mmread(io.BytesIO(data))
    source.note("Matrix Market numbers the states from 1.")
    dense = matrix if isinstance(matrix, np.ndarray) else matrix.toarray()
    return grid_from_array(dense, source, [str(state + 1) for state in range(rows)])


def grid_from_sparse(arrays: Arrays, source: Source) -> Grid:
    from scipy.sparse import load_npz

    with refusing_damage(source):
        _check_shape(tuple(arrays["shape"].tolist()), source)
        matrix = load_npz(source.path)
        if hasattr(matrix, "check_format"):
            matrix.check_format(full_check=True)
        return grid_from_array(matrix.toarray(), source, None)


def _check_shape(shape: tuple[int, ...], source: Source) -> None:
    if len(shape) != 2 or not shape[0] == shape[1] > 0:
        raise source.error(f"the matrix must be square, but has shape {shape}.")
    check_size(shape[0], source)


def grid_from_checker(source: Source) -> Grid | None:
    """The explicit transitions of PRISM or Storm, if that is what the file holds."""
    opening = source.find(r"[ \t]*[^\s#%/]")
    (line, first), (_, second) = (next(opening, (0, "")) for _ in range(2))
    kind = first.strip('",; \t').lower()
    sizes = re.fullmatch(r"([0-9]{1,18})\s+([0-9]{1,18})", kind)
    moves = re.match(r"\s*[0-9]+\s+[0-9]+\s+\S", second)
    is_decision = re.fullmatch(r"[0-9]+ [0-9]+ [0-9]+", kind) and len(second.split()) > 3
    if kind in ("mdp", "ma", "pomdp") or (is_decision and source.name.endswith(".tra")):
        raise source.error(
            "this model has choices, so it is a decision process and not a Markov chain. Fix a "
            "policy first."
        )
    if sizes and moves and not source.name.endswith(".tra"):
        # Two names above two rows with names of their own have the same outline.
        moves = moves if sum(1 for _ in opening) + 1 == int(sizes[2]) > 2 else None
    if kind not in ("dtmc", "ctmc") and not (sizes and moves):
        return None
    check_size(int(sizes[1]) if sizes else 0, source)
    text = read_text(source, "", range(line + 1, EVERY_LINE.stop), " " if sizes else None)
    # PRISM may add the name of an action.
    rows = [
        Row(row.line, row.cells[:3]) if len(row.cells) == 4 and not is_entry(row.cells[3]) else row
        for row in all_rows(text)
    ]
    if sizes and len(rows) != int(sizes[2]):
        raise source.error(f"line {line} promises {sizes[2]} moves, but there are {len(rows):,}.")
    is_continuous = kind == "ctmc" or any(source.find(r"#.*\(CTMC\)"))
    return _from_moves(text, rows, int(sizes[1]) if sizes else None)._replace(rates=is_continuous)


def moves_header(rows: list[Row]) -> tuple[int, list[int]] | None:
    """If a row names the columns of a list of moves: its index, and the three columns."""
    for index, row in enumerate(rows[:10]):
        named = [(place, cell.lower()) for place, cell in enumerate(row.cells) if cell]
        start, end, entry = ([i for i, x in named if re.fullmatch(y, x)] for y in _MOVE)
        is_certain = bool(entry) or len(rows) - index > 4
        entry = entry or [place for place, _ in named if place not in start + end]
        # The states of a square table may be called i, j and k, or start, middle and end.
        if len(start) == len(end) == len(entry) == 1 and is_certain:
            return index, start + end + entry
    return None


def could_be_moves(rows: list[Row]) -> bool:
    moves = [row.filled for row in rows[min(len(rows) // 3, 3) : 200]]
    states = (spelled(cell) for move in moves for cell in move[:2])
    return all(len(x) == 3 and is_entry(x[2]) for x in moves) and not any(
        map(is_fractional, states)
    )


def grid_from_moves(text: Text, rows: list[Row]) -> Grid:
    """Rows of a state, the next state, and the chance or rate of that move."""
    rates = False
    if header := moves_header(rows):
        names, rows, places = rows[header[0]], rows[header[0] + 1 :], header[1]
        rates = names.cells[places[2]].lower() in ("rate", "intensity")
        if others := [x for i, x in enumerate(names.cells) if x and i not in places]:
            text.source.note(f"ignored {listed(others)}.")
        # R writes no name above its row names.
        shift = int(bool(rows) and len(rows[0].filled) == len(names.cells) + 1)
        for row in rows:
            if len(row.filled) > len(names.cells) + shift or len(row.cells) <= max(places) + shift:
                raise text.wrong_width(row, len(names.cells) + shift)
        rows = [Row(row.line, [row.cells[place + shift] for place in places]) for row in rows]
    else:
        rows = [Row(row.line, row.filled) for row in rows]
        start = next(i for i, x in enumerate(rows) if len(x.cells) == 3 and is_entry(x.cells[2]))
        if start:
            text.source.note(f"skipped the names or title above line {rows[start].line}.")
        rows = rows[start:]
    text.source.note("read each row as a move: from, to, and its chance or rate.")
    return _from_moves(text, rows, None)._replace(rates=rates)


def _from_moves(text: Text, rows: list[Row], count: int | None) -> Grid:
    source = text.source
    if not rows:
        raise source.error("there are no moves.")
    for row in (row for row in rows if len(row.filled) != 3):
        raise text.wrong_width(row._replace(cells=row.filled), 3)
    spelling = {cell: spelled(cell) for cell in {x for row in rows for x in row.cells[:2]}}
    states = set(spelling.values())
    labels = sorted(states, key=natural_order) if count is None else [*map(str, range(count))]
    check_size(len(labels), source)
    position = {label: index for index, label in enumerate(labels)}
    if strange := sorted(states - set(labels)):
        raise source.error(f"{listed(strange)}: states are numbered from 0 to {len(labels) - 1}.")
    moves = np.array([[position[spelling[cell]] for cell in row.cells[:2]] for row in rows])
    numbers = np.zeros((len(labels), len(labels)))
    np.add.at(numbers, tuple(moves.T), parse_entries(text, rows, [2])[:, 0])
    if repeats := len(moves) - len(np.unique(moves @ [len(labels), 1])):
        source.note(f"added up {repeats:,} move(s) that were listed more than once.")
    without = sorted(set(range(len(labels))) - set(moves[:, 0].tolist()))
    places = [f"state {label!r}" for label in labels]
    return Grid(numbers, places, list(range(1, len(labels) + 1)), labels, absorbing=tuple(without))

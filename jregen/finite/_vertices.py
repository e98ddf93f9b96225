"""The best minorization by exhaustion.

The rate (π·λ)(Σφ) is convex in (log λ, log φ), and λ(x) φ(y) ≤ P(x, y) is linear in them, so the
optimum is a vertex. Its supports are a maximal block of positive entries. On a block of r rows and
c columns, a vertex is a spanning tree of tight pairs, and there is one for each way to write r - 1
as a sum d of c whole numbers: column y has d(y) + 1 neighbours.

Root that tree at column j and send each row to its parent. This is the cheapest assignment of rows
to columns with counts d + e_j, at costs log P, and it costs log φ(j) plus a constant. One table of
cheapest assignments therefore lists all the vertices. Ties follow by continuity.
"""

from collections.abc import Iterator
from math import comb

import numpy as np
from jaxtyping import Float

from jregen.finite._matrices import Matrix, Vector
from jregen.finite._minorization import largest_lam

ALWAYS_PROVEN = 12
_MOST_WORK = 200_000_000
_MOST_BLOCKS = 20_000


def exhaust(kernel: Matrix, law: Vector, phi: Vector) -> Vector | None:
    """The best φ of all, given a good one, or `None` if there are too many vertices."""
    supports = _maximal_supports(kernel > 0)
    if supports is None:
        return None
    best, blocks, work = law @ largest_lam(kernel, phi), [], 0
    for columns in supports:
        rows = np.flatnonzero((kernel[:, columns] > 0).all(axis=1))
        # λ(x) is at most the mass that row x puts on the support of φ.
        bound = law[rows] @ kernel[np.ix_(rows, columns)].sum(axis=1)
        if bound > best * (1 + 1e-13):
            blocks.append((bound, rows, columns))
            work += _work(len(rows), len(columns))
        work += len(law) * len(columns)
        if work > _MOST_WORK and len(law) > ALWAYS_PROVEN:
            return None
    for bound, rows, columns in sorted(blocks, key=lambda block: -block[0]):
        if bound > best:
            candidate = np.zeros(len(law))
            candidate[columns] = _best_on_block(kernel[np.ix_(rows, columns)], law[rows])
            if (rate := law @ largest_lam(kernel, candidate)) > best:
                best, phi = rate, candidate
    return phi


def _maximal_supports(positive: np.ndarray) -> list[np.ndarray] | None:
    """The columns of each maximal positive block: the intersections of the rows' supports."""
    found: set[int] = set()
    for mask in {int.from_bytes(np.packbits(row).tobytes()) for row in positive}:
        found |= {mask & other for other in found} | {mask}
        if len(found) > _MOST_BLOCKS:
            return None
    length = (len(positive) + 7) // 8
    packed = (np.frombuffer(mask.to_bytes(length), np.uint8) for mask in sorted(found - {0}))
    return [np.flatnonzero(np.unpackbits(mask)) for mask in packed]


def _work(rows: int, columns: int) -> int:
    return comb(rows + columns - 2, rows - 1) * rows * columns + 10_000 * max(rows, columns)


def _best_on_block(block: Float[np.ndarray, "r c"], law: Vector) -> Vector:
    # The problem is symmetric in λ and φ, and the table is smaller over the shorter side.
    flip = block.shape[1] > block.shape[0]
    costs = np.log(block.T if flip else block)
    row_mass, column_mass = np.ones(len(costs)), law
    if not flip:
        row_mass, column_mass = law, np.ones(costs.shape[1])
    best, winner = -1.0, np.zeros(costs.shape[1])
    for logs in _vertices(costs):
        logs -= logs.max(axis=0)
        partner = np.exp([(row[:, None] - logs).min(axis=0) for row in costs])
        rates = (row_mass @ partner) * (column_mass @ np.exp(logs))
        if rates.max() > best:
            best, winner = rates.max(), np.exp(logs[:, rates.argmax()])
    phi = largest_lam(block.T, winner) if flip else winner
    return phi / phi.sum()


def _vertices(costs: Float[np.ndarray, "r c"]) -> Iterator[Float[np.ndarray, "c batch"]]:
    """log φ at every vertex, up to a constant each. Counts are coded as digits in base r + 1."""
    units = (len(costs) + 1) ** np.arange(costs.shape[1], dtype=np.int64)
    counts, cheapest = np.zeros(1, dtype=np.int64), np.zeros(1)
    for row in costs:
        merged = np.sort((units[:, None] + counts).ravel(), kind="stable")
        longer = merged[np.diff(merged, prepend=-1) > 0]
        places = np.searchsorted(longer, units[:, None] + counts)
        table = np.full(len(longer), np.inf)
        for place, cost in zip(places, row, strict=True):
            table[place] = np.minimum(table[place], cheapest + cost)
        counts, cheapest = longer, table
    for start in range(0, places.shape[1], 4096):
        yield cheapest[places[:, start : start + 4096]]

"""What the pattern of zeros alone decides. No chance is too small to count as a move."""

import numpy as np
from jaxtyping import Bool, Int
from scipy.sparse import csgraph, csr_array

Moves = Bool[np.ndarray, "n n"]
Mask = Bool[np.ndarray, " n"]
Members = Int[np.ndarray, " members"]


def classes(moves: Moves) -> list[Members]:
    """The communicating classes, in the order of their first states."""
    count, owner = csgraph.connected_components(csr_array(moves), connection="strong")
    return sorted((np.flatnonzero(owner == k) for k in range(count)), key=lambda found: found[0])


def closed_classes(moves: Moves) -> list[Members]:
    """The communicating classes that no move leaves."""
    return [
        members
        for members in classes(moves)
        if moves[members].sum() == moves[np.ix_(members, members)].sum()
    ]


def reachable(moves: Moves, sources: Mask) -> Mask:
    """The states that can be reached from `sources`, those included."""
    reached, frontier = sources.copy(), sources
    while frontier.any():
        frontier = moves[frontier].any(axis=0) & ~reached
        reached |= frontier
    return reached


def period(moves: Moves) -> int:
    """The period of an irreducible chain."""
    depth = csgraph.dijkstra(csr_array(moves), indices=0, unweighted=True).astype(int)
    origin, target = np.nonzero(moves)
    return int(np.gcd.reduce(depth[origin] + 1 - depth[target]))

"""Short random paths, and every rearrangement of their w-cycles written out."""

import itertools
from typing import NamedTuple

import numpy as np

V, W, OTHER = 1, 2, 0


class Draws(NamedTuple):
    atoms: np.ndarray
    values: np.ndarray  # (n, 2)
    durations: np.ndarray
    hits: np.ndarray
    ratios: np.ndarray  # of the move into each draw

    @property
    def weights(self):
        return np.ones(len(self.atoms))


def random_path(rng, crossings, loops):
    """A path with this many cycles that reach w and this many loops, and ragged ends."""
    visits = 1 + rng.multinomial(loops, np.full(crossings, 1 / crossings)) if crossings else []
    cycles = [[V] + [W] * count for count in visits] + [[V]] * rng.integers(1, 3)
    middle = [cut for index in rng.permutation(len(cycles)) for cut in cycles[index]]
    cuts = [W] * rng.integers(3) + middle + [V] + [W] * rng.integers(3)
    atoms = np.array([atom for cut in cuts for atom in [cut] + [OTHER] * rng.integers(3)])
    n = len(atoms)
    hits = rng.random(n) < rng.choice([0.1, 0.3])
    return Draws(atoms, 3 + rng.normal(size=(n, 2)), *rng.uniform(0.2, 2, (1, n)), 1.0 * hits,
                 rng.uniform(0.2, 2, n))  # fmt: skip


def short_paths():
    rng = np.random.default_rng(0)
    shapes = [(0, 0), *itertools.product([1, 2, 3], [0, 1, 2, 3]), (4, 2), (1, 5)]
    return [random_path(rng, *shape) for shape in shapes for _ in range(3)]


def v_cycles(atoms, order=None):
    """The indices of the draws in each complete v-cycle, when they are taken in this order."""
    order = np.arange(len(atoms)) if order is None else order
    return np.split(order, np.flatnonzero(atoms[order] == V))[1:-1]


def rearrangements(atoms):
    """The v-cycles of each path that permuting the w-cycles gives."""
    first, last = np.flatnonzero(atoms == V)[[0, -1]]
    order = np.arange(first, last + 1)
    parts = np.split(order, np.flatnonzero(atoms[order] == W))
    if len(parts) < 3:
        return [v_cycles(atoms, order)]
    return [
        v_cycles(atoms, np.concatenate([parts[0], *middle, parts[-1]]))
        for middle in itertools.permutations(parts[1:-1])
    ]


def permuted_mean(atoms, statistic):
    """The mean of `statistic(indices)` over the cycles of all rearrangements."""
    return np.mean([statistic(cycle) for path in rearrangements(atoms) for cycle in path], axis=0)


def standard_mean(atoms, statistic):
    return np.mean([statistic(cycle) for cycle in v_cycles(atoms)], axis=0)

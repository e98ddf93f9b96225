"""The one loop over stored paths, which are cut into pieces that run side by side."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from jregen._loops import loops
from jregen._xla import namespace
from jregen.checks._input import Bounds
from jregen.drivers._shared_sums import shared_scan
from jregen.random._words import Word
from jregen.sums._centring import Centring
from jregen.sums._draws import Draws, Seeds, Segment
from jregen.sums._forms import Columns, padded
from jregen.sums._stored import PieceScan, StoredPaths


def end_to_end(draws: Draws, length: int) -> Draws:
    """Each column's pieces of this length, chain after chain. Only the very last may be short."""
    chains = draws.values.shape[-1]

    def in_a_row(rows: Float[Array, "time column lane"]) -> Float[Array, "column number"]:
        by_chain = rows.transpose(1, 2, 0)
        return (padded(by_chain, length) if chains > 1 else by_chain).reshape(len(by_chain), -1)

    return jax.tree.map(in_a_row, draws)


class Pieces(NamedTuple):
    """For the piece in each lane, its chain's seed and centring, and where in the path it lies."""

    seeds: Seeds | None
    centring: Centring
    starts: Int[Array, "1 lane"]
    lengths: Int[Array, "1 lane"]

    @staticmethod
    def of(paths: StoredPaths, length: int) -> "Pieces":
        """Those of this length, chain after chain."""
        xp, (n, _, chains) = namespace(paths), paths.draws.values.shape
        count = math.ceil(n / length)
        seeds, centring = jax.tree.map(lambda x: x.repeat(count, -1), (paths.seeds, paths.centring))
        starts = xp.arange(chains * count, dtype=np.int32)[None] % count * length
        return Pieces(seeds, centring, starts, xp.minimum(n - starts, length))

    def scan(
        self, draws: Draws, length: int, scans: list[PieceScan], earlier: Word, bounds: Bounds
    ) -> list[PyTree]:
        """The shared sums and those of each scan, for draws `end_to_end` after `earlier` ones."""

        def time_first(numbers: Array) -> Float[Array, "time column lane"]:
            return padded(numbers, length).reshape(len(numbers), -1, length).transpose(2, 0, 1)

        draws = jax.tree.map(time_first, draws)
        segment = Segment.of(draws, self.seeds, earlier.plus(self.starts[0]), self.lengths[0])
        segment = segment._replace(weights=draws.weights)  # whose padding needs no mask
        every = [shared_scan(segment, self.centring, bounds), *(scan(segment) for scan in scans)]

        def step(later: list, value: Columns, duration: Any, place: Array, rows: list) -> list:
            # Centring and masking beforehand would make the loop a fifth slower.
            z = self.centring.z(value, duration, live=place < self.lengths)
            each = zip(every, later, rows, strict=True)
            return [scan.step(sums, z, *row) for scan, sums, row in each]

        rows = draws.values, draws.durations, segment.rows(), [scan.rows for scan in every]
        return loops().scan_rows(step, [scan.start for scan in every], *rows, reverse=True)

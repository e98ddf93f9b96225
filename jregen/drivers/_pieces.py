"""The one loop over stored paths, which are cut into pieces that run side by side."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from jregen._loops import loops
from jregen.drivers._shared_sums import shared_scan
from jregen.random._words import Word
from jregen.sums._centring import Centring
from jregen.sums._draws import Draws, Seeds, Segment
from jregen.sums._forms import Columns, padded
from jregen.sums._stored import PieceScan, StoredPaths

Cut = Callable[[Float[Array, "column chain n"], int, int], Float[Array, "column lane time"]]
"""Lays chains out as pieces of some length in some number of lanes, padded with zeros."""


def _reshaped(chains: Array, length: int, lanes: int) -> Float[Array, "column lane time"]:
    return padded(chains, length).reshape(-1, lanes, length)


class Pieces(NamedTuple):
    """A piece in each lane, with its chain's seed and centring, and where in the path it lies."""

    draws: Draws  # column by lane by time
    seeds: Seeds | None
    centring: Centring
    starts: Int[Array, "1 lane"]
    lengths: Int[Array, "1 lane"]

    @staticmethod
    def of(paths: StoredPaths, length: int, lanes: int, cut: Cut = _reshaped) -> "Pieces":
        """Those of this length, chain after chain, and then empty ones up to so many lanes."""
        n, _, chains = paths.draws.values.shape
        count = -(-n // length)

        def for_each_piece(of_chains: Array) -> Array:
            return padded(of_chains.repeat(count, -1), lanes)

        starts: Any = np.arange(chains * count, dtype=np.int32)[None] % count * length
        return Pieces(
            draws=jax.tree.map(lambda x: cut(x.transpose(1, 2, 0), length, lanes), paths.draws),
            seeds=jax.tree.map(for_each_piece, paths.seeds),
            centring=jax.tree.map(for_each_piece, paths.centring),
            starts=padded(starts, lanes),
            lengths=padded(np.minimum(n - starts, length), lanes),
        )

    def scan(self, scans: list[PieceScan], earlier: Word, atoms: int | None) -> list[PyTree]:
        """The shared sums and those of each scan, for chains that had `earlier` draws."""
        draws = jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), self.draws)
        segment = Segment.of(draws, self.seeds, earlier.plus(self.starts[0]), self.lengths[0])
        segment = segment._replace(weights=draws.weights)  # whose padding needs no mask
        every = [shared_scan(segment, self.centring, atoms), *(scan(segment) for scan in scans)]

        def step(later: list, value: Columns, duration: Any, place: Array, rows: list) -> list:
            # Centring and masking beforehand would make the loop a fifth slower.
            z = self.centring.z(value, duration, live=place < self.lengths)
            each = zip(every, later, rows, strict=True)
            return [scan.step(sums, z, *row) for scan, sums, row in each]

        rows = draws.values, draws.durations, segment.rows(), [scan.rows for scan in every]
        return loops().scan_rows(step, [scan.start for scan in every], *rows, reverse=True)

"""The empirical law of stored draws, in NumPy or under a transformation."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jregen._validation import is_traced, require
from jregen._xla import namespace
from jregen.sums._draws import Draws


class EmpiricalLaw(eqx.Module):
    """That of each column."""

    ordered: Float[Array, "*batch column n"]
    elapsed: Float[Array, "*batch column n"] | None  # at or below each value; None: 1, 2, 3, …

    @property
    def batch(self) -> tuple[int, ...]:
        """The axes that `vmap` has added."""
        return self.ordered.shape[:-2]

    def inverse(
        self, columns: Int[Any, "*shape"], chances: Float[Any, "*shape"], rounding: float = 0.0
    ) -> Float[Array, "*shape"]:
        """Each column's least value whose share of the time reaches the chance.

        It is infinite for a chance outside (0, 1). A share that falls short by no more than the
        relative error `rounding`, and that of the product with the time, counts as reaching it.
        """
        xp = namespace(self, columns, chances)
        inside = xp.asarray(self.ordered)[columns, self._ranks(columns, chances, rounding)]
        ends = xp.where(chances <= 0, -np.inf, xp.where(chances >= 1, np.inf, np.nan))
        return xp.where((chances > 0) & (chances < 1), inside, ends.astype(inside.dtype))

    def _ranks(self, columns: Any, chances: Any, rounding: float) -> Int[Array, "*shape"]:
        # Known chances of equally long draws stay in NumPy, which has every digit of n × chance.
        count = self.ordered.shape[-1]
        xp = namespace(chances) if self.elapsed is None else namespace(self, columns, chances)
        elapsed = None if self.elapsed is None else xp.asarray(self.elapsed)
        time = count if elapsed is None else elapsed[columns, -1]
        wanted = xp.nan_to_num(chances).clip(0, 1) * time
        if rounding:
            wanted = wanted * (1 - max(rounding, float(np.finfo(wanted.dtype).eps)) * 2)
        if elapsed is None:
            return (xp.ceil(wanted).astype(int) - 1).clip(0, count - 1)
        pairs = xp.ravel(columns), xp.ravel(wanted)
        ranks: Any
        if xp is np:
            ranks = [np.searchsorted(elapsed[own, :-1], x) for own, x in zip(*pairs, strict=True)]
        else:
            ranks = jax.vmap(lambda own, x: jnp.searchsorted(elapsed[own, :-1], x))(*pairs)
        return xp.asarray(ranks).reshape(np.shape(chances))


def empirical_law(paths: list[Draws]) -> EmpiricalLaw:
    """That of all the paths together."""
    xp = namespace(paths)
    table = xp.concatenate([path.values.reshape(len(path.values), -1) for path in paths]).T
    if paths[0].durations is None:
        return EmpiricalLaw(xp.sort(table), None)
    durations = xp.concatenate([xp.asarray(path.durations, float) for path in paths])
    require(is_traced(durations) or durations.any(), "Durations must not all be zero.")
    order = xp.argsort(table)
    return EmpiricalLaw(xp.take_along_axis(table, order, -1), durations[order].cumsum(-1))

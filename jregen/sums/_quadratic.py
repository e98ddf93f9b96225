"""The quadratic form behind every estimate of σ², and the three steps that compute it.

    Q = Σ_j Σ_k g_j g_k K_jk        K_jk = Π_{j < i ≤ k} (1 − w_i)

Live chains take the forward step, `add`. The pieces of a stored path take the reverse step,
`prepend`, side by side, and then `merge`. So that Q can be centred afterwards, g is the vector z of
`_forms`, and `pair` is its product. No step divides, so none can underflow into a division by zero.
"""

import dataclasses
import operator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jregen._xla import namespace, repeat
from jregen.sums._forms import Form, PerLane, Sum, pair

Weight = Float[Array, "*discount 1 lane"]
Weights = Float[Array, "time *discount 1 lane"]
Signs = Bool[Array, "*discount 1 lane"]

LEAST_LOG = -80
"""A smaller discount counts as this one, since an exponential that underflows is slow."""


class Stretch(NamedTuple):
    """All that later draws need to know of a path so far."""

    tail: Sum  # T = Σ_j g_j Π_{i > j} (1 − w_i)
    form: Form  # Q

    @staticmethod
    def empty(zero: Sum, full: bool) -> "Stretch":
        return Stretch(zero, pair(zero, zero, full))


class Piece(NamedTuple):
    """All that the rest of a path needs to know of some consecutive draws."""

    log_keep: Weight  # ℓ = Σ log |1 − w_i|
    head: Sum  # H = Σ_k g_k Π_{i ≤ k} (1 − w_i)
    tail: Sum
    form: Form
    is_negative: Signs | None = None  # Π (1 − w_i); None if no weight is above 1


class Prefix(NamedTuple):
    """A path as far as some row of a segment."""

    tail: Sum  # a
    change: Sum  # in a, over the rows so far
    form: Form  # what they have added to Q

    @staticmethod
    def after(before: Stretch) -> "Prefix":
        zero = jax.tree.map(jnp.zeros_like, before)
        return Prefix(tail=before.tail, change=zero.tail, form=zero.form)

    def added_to(self, before: Stretch) -> Stretch:
        """In float32 a tiny w is rounded away against a large a, so its changes are summed."""
        is_narrow = self.tail.d.dtype == np.float32
        return Stretch(self.change if is_narrow else self.tail - before.tail, self.form)


def cut_off(a: Any, w: Weight, kept: Any = None) -> Any:
    """What a weight takes from the tail a.

    Under a minorization over several steps, a regeneration does not cut off the `kept` draws.
    """
    return w * (a if kept is None else a - kept)


def add(earlier: Prefix, g: Sum, w: Weight, kept: Sum | None = None) -> Prefix:
    """The forward step:    a ← (1 − w) a,    Q ← Q + g (g + 2 a),    a ← a + g"""
    lost = cut_off(earlier.tail, w, kept)
    a = earlier.tail - lost
    Q = earlier.form + pair(g, g + 2 * a, earlier.form.full)
    return Prefix(tail=a + g, change=earlier.change + (g - lost), form=Q)


class Suffix(NamedTuple):
    """The last draws of a piece."""

    lost: Weight | Any  # 1 − Π (1 − w_i), which unlike that product is accurate however small w is
    head: Sum
    tail: Sum
    form: Form

    @staticmethod
    def empty(zero: Sum, full: bool) -> "Suffix":
        return Suffix(zero.d, zero, zero, pair(zero, zero, full))

    def piece(self, *, signed: bool = False) -> Piece:
        """As a whole piece. Its discount must be `signed` if a weight may be above 1."""
        xp, lost, is_negative = namespace(self.lost), self.lost, None
        if signed:
            is_negative = lost > 1
            lost = xp.where(is_negative, 2 - lost, lost)  # 1 − |Π (1 − w_i)|
        # Just short of a certain regeneration, ℓ is finite and e^ℓ keeps its derivative.
        almost_1 = 1 - np.finfo(self.lost.dtype).epsneg
        return Piece(xp.log1p(-almost_1 * lost), self.head, self.tail, self.form, is_negative)


def prepend(later: Suffix, g: Sum, w: Weight) -> Suffix:
    """The reverse step:    Q ← Q + g (g + 2 H),    H ← (1 − w) (H + g)"""
    return Suffix(
        lost=later.lost + w * (1 - later.lost),
        head=(1 - w) * (later.head + g),
        tail=later.tail + (1 - later.lost) * g,
        form=later.form + pair(g, g + 2 * later.head, later.form.full),
    )


class _Discount(NamedTuple):
    """Π (1 − w_i) over a run of pieces, as ℓ and a sign."""

    log: Weight
    is_negative: Signs | None

    def value(self) -> Weight:
        xp = namespace(self.log)
        size = xp.exp(xp.maximum(self.log, LEAST_LOG))
        return size if self.is_negative is None else xp.where(self.is_negative, -size, size)

    def less_1(self) -> Weight:
        """`expm1` alone is accurate near 1, and the plain form alone has a derivative near 0."""
        xp, is_near_1 = namespace(self.log), self.log > -1
        if self.is_negative is not None:
            is_near_1 &= ~self.is_negative
        return xp.where(is_near_1, xp.expm1(self.log), self.value() - 1)

    def times(self, other: "_Discount") -> "_Discount":
        is_negative = jax.tree.map(operator.xor, self.is_negative, other.is_negative)
        return _Discount(self.log + other.log, is_negative)


def merge(before: Stretch, pieces: Piece) -> Stretch:
    """What the pieces on the first axis add to the path before them. Two in a row make

        ℓ = ℓ1 + ℓ2,    T = T2 ± e^ℓ2 T1,    Q = Q1 + Q2 + 2 T1 H2

    The sign is that of the second one's discount. Discounts add in log space: over a million draws,
    rounding 1 − w would distort a float32 weight of 1e-7 beyond recognition.
    """
    xp, levels = namespace(before, pieces), (len(pieces.log_keep) - 1).bit_length()

    def earlier(sums: Any, gap: Any) -> Any:
        return jax.tree.map(lambda x: delayed(x, gap), sums)

    def double(level: Any, sums: tuple[_Discount, Sum]) -> tuple[_Discount, Sum]:
        (keep, T), gap = sums, 1 << level
        if xp is np and keep.log[gap:].max() < LEAST_LOG:  # Nothing reaches this far.
            return sums
        return keep.times(earlier(keep, gap)), T + keep.value() * earlier(T, gap)

    # The merge is associative, so each level doubles the run of pieces that ℓ and T stand for.
    keep, T = repeat(levels, double, (_Discount(pieces.log_keep, pieces.is_negative), pieces.tail))
    T_before = earlier(T, 1) + earlier(keep, 1).value() * before.tail
    Q = pieces.form + 2 * pair(T_before, pieces.head, before.form.full)
    whole = jax.tree.map(lambda x: x[-1], keep)
    return Stretch(T[-1] + whole.less_1() * before.tail, Q.map(lambda x: x.sum(0)))


def delayed(pieces: Array, gap: Any) -> Array:
    """For each piece on the first axis, the one `gap` places earlier, or zeros."""
    if namespace(pieces, gap) is jnp:
        both = jnp.concatenate([jnp.zeros_like(pieces), pieces])
        return lax.dynamic_slice_in_dim(both, len(pieces) - gap, len(pieces))
    earlier: Any = np.empty_like(pieces)
    earlier[:gap], earlier[gap:] = 0, pieces[:-gap]
    return earlier


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class CycleSums:
    """The quadratic forms of a finished path, and the sum of the weights in them."""

    form: Form  # Σ K z z
    squares: Form  # Σ K² d d
    regenerations: PerLane
    # Whether K may be such that the form is negative.
    signed: bool = dataclasses.field(default=False, kw_only=True, metadata={"static": True})

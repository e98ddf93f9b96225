"""Sums, maxima and minima: each in every form that a kernel needs, and several in one kernel."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jregen._validation import is_traced


@dataclasses.dataclass(frozen=True)
class Fold:
    """A way to join numbers in any order."""

    identity: float
    in_numpy: np.ufunc
    in_xla: Callable[[Array, Array], Array]
    in_a_loop: Callable[[Array, Array], Array]  # quicker, but an extreme passes over NaN
    along_axis: Callable[..., Array]
    by_segment: Callable[..., Array]

    def filled(self, like: Any) -> Array:
        """The identity, in this shape."""
        return jnp.full(like.shape, self.identity, like.dtype)


def _higher(old: Array, new: Array) -> Array:
    return jnp.where(new > old, new, old)


def _lower(old: Array, new: Array) -> Array:
    return jnp.where(new < old, new, old)


SUM = Fold(0.0, np.add, lax.add, jnp.add, jnp.sum, jax.ops.segment_sum)
HIGHEST = Fold(-np.inf, np.maximum, lax.max, _higher, jnp.max, jax.ops.segment_max)
LOWEST = Fold(np.inf, np.minimum, lax.min, _lower, jnp.min, jax.ops.segment_min)


def fold_together(*requests: tuple[Fold, Any]) -> tuple[Any, ...]:
    """Fold each array over axis 0, in NumPy unless one is traced.

    XLA compiles one kernel for all of these, and up to three for each one that is asked for alone.
    They must share a type, which is the widest float among them, and at least float32.
    """
    folds, arrays = zip(*requests, strict=True)
    dtype = np.result_type(np.float32, *(x.dtype for x in arrays if x.dtype.kind == "f"))
    if not is_traced(arrays):
        return tuple(fold.in_numpy.reduce(x, 0).astype(dtype, copy=False) for fold, x in requests)
    operands = jnp.broadcast_arrays(*(x.astype(dtype) for x in arrays))
    return _in_one_kernel(folds, tuple(operands))


def sum_together(*terms: Array) -> tuple[Any, ...]:
    """`fold_together`, by addition."""
    return fold_together(*((SUM, x) for x in terms))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _in_one_kernel(folds: tuple[Fold, ...], operands: tuple[Array, ...]) -> tuple[Array, ...]:
    starts = tuple(np.asarray(fold.identity, operands[0].dtype) for fold in folds)

    def join_each(old: tuple, new: tuple) -> tuple:
        return tuple(fold.in_xla(a, b) for fold, a, b in zip(folds, old, new, strict=True))

    return lax.reduce(operands, starts, join_each, (0,))


@_in_one_kernel.defjvp
def _differentiate_one_by_one(folds: tuple[Fold, ...], primals: tuple, tangents: tuple) -> tuple:
    """JAX's own rule for `lax.reduce` fails if any operand is a constant."""

    def one_by_one(operands: tuple[Array, ...]) -> tuple[Array, ...]:
        return tuple(fold.along_axis(x, 0) for fold, x in zip(folds, operands, strict=True))

    return jax.jvp(one_by_one, primals, tangents)

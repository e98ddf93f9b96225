"""The delta method: an error bar for a smooth function of several means."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Float

from jregen._validation import is_traced, require, require_function
from jregen._variables import Variables, find_columns, variables_of
from jregen._xla import jit_unoptimised, keeping_precision
from jregen.checks._derived import not_linear
from jregen.checks._precedence import Findings, flag, flags_of, gravest, status_of, winner
from jregen.checks._precision import out_of_range, rounds_away
from jregen.checks._status import Status
from jregen.methods._spectral import Spectral, error_along
from jregen.results._estimate import Estimate
from jregen.results._function_estimate import FunctionEstimate
from jregen.results._result import report


def function_of_means(
    result: Estimate, function: Callable[[Any], Float[ArrayLike, "..."]]
) -> FunctionEstimate:
    """Estimate g(means), such as a ratio, a variance or a correlation, by the delta method.

    The variance is ∇gᵀ Σ ∇g / time, where Σ is the matrix form of σ² and the gradient comes from
    automatic differentiation. It has the same small-sample correction as `Estimate.mcse`. If a mean
    that g depends on is not reliable, the result gets its status. g must be nearly linear within
    the error of the means: if it departs from its tangent by 30% at two standard errors, the status
    is `NOT_LINEAR`.

    Args:
        result: An estimate of a scalar, or of a vector by a method with `covariance=True`. Pool
            chains first for one answer; otherwise each gets its own.
        function: Takes `result.mean` of one chain and gives a number, an array or a dictionary of
            them, using JAX. It may pick them by name, as in `means["cost"] / means["rate[0]"]`.
    """
    require(isinstance(result, Estimate), "function_of_means takes an Estimate, then a function.")
    result._require_one_series("function_of_means")
    require_function(function=function)
    axes = np.ndim(result.rate)
    require(
        result.covariance is not None or result.mean.shape[axes:] in ((), (1,)),
        "A function of several means needs their covariance: use a method with covariance=True, "
        "such as jregen.Auto(covariance=True).",
    )
    derived = keeping_precision(result, lambda: _over_chains(result, function, axes))
    if not is_traced(derived) and np.all(np.isfinite(result.mean)):
        require(
            np.asarray(derived.status) != Status.BAD_VALUES,
            f"The function or its gradient is NaN or infinite at the means {result.mean}.",
        )
    report(derived)
    return derived


@jit_unoptimised
def _over_chains(result: Estimate, function: Callable, axes: int) -> FunctionEstimate:
    def one(part: Estimate) -> FunctionEstimate:
        of_array = _taking_an_array(function, part)
        like = jax.eval_shape(of_array, part.mean)
        variables = None if isinstance(like, list) or type(like) is tuple else variables_of(like)

        def flat(means: Array) -> Array:
            given = of_array(means.reshape(part.mean.shape))
            return jnp.asarray(ravel_pytree(given)[0] if variables else given, means.dtype)

        means = part.mean.ravel()
        value, jacobian = flat(means), jax.jacfwd(flat)(means).reshape(-1, len(means))

        def output(index: Array, gradient: Array) -> tuple[Array, ...]:
            return _propagate(part, lambda point: flat(point).ravel()[index], gradient)

        numbers = jax.vmap(output)(jnp.arange(value.size), jacobian)
        mcse, dof, status = (number.reshape(value.shape) for number in numbers)
        zero = jnp.zeros_like(value)
        return FunctionEstimate(
            value,
            mcse,
            dof,
            status,
            _skew=zero,
            _excess=zero,
            _rank=value.ndim,
            _variables=variables,
        )

    mapped: Any = one
    for _ in range(axes):
        mapped = jax.vmap(mapped)
    return mapped(result)


class _NamedMeans:
    """One chain's means, to be picked by name as those of the result are, or by position."""

    def __init__(self, means: Float[Array, "*column"], variables: Variables) -> None:
        self._means, self._variables = means, variables

    def __getitem__(self, index: Any) -> Float[Array, "*shape"]:
        if isinstance(index, str):
            return self._means.ravel()[find_columns(self._variables, index)[0]]
        return self._means[index]

    def __iter__(self) -> Iterator[Array]:
        return iter(self._means)


def _taking_an_array(function: Callable, part: Estimate) -> Callable[[Array], Any]:
    """The function itself if an array will do, since only an array is good for all of JAX."""
    try:
        jax.eval_shape(function, part.mean)
    except (TypeError, IndexError) as error:
        if "string" not in str(error):
            raise
        return lambda means: function(_NamedMeans(means, part._all_variables()))
    return function


def _propagate(part: Estimate, function: Callable, gradient: Array) -> tuple[Array, Array, Array]:
    """The standard error, degrees of freedom and status of one output."""
    means, tavc, mcse, dof, status = (
        x.ravel() for x in (part.mean, part.tavc, part.mcse, part.dof, part.status)
    )
    used = (gradient != 0) | jnp.all(gradient == 0)
    matrix = jnp.diag(tavc) if part.covariance is None else part.covariance
    # A column that is undefined spoils only what depends on it.
    matrix = jnp.where(jnp.isnan(matrix) & ~(used & used[:, None]), 0, matrix)
    tavc = jnp.where(used, tavc, 0)
    pull = matrix @ gradient
    form = jnp.sum(gradient * pull)
    rounding = 64 * jnp.finfo(form.dtype).eps * jnp.sum(gradient**2 * abs(tavc))
    # One factor for all columns, so that what cancels in Σ cancels in the error bar too.
    factor = jnp.where(used, jnp.where(tavc > 0, mcse**2 / tavc, jnp.inf), 0).max()
    error, shift = jnp.sqrt(form * factor), 2 * pull * jnp.sqrt(factor / form)
    spectral = [x.sums for x in part._statistics.candidates if isinstance(x.method, Spectral)]
    if spectral and len(means) > 1:
        anew = jnp.any(used & ~part._uses_cycles.ravel()) & (factor < jnp.inf)
        error = jnp.where(anew, error_along(gradient, spectral[0], part._statistics), error)
        shift = jnp.where(anew, 2 * error * pull / form, shift)
    error, value = jnp.where(form > rounding, error, jnp.inf), function(means)
    ends = jnp.stack([function(means + shift) - 2 * error, function(means - shift) + 2 * error])
    undefined = ~(jnp.isfinite(value) & jnp.isfinite(gradient).all())
    inherited = jnp.where(used, flags_of(status), 0).max()
    findings: Findings = {
        Status.LOW_PRECISION: rounds_away(value, error) | ((form > rounding) & out_of_range(form)),
        Status.NEGATIVE_VARIANCE: form < -rounding,
        Status.ZERO_VARIANCE: (form <= rounding) & jnp.any(gradient != 0),
        Status.NOT_LINEAR: not_linear(abs(ends - value).max(), 2 * error),
    }
    # Those checks rest on the means' error bars, so they count only where those are sound.
    flags = jnp.where(inherited > 0, inherited, winner(findings))
    flags = gravest(flags, flag(Status.BAD_VALUES, undefined & jnp.isfinite(means).all()))
    fewest_dof = jnp.where(used, dof, jnp.inf).min()
    return jnp.where(undefined, jnp.nan, error), fewest_dof, status_of(flags)

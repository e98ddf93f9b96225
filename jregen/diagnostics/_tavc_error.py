"""An error bar for σ² itself.

Each route cuts the run into up to 32 nearly independent blocks, and finds the sum Y that each adds
to time × V. The spread of Y gives the standard error, and its skew the shape of the interval.
"""

from typing import Any, NamedTuple, TypeGuard

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, PyTree, Real

from jregen._meshes import in_callers_mesh
from jregen._validation import require
from jregen._variables import split_names
from jregen._warnings import ReliabilityWarning, silencing
from jregen._xla import (
    jit_optimised,
    keeping_precision,
    namespace,
    numpy_unless_traced,
    under_transformation,
)
from jregen.checks._blocks import skew_and_excess
from jregen.checks._derived import short_blocks, short_chains
from jregen.checks._precedence import flag, flags_of, gravest, status_of
from jregen.checks._status import Status
from jregen.drivers._draws import read_path
from jregen.drivers._estimate import coin_seeds, estimate_path
from jregen.drivers._sample import Path
from jregen.methods._batch_means import BatchMeans
from jregen.methods._defaults import DEFAULT_METHOD, default_method
from jregen.methods._method import AbstractMethod, defined_in, with_bounds
from jregen.methods._regenerative import AbstractSingleAtom
from jregen.random._words import word
from jregen.results._estimate import Estimate
from jregen.results._function_estimate import FunctionEstimate
from jregen.results._result import raise_faults, report
from jregen.results._stacking import stack
from jregen.sums._draws import Draws, Seeds, Segment
from jregen.sums._quadratic import cut_off, delayed

_BLOCKS = 32


class _BlockTerms(NamedTuple):
    Y: Float[Array, "block *column"]  # over V
    times: Float[Array, "block *#column"]


@in_callers_mesh
def tavc_error(
    values: Real[ArrayLike, "n *column"] | PyTree | Estimate,
    weights: Real[ArrayLike, " n"] | None = None,
    method: AbstractMethod = DEFAULT_METHOD,
    *,
    key: PRNGKeyArray | None = None,
    atoms: Int[ArrayLike, " n"] | None = None,
    durations: Float[ArrayLike, " n"] | None = None,
    bounded: bool = True,
) -> FunctionEstimate:
    """The estimate V of σ² with its own standard error, from one path or from independent chains.

    On a path, V is the mean of u = g (g + 2a) − ξ g, where a_t = Σ_{j<t} g_j K_jt and ξ allows for
    the estimated mean. The error is that of 32 block means of u, so time × mcse² estimates η².
    `Spectral`, `Auto`, `MultiAtom` and `Permuted` have no such terms, so they are run 32 times with
    a block left out (the jackknife). For independent chains, up to 32 groups of them are left out
    in turn. The interval is skewed and positive. It allows for the noise of V and not for its bias,
    and needs values with a fourth moment.

    Args:
        values: The draws of one path, with the other arguments as in `estimate`. Or an `Estimate`
            of two or more chains, not pooled, with no other argument.

    Returns:
        A `FunctionEstimate` whose `value` is V, of the pool if there are chains.
    """
    require(isinstance(method, AbstractMethod), f"method must be one method, not {method!r}.")
    require(
        not isinstance(values, Path),
        "Pass a Path's values and weights, with any atoms= and durations=. For several chains, "
        "pass their estimate().",
    )
    with silencing(ReliabilityWarning):
        if isinstance(values, Estimate):
            others = weights, key, atoms, durations
            require(
                method is DEFAULT_METHOD and all(x is None for x in others),
                "An Estimate needs no weights and no method, so pass it alone.",
            )
            whole, blocks = _of_chains(values)
        else:
            values, variables = split_names(values)
            given = values, weights, atoms, durations
            path = read_path(*given, context=(method, key), any_width=bool(variables))
            method = with_bounds(default_method(method, weights), bounded)
            whole = estimate_path(path, method, key, 0, variables)
            require(isinstance(whole, Estimate), f"{type(method).__name__} does not estimate σ².")
            blocks = _of_path(whole, path, method, key)
    result = _concluded(whole, blocks)
    report(result)
    return result


def _of_chains(chains: Estimate) -> tuple[Estimate, _BlockTerms]:
    require(
        chains._batch_rank == 1 and len(chains.status) > 1,
        "This Estimate must have one leading axis, of two or more chains. Simulate with chains=32, "
        "say, and do not pool them; for a sweep, pass each result[i], or use jax.vmap.",
    )
    raise_faults(chains)
    groups = chains
    if len(chains.status) > _BLOCKS:
        members = np.array_split(np.arange(len(chains.status)), _BLOCKS)
        sizes = dict.fromkeys(map(len, members))
        of_one_size = [np.stack([x for x in members if len(x) == size], 1) for size in sizes]
        groups = stack([chains[places]._pooled() for places in of_one_size])
    every = np.arange(len(groups.status))
    others = np.stack([np.delete(every, left_out) for left_out in every], 1)
    whole = chains.pool()
    return whole, _jackknife(whole.tavc, groups[others]._pooled().tavc, groups.time)


def _is_a_scan(method: AbstractMethod) -> TypeGuard[AbstractSingleAtom | BatchMeans]:
    """Whether V is the quadratic form of the method's weights. A subclass may have changed that."""
    owners = {defined_in(type(method), name) for name in ("update", "finish", "variance")}
    return owners <= {AbstractSingleAtom, BatchMeans}


def _of_path(whole: Estimate, path: Draws, method: AbstractMethod, key: Any) -> _BlockTerms:
    if _is_a_scan(method):
        given = method, path, coin_seeds(key, np.uint32(0)), whole.mean, whole.tavc
        return keeping_precision(path, lambda: _scanned(*given))
    n, xp = len(path.values), jnp if under_transformation((path, key)) else np
    length, path = n // _BLOCKS, jax.tree.map(xp.asarray, path)

    def without(block: Any) -> Array:
        kept = xp.arange(n - length)
        kept = xp.where(kept < block * length, kept, kept + length)
        return estimate_path(jax.tree.map(lambda x: x[kept], path), method, key, 0).tavc

    if xp is jnp:
        rests = jax.lax.map(without, jnp.arange(_BLOCKS))
    else:
        rests = xp.stack([without(block) for block in range(_BLOCKS)])
    durations = xp.ones(n, rests.dtype) if path.durations is None else path.durations
    return _jackknife(whole.tavc, rests, _block_sums(durations))


@numpy_unless_traced
def _jackknife(
    V: Float[Array, "*column"], rests: Float[Array, "block *column"], times: Float[Array, " block"]
) -> _BlockTerms:
    """From the estimates of the rest of the run, without each block."""
    times = times.reshape(-1, *[1] * V.ndim)
    return _BlockTerms((times.sum() - times) * (1 - rests / V), times)


@jit_optimised
def _scanned(
    method: AbstractSingleAtom | BatchMeans,
    path: Draws,
    seeds: Seeds | None,
    mean: Float[Array, "*column"],
    V: Float[Array, "*column"],
) -> _BlockTerms:
    n, lag = len(path.values), method.needs().lag
    d = jnp.ones(n, V.dtype) if path.durations is None else path.durations
    d = d.reshape(n, *[1] * V.ndim)
    g = (path.values - mean) / jnp.sqrt(V) * d
    w = _weights_of(method, path, seeds)

    def tails(z: Float[Array, "n *column"]) -> Float[Array, "n *column"]:
        """The forward scan's a after each discount. A regeneration keeps the last lag − 1 draws."""

        def step(a: Array, row: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            z, w, kept = row
            a = a - cut_off(a, w, kept)
            return a + z, a

        kept = sum((delayed(z, gap) for gap in range(1, lag)), jnp.zeros_like(z))
        return jax.lax.scan(step, jnp.zeros_like(z[0]), (z, w, kept))[1]

    a, c = tails(g), tails(d)
    xi = 2 * (g * (d + c) + d * a).sum(0) / d.sum()
    u = g * (g + 2 * a) - xi * g
    return _BlockTerms(_block_sums(u - d), _block_sums(d))


def _weights_of(
    method: AbstractSingleAtom | BatchMeans, path: Draws, seeds: Seeds | None
) -> Float[Array, " n"]:
    """Those that go into K, after any coins."""
    n = len(path.values)
    in_a_lane = jax.tree.map(lambda x: x.reshape(n, -1, 1), path)
    segment = Segment.of(in_a_lane, seeds, word(0), jnp.int32(n))
    if isinstance(method, BatchMeans):
        return method._weights(0, segment).ravel()
    return method._weights(segment.weights_of(method.atom), segment).ravel()


def _block_sums(terms: Float[Array, "n *column"]) -> Float[Array, "block *column"]:
    """The few draws after the last whole block are left out."""
    length = len(terms) // _BLOCKS
    return terms[: _BLOCKS * length].reshape(_BLOCKS, length, *terms.shape[1:]).sum(1)


@numpy_unless_traced
def _concluded(whole: Estimate, blocks: _BlockTerms) -> FunctionEstimate:
    xp, V, (Y, times) = namespace(whole, blocks), whole.tavc, blocks
    B, fractions = len(Y), times / times.sum()
    Y = Y / times.sum()
    Y = Y - fractions * Y.sum(0)
    norm = xp.sqrt((Y * Y).sum(0))
    # Where η² is 0, all that moves V is the square of the mean's error, which Y cannot show.
    relative = xp.maximum(norm * (B / (B - 1)) ** 0.5, 2 / whole.dof)
    is_known = (V > 0) & (relative < np.inf) & (whole.mcse < np.inf)
    skew, excess = skew_and_excess(xp.where(is_known & (norm > 0), Y / norm, 0), fractions)
    sums = whole._statistics.sums
    draws, cut_chains = sums.draws[0, 0], (sums.chains - sums.whole_chains)[0, 0]
    is_biased = (cut_chains > 1) & short_chains(whole.ess, draws, cut_chains, relative)
    flags = gravest(
        flags_of(whole.status),
        flag(Status.LONG_MEMORY, ~is_known | short_blocks(whole.ess, _BLOCKS)),
        flag(Status.SHORT_CHAINS, is_biased),
    )
    return FunctionEstimate(
        V,
        xp.where(is_known, V * relative, xp.where(xp.isnan(V), V, np.inf)),
        xp.full_like(V, B),
        status_of(flags),
        _skew=xp.nan_to_num(skew),
        _excess=xp.nan_to_num(excess),
        _rank=V.ndim,
        _variables=whole._variables,
        _in_logs=True,
    )

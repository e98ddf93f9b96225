"""The derivative of a steady-state mean by likelihood ratios (Glynn and L'Ecuyer 1995).

With s the score of each move, e ← (1 − w) e + s is the forward scan of the scores, and

    dα/dθ = Cov(f, e) + E ∂f/∂θ

The drivers run a chain that carries e. A pilot finds roughly where f and e are centred, so that one
column of the run is the estimate's own series, and gets its error bar and its checks as any does.
"""

import inspect
import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray, PyTree

from jregen._chain import AbstractChain, Move, Traits, takes
from jregen._meshes import in_callers_mesh
from jregen._validation import (
    TRACER_ERRORS,
    parameter,
    require,
    require_function,
    require_function_or_none,
)
from jregen._variables import variables_of
from jregen._warnings import ReliabilityWarning
from jregen._wrapper import AbstractWrapper, Step
from jregen._xla import namespace, numpy_unless_traced
from jregen.checks._density import wrong_information, wrong_scores
from jregen.checks._precedence import Flags, flag, flags_fault, flags_of, gravest, status_of
from jregen.checks._status import Status
from jregen.drivers._simulate import simulate
from jregen.drivers._simulation import step_count
from jregen.drivers._stepping import Stepper, check_model
from jregen.methods import Derandomized, Spectral
from jregen.random import Noise
from jregen.results._estimate import Estimate, estimate_of
from jregen.results._function_estimate import FunctionEstimate
from jregen.results._result import report
from jregen.sums._quadratic import cut_off

# The pilot is the first eighth of the run, or so many steps.
_PILOT_PARTS, _SHORTEST_PILOT = 8, 4096

Scalar = Float[Array, ""]
Theta = Float[Array, " parameter"]
Jacobian = Float[Array, "value parameter"]
Shapes = tuple[tuple[str, tuple[int, ...]], ...]  # of each variable, by name


def derivative(
    model: Callable[[PyTree], AbstractChain],
    parameters: PyTree,
    log_density: Callable[..., Float[ArrayLike, ""]],
    *,
    key: PRNGKeyArray,
    steps: int,
    chains: int | None = None,
    burn_in: int = 0,
    observe: Callable[..., PyTree] | None = None,
    progress: bool = False,
) -> FunctionEstimate:
    """Estimate how a steady-state mean changes with the parameters, for discrete moves too.

    It is (1/n) Σ_{j ≤ k} s_j g_k K_jk plus the mean of ∂f/∂θ, where s_j is the score of the move
    into draw j: the likelihood-ratio method over the cycles of atom 0, with its coins averaged out.
    The error bar is by `Spectral`. The set of possible moves must not depend on the parameters.

    The scores of a right density have mean zero whatever came before, and their variance is its
    mean curvature. If either fails the status is `WRONG_DENSITY`. A density that leaves out a whole
    factor can pass. Wrong weights bias the value itself. Arguments not listed are those of
    `simulate`, whose paths it follows.

    Args:
        model: `model(parameters)` gives the chain, whose observable may depend on them.
        parameters: A pytree. Each number in it is differentiated for, a whole one too; anything
            else, such as text or a bool, is passed on as it is.
        log_density: `log_density(parameters, old, new)` is that of the move between two positions,
            up to terms without the parameters. In continuous time it includes the new state's
            holding time, which it finds in `new` or is given if it names `duration`. If the rest
            of the move is discrete, it may leave the holding time out, and JAX differentiates that.
        observe: Replaces the model's observable: `observe(position)`, or
            `observe(parameters, position)`. A model that JAX cannot trace needs it.

    Returns:
        The pooled derivatives, shaped and named as `jax.jacfwd` would: `cost.rate[0]` is that of
        the observable `cost` in the parameter `rate[0]`.
    """
    require(
        callable(model),
        "model must be a function that builds the chain from the parameters, such as "
        f"lambda load: jregen.models.WaitingTimes(load), but is {model!r}.",
    )
    require_function(log_density=log_density)
    require_function_or_none(observe=observe)
    steps = step_count("steps", steps, least=1)
    family, observed = _family(model, parameters, log_density, observe)
    methods = Spectral(), Derandomized(lag=family.at(family.theta).traits().lag)

    varied = _variables(family.varied)

    def run(centres: _Centres, **settings: Any) -> tuple[Estimate, Estimate]:
        settings |= {"key": key, "chains": chains, "burn_in": burn_in}
        return simulate(_Scored(family, centres), methods, **settings)

    def pooled(result: Estimate) -> Estimate:
        return result if chains is None else result.pool()

    with warnings.catch_warnings(action="ignore", category=ReliabilityWarning):
        centres = _Centres.zero(_size(observed), _size(varied))
        pilot, _ = run(centres, steps=min(steps, max(steps // _PILOT_PARTS, _SHORTEST_PILOT)))
        # Under `jit` a faulty pilot gives NaN, and the run itself should name the fault.
        centres = jax.tree.map(namespace(pilot).nan_to_num, centres.improved(pooled(pilot)))
        spectral, regenerative = map(pooled, run(centres, steps=steps, progress=progress))
    result = _named(_concluded(centres, spectral, regenerative), observed, varied)
    report(result)
    return result


class _Family(eqx.Module):
    """The user's functions, taking all the parameters as one vector θ."""

    model: Callable[[PyTree], AbstractChain] | AbstractChain  # the chain, if JAX cannot trace that
    density: Callable[..., Any]
    observe: Callable[..., PyTree] | None
    varied: PyTree
    fixed: PyTree
    hides_durations: bool = eqx.field(static=True, default=False)  # from the density's arguments

    @property
    def theta(self) -> Theta:
        return ravel_pytree(self.varied)[0]

    def parameters(self, theta: Theta) -> PyTree:
        return eqx.combine(ravel_pytree(self.varied)[1](theta), self.fixed)

    def at(self, theta: Theta) -> AbstractChain:
        if isinstance(self.model, AbstractChain):
            return self.model
        return self.model(self.parameters(theta))

    def f(self, theta: Theta, position: PyTree) -> PyTree:
        if self.observe is None:
            return self.at(theta).observe(position)
        if takes(self.observe, 1):
            return self.observe(position)
        return self.observe(self.parameters(theta), position)

    def log_p(self, theta: Theta, old: PyTree, new: PyTree, duration: Any) -> Scalar:
        further = {"duration": duration} if _names_duration(self.density) else {}
        log_p = jnp.asarray(self.density(self.parameters(theta), old, new, **further), theta.dtype)
        require(
            log_p.shape == (),
            f"log_density must give one number, but gave the shape {log_p.shape}. Sum its terms.",
        )
        return log_p


def _names_duration(log_density: Callable[..., Any]) -> bool:
    return "duration" in list(inspect.signature(log_density).parameters)[3:]


def _family(
    model: Callable, parameters: PyTree, log_density: Callable, observe: Callable | None
) -> tuple[_Family, Any]:
    """The checked arguments, and the variables of the observable."""
    require(
        takes(log_density, 3) or _names_duration(log_density),
        "log_density must take three arguments, as log_density(parameters, old, new).",
    )
    varied, fixed = eqx.partition(parameters, _is_real)
    varied = jax.tree.map(lambda x: parameter("parameters", x), varied)
    require(_size(_variables(varied)) > 0, f"parameters must hold a number, but is {parameters!r}.")
    check_model(chain := model(eqx.combine(varied, fixed)))
    family = _Family(model, log_density, observe, varied, fixed)
    try:
        jax.eval_shape(lambda theta: check_model(family.at(theta)), family.theta)
    except (*TRACER_ERRORS, ValueError) as error:
        if observe is None:
            raise ValueError(_UNTRACEABLE) from error
        family = _Family(chain, log_density, observe, varied, fixed)
    description = Stepper(chain, lambda x: family.f(family.theta, x)).description
    draw, _ = description.row
    require(draw.weights is not None, "derivative needs a step that reports a weight.")
    if draw.durations is not None and not _names_duration(log_density):
        require(family.model is not chain, _UNTRACEABLE)
        family = _Family(model, log_density, observe, varied, fixed, hides_durations=True)
    return family, description.variables or (("", draw.values.shape),)


_UNTRACEABLE = (
    "JAX cannot trace model(parameters), and so cannot tell how its observable or its durations "
    "depend on them. Pass observe=, and in continuous time let log_density name `duration`."
)


def _is_real(leaf: Any) -> bool:
    dtype = leaf.dtype if eqx.is_array(leaf) else type(leaf)
    return eqx.is_array_like(leaf) and any(
        jnp.issubdtype(dtype, kind) for kind in (jnp.floating, jnp.integer)
    )


class _Columns(NamedTuple):
    """What is observed at each draw. The drivers count draws, so d enters here: 1 if discrete."""

    f: Float[Array, " value"]  # (f − f₀) d
    e: Theta  # (e − e₀) d
    u: Jacobian  # ((f − f₀)(e − e₀) + ∂f/∂θ − u₀) d
    d: Scalar
    score: Theta
    hindsight: Jacobian  # the score times the last draw's f − f₀
    information: Theta  # s² + ∂s/∂θ
    undefined: Scalar  # 1 if the log density or a derivative is not finite
    unscored: Scalar  # 1 if a parameter stretched the duration in a way that is not counted


class _Centres(NamedTuple):
    """Rough values f₀, e₀ and u₀ of the three means. The estimate is the same for any."""

    f: Float[Array, " value"]
    e: Theta
    u: Jacobian

    @staticmethod
    def zero(values: int, parameters: int) -> "_Centres":
        shapes = values, parameters, (values, parameters)
        return _Centres(*(np.zeros(shape, jnp.result_type(float)) for shape in shapes))  # type: ignore[arg-type]

    def improved(self, run: Estimate) -> "_Centres":
        """The means of a run about these centres. Its u is the estimate of the derivative."""
        mean = self.columns(run.mean)
        with np.errstate(all="ignore"):
            f, e, u = mean.f / mean.d, mean.e / mean.d, mean.u / mean.d
            return _Centres(self.f + f, self.e + e, self.u + u - f[:, None] * e)

    def no_columns(self) -> _Columns:
        # Not `zeros_like`, which under `jit` would bring the pilot's sharding along.
        f, e, u = (np.zeros(centre.shape, centre.dtype) for centre in self)
        zeros: Any = f, e, u, e[0], e, u, e, e[0], e[0]
        return _Columns(*zeros)

    def columns(self, numbers: Float[Array, " column"]) -> _Columns:
        """Any attribute of a run's `Estimate`, by name."""
        xp, like = namespace(self, numbers), self.no_columns()
        parts = xp.split(xp.asarray(numbers), np.cumsum([x.size for x in like])[:-1])
        return _Columns(*(part.reshape(x.shape) for part, x in zip(parts, like, strict=True)))


class _ScoredState(NamedTuple):
    inner: PyTree
    e: Theta
    recent: Float[Array, "recent parameter"]  # the lag − 1 scores that a regeneration keeps
    g: Float[Array, " value"]
    columns: _Columns


class _Scored(AbstractWrapper):
    """The chain at θ, carrying the forward scan of its scores."""

    family: _Family
    centres: _Centres

    @property
    def chain(self) -> AbstractChain:
        return self.family.at(self.family.theta)

    def init(self, key: PRNGKeyArray, /) -> _ScoredState:
        zero = self.centres.no_columns()
        recent = jnp.zeros((self.chain.traits().lag - 1, *zero.e.shape), zero.e.dtype)
        return _ScoredState(self.chain.init(key), zero.e, recent, zero.f, zero)

    def noise(self, draw: Noise, /) -> tuple[PyTree, PyTree]:
        """The chain's, and its gradient if durations are to be differentiated."""
        if not self.family.hides_durations:
            return self.chain.noise(draw), None
        return _with_gradient(lambda theta: self.family.at(theta).noise(draw), self.family.theta)

    def _wrapped_step(self, state: _ScoredState, noise: tuple[PyTree, PyTree], /) -> Step:
        family, chain, theta = self.family, self.chain, self.family.theta
        inner, move, signals = chain._signalling_step(state.inner, noise[0])
        old, new = chain.position(state.inner), chain.position(inner)
        log_p, s, curvature = _two_derivatives(
            lambda x: family.log_p(x, old, new, move.duration), theta
        )
        information = s * s + curvature
        is_finite = jnp.isfinite(log_p) & jnp.isfinite(information).all()
        s, information = jnp.where(is_finite, s, 0), jnp.where(is_finite, information, 0)
        f, df = _with_gradient(lambda x: _flat(family.f(x, new), theta.dtype), theta)
        stretch, unscored = (
            self._stretch(state.inner, noise) if family.hides_durations else (0, False)
        )

        w = jnp.where(move.atom == 0, jnp.asarray(move.weight, theta.dtype), 0)
        # A weight out of range is for the drivers to name, and must not spoil the values first.
        e = state.e - cut_off(state.e, jnp.nan_to_num(w).clip(0, 1), state.recent.sum(0)) + s
        recent = jnp.concatenate([s[None], state.recent])[:-1]

        duration = jnp.asarray(1 if move.duration is None else move.duration, theta.dtype)
        is_sound = (duration >= 0) & (duration < np.inf)
        d, g = jnp.where(is_sound, duration, 1), f - self.centres.f
        e_d = (e - self.centres.e) * d + jnp.where(is_sound, stretch, 0)
        columns = _Columns(
            f=g * d,
            e=e_d,
            u=jnp.outer(g, e_d) + (df - self.centres.u) * d,
            d=d,
            score=s,
            hindsight=jnp.outer(state.g, s),
            information=information,
            undefined=~is_finite,
            unscored=jnp.asarray(unscored),
        )
        columns = jax.tree.map(lambda x: jnp.asarray(x, theta.dtype), columns)
        reported = None if move.duration is None else jnp.where(is_sound, 1, duration)
        return _ScoredState(inner, e, recent, g, columns), Move(w, 0, reported), signals

    def _stretch(self, state: PyTree, noise: tuple[PyTree, PyTree]) -> tuple[Theta, Array]:
        """∂d/∂θ where the density cannot have counted it, and whether that is in doubt.

        If the new position stays put as θ changes, it does not show the duration. If it moves, the
        duration must be a part of it, and the density must read it.
        """
        family, theta = self.family, self.family.theta
        drawn, gradient = noise

        def moved(other: Theta) -> tuple[Array, Array, Array]:
            shift = jax.tree.map(lambda slopes: slopes @ (other - theta), gradient)
            chain = family.at(other)
            after, move, _ = chain._signalling_step(state, eqx.apply_updates(drawn, shift))
            old, new = chain.position(state), chain.position(after)
            reals = _flat(eqx.filter(new, eqx.is_inexact_array), theta.dtype)
            return (
                jnp.asarray(move.duration, theta.dtype),
                reals,
                family.log_p(theta, old, new, None),
            )

        of_duration, of_position, of_density = jax.jacfwd(moved)(theta)
        moves = (of_position != 0).any(0)
        is_scored = jnp.isclose(of_position, of_duration, atol=0).any(0) & (of_density != 0)
        return jnp.where(moves, 0, of_duration), (moves & (of_duration != 0) & ~is_scored).any()

    def observe(self, state: _ScoredState, /) -> Float[Array, " column"]:
        return ravel_pytree(state.columns)[0]

    def traits(self) -> Traits:
        return Traits(lag=self.chain.traits().lag)  # Not stationary: e starts at 0.

    def valid(self) -> Bool[ArrayLike, ""]:
        return self.chain.valid()


def _flat(tree: PyTree, dtype: Any) -> Float[Array, " size"]:
    return ravel_pytree(jax.tree.map(lambda x: jnp.asarray(x, dtype), tree))[0].astype(dtype)


def _with_gradient(function: Callable[[Theta], PyTree], theta: Theta) -> tuple[PyTree, PyTree]:
    """The function's value, and the gradient of each float in it."""

    def floats(theta: Theta) -> tuple[PyTree, PyTree]:
        value = function(theta)
        return eqx.filter(value, eqx.is_inexact_array), value

    gradient, value = jax.jacfwd(floats, has_aux=True)(theta)
    return value, gradient


def _two_derivatives(
    function: Callable[[Theta], Scalar], theta: Theta
) -> tuple[Scalar, Theta, Theta]:
    """The value, and the first two derivatives in each parameter alone.

    Forward mode, since in reverse the branch that a `where` does not take can make them NaN.
    """

    def along(direction: Theta) -> tuple[Array, Array, Array]:
        def with_slope(x: Theta) -> tuple[Array, Array]:
            return jax.jvp(function, (x,), (direction,))

        (value, slope), (_, curvature) = jax.jvp(with_slope, (theta,), (direction,))
        return value, slope, curvature

    return jax.vmap(along, out_axes=(None, 0, 0))(jnp.eye(len(theta), dtype=theta.dtype))


@in_callers_mesh
@numpy_unless_traced
def _concluded(centres: _Centres, spectral: Estimate, regenerative: Estimate) -> dict[str, Any]:
    """The numbers of a `FunctionEstimate`, each by value and parameter."""
    xp, columns = namespace(centres, spectral), centres.columns
    mean, draws = columns(spectral.mean), spectral._statistics.sums.draws[0, 0]
    # A product of two light tails looks heavy for a long time, so its factors are judged instead.
    alarms = spectral._statistics.sums.alarms
    no_tails = alarms._replace(heavy_tail=xp.zeros_like(alarms.heavy_tail))
    without_tails = estimate_of(spectral._statistics.with_sums(alarms=no_tails), ())
    of_u = columns(without_tails.status).u
    heavy_scores = columns(spectral.status).score == Status.HEAVY_TAIL
    # The weights enter the value itself, so the checks of f by its cycles apply. It need not vary.
    of_f = columns(regenerative.status).f
    varies = (of_f != Status.CONSTANT) & (of_f != Status.ZERO_VARIANCE)
    flags = gravest(
        flags_of(of_u),
        (flags_of(of_f) * varies)[:, None],
        flag(Status.HEAVY_TAIL, heavy_scores),
        _density_flags(mean, columns(spectral.variance), draws),
    )

    def known(number: Array) -> Array:
        return xp.where(flags_fault(flags), np.nan, number)

    return {
        "value": known(centres.improved(spectral).u),
        "mcse": known(columns(spectral.mcse).u / mean.d),
        "dof": known(columns(spectral.dof).u),
        "status": status_of(flags),
        "_skew": columns(spectral._skew).u,
        "_excess": columns(spectral._excess).u,
    }


def _density_flags(mean: _Columns, variance: _Columns, draws: Scalar) -> Flags:
    squares = jax.tree.map(lambda mean, variance: variance + mean * mean, mean, variance)
    is_off = (
        wrong_scores(mean.score, squares.score, draws).any()
        | wrong_scores(mean.hindsight, squares.hindsight, draws).any()
        | wrong_information(mean.information, squares.information, squares.score, draws).any()
    )
    return gravest(
        flag(Status.BAD_SCORES, mean.undefined > 0),
        flag(Status.WRONG_DENSITY, is_off),
        flag(Status.UNSCORED_DURATIONS, mean.unscored > 0),
    )


def _variables(tree: PyTree) -> Shapes:
    """As `variables_of`, where a bare array has an empty name."""
    named: Any = variables_of(tree)
    return named or tuple(("", np.shape(x)) for x in jax.tree.leaves(tree))


def _size(variables: Shapes) -> int:
    return sum(math.prod(shape) for _, shape in variables)


def _places(variables: Shapes) -> list[Int[np.ndarray, " entry"]]:
    """Where the entries of each variable lie in the vector of them all."""
    ends = np.cumsum([math.prod(shape) for _, shape in variables])
    return np.split(np.arange(ends[-1]), ends[:-1])


def _named(numbers: dict[str, Any], observed: Shapes, varied: Shapes) -> FunctionEstimate:
    """One variable for each pair of an observable and a parameter, with the axes of both."""
    variables = tuple(
        (".".join(filter(None, (value, name))), value_axes + axes)
        for value, value_axes in observed
        for name, axes in varied
    )
    blocks = [np.ix_(rows, own) for rows in _places(observed) for own in _places(varied)]
    (name, shape), xp = variables[0], namespace(numbers)

    def arranged(matrix: Jacobian) -> Any:
        flat = xp.concatenate([matrix[block].ravel() for block in blocks])
        return flat if name else flat.reshape(shape)

    own = {field: arranged(matrix) for field, matrix in numbers.items()}
    return FunctionEstimate(**own, _rank=own["value"].ndim, _variables=variables if name else None)

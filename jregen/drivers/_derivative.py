"""The derivative of a steady-state mean by likelihood ratios (Glynn and L'Ecuyer 1995).

With s the score of each move, e ← (1 − w) e + s is the forward scan of the scores, and

    dα/dθ = Cov(f, e) + E ∂f/∂θ

The drivers run a chain that carries e. A pilot finds roughly where f and e are centred, so that one
column of the run is the estimate's own series, and gets its error bar and its checks as any does.
The weights are checked on f. The other columns need only their means, and get no estimator.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray, PyTree

from jregen._chain import AbstractChain, Move, Traits
from jregen._meshes import in_callers_mesh
from jregen._validation import (
    require,
    require_function,
    require_function_or_none,
)
from jregen._variables import column_names
from jregen._warnings import ReliabilityWarning, silencing
from jregen._wrapper import AbstractWrapper, Step
from jregen._xla import namespace, numpy_unless_traced, under_transformation
from jregen.checks._density import Cause, Causes, wrong_information, wrong_scores
from jregen.checks._precedence import flag, flags_fault, flags_of, gravest, status_of
from jregen.checks._precision import rounds_away
from jregen.checks._status import Status
from jregen.drivers._family import (
    Family,
    Jacobian,
    Scalar,
    Shapes,
    Theta,
    count_of,
    family_of,
    shapes_of,
)
from jregen.drivers._simulate import simulate
from jregen.drivers._simulation import step_count
from jregen.drivers._single_steps import check_single_steps
from jregen.methods import Derandomized, Spectral
from jregen.methods._by_columns import ByColumns, ColumnMethod
from jregen.random import Noise
from jregen.results._estimate import Estimate, estimate_of
from jregen.results._function_estimate import FunctionEstimate
from jregen.results._result import report
from jregen.results._statistics import SufficientStatistics
from jregen.sums._quadratic import cut_off

# The pilot is the first eighth of the run, or so many steps.
_PILOT_PARTS, _SHORTEST_PILOT = 8, 4096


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

    The density is tested on 20,000 single steps before the run, and again on the run's own scores.
    If it fails, the status is `WRONG_DENSITY`, and `message()` names the parameter and the likely
    cause. Wrong weights bias the value itself. Arguments not listed are those of `simulate`, whose
    paths it follows.

    Args:
        model: `model(parameters)` gives the chain, whose observable may depend on them.
        parameters: A pytree. Every number in it gets a derivative, integers too. Text and bools are
            passed on as they are.
        log_density: `log_density(parameters, old, new)` is the log density of a move, up to terms
            without the parameters. In continuous time, add that of the new state's holding time.
            Read the time from `new`, or take a fourth argument named `duration`. You may leave out
            a holding time that is not in the state, if it moves smoothly with the parameters at
            fixed random numbers.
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
    family, observed = family_of(model, parameters, log_density, observe)
    varied = shapes_of(family.varied)
    centres = _Centres.zero(count_of(observed), count_of(varied))
    of_u = ColumnMethod(Spectral(), centres.places("u"))
    of_f = ColumnMethod(Derandomized(lag=family.chain.traits().lag), centres.places("f"))
    method = ByColumns((of_u, of_f))

    def run(centres: _Centres, method: ByColumns, **settings: Any) -> Estimate:
        settings |= {"key": key, "chains": chains, "burn_in": burn_in}
        result = simulate(_Scored(family, centres), method, **settings)
        return result if chains is None else result.pool()

    with silencing(ReliabilityWarning):
        # The pilot needs no error bar. In a direct call it has one, to share the run's kernel.
        in_pilot = ByColumns(()) if under_transformation((family, key)) else method
        pilot_steps = min(steps, max(steps // _PILOT_PARTS, _SHORTEST_PILOT))
        pilot = run(centres, in_pilot, steps=pilot_steps)
        # Under `jit` a faulty pilot gives NaN, and the run itself should name the fault.
        centres, squares = jax.tree.map(
            namespace(pilot).nan_to_num, (centres.improved(pilot), centres.mean_squares(pilot))
        )
        causes = check_single_steps(model, family, centres.f, squares.score, key, burn_in)
        whole = run(centres, method, steps=steps, progress=progress)
    result = _named(_concluded(centres, whole._statistics, causes), observed, varied)
    report(result)
    return result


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

    def places(self, name: str) -> range:
        """Where one of the `_Columns` lies among them all."""
        sizes = [part.size for part in self.no_columns()]
        first = sum(sizes[: _Columns._fields.index(name)])
        return range(first, first + getattr(self.no_columns(), name).size)

    def columns(self, numbers: Float[Array, " column"]) -> _Columns:
        """Any attribute of a run's `Estimate`, by name."""
        xp, like = namespace(self, numbers), self.no_columns()
        parts = xp.split(xp.asarray(numbers), np.cumsum([x.size for x in like])[:-1])
        return _Columns(*(part.reshape(x.shape) for part, x in zip(parts, like, strict=True)))

    def mean_squares(self, run: Estimate) -> _Columns:
        return self.columns(run.variance + run.mean * run.mean)


class _ScoredState(NamedTuple):
    inner: PyTree
    e: Theta
    recent: Float[Array, "recent parameter"]  # the lag − 1 scores that a regeneration keeps
    g: Float[Array, " value"]
    columns: _Columns


class _Scored(AbstractWrapper):
    """The chain at θ, carrying the forward scan of its scores."""

    family: Family
    centres: _Centres

    @property
    def chain(self) -> AbstractChain:
        return self.family.chain

    def init(self, key: PRNGKeyArray, /) -> _ScoredState:
        zero = self.centres.no_columns()
        recent = jnp.zeros((self.chain.traits().lag - 1, *zero.e.shape), zero.e.dtype)
        return _ScoredState(self.chain.init(key), zero.e, recent, zero.f, zero)

    def noise(self, draw: Noise, /) -> tuple[PyTree, PyTree]:
        return self.family.noise(draw)

    def _wrapped_step(self, state: _ScoredState, noise: tuple[PyTree, PyTree], /) -> Step:
        step = self.family.step(state.inner, noise)
        move, s, dtype = step.move, step.s, step.s.dtype

        w = jnp.where(move.atom == 0, jnp.asarray(move.weight, dtype), 0)
        # A weight out of range is for the drivers to name, and must not spoil the values first.
        e = state.e - cut_off(state.e, jnp.nan_to_num(w).clip(0, 1), state.recent.sum(0)) + s
        recent = jnp.concatenate([s[None], state.recent])[:-1]

        is_sound = (step.d >= 0) & (step.d < np.inf)
        d, g = jnp.where(is_sound, step.d, 1), step.f - self.centres.f
        e_d = (e - self.centres.e) * d + jnp.where(is_sound, step.stretch, 0)
        columns = _Columns(
            f=g * d,
            e=e_d,
            u=jnp.outer(g, e_d) + (step.df - self.centres.u) * d,
            d=d,
            score=s,
            hindsight=jnp.outer(state.g, s),
            information=step.information,
            undefined=~step.is_finite,
            unscored=step.unscored,
        )
        columns = jax.tree.map(lambda x: jnp.asarray(x, dtype), columns)
        reported = None if move.duration is None else jnp.where(is_sound, 1, step.d)
        return _ScoredState(step.state, e, recent, g, columns), Move(w, 0, reported), step.signals

    def observe(self, state: _ScoredState, /) -> Float[Array, " column"]:
        return ravel_pytree(state.columns)[0]

    def traits(self) -> Traits:
        return Traits(lag=self.chain.traits().lag)  # Not stationary: e starts at 0.

    def valid(self) -> Bool[ArrayLike, ""]:
        return self.chain.valid()


@in_callers_mesh
@numpy_unless_traced
def _concluded(
    centres: _Centres, statistics: SufficientStatistics, by_single_steps: Causes
) -> dict[str, Any]:
    """The numbers of a `FunctionEstimate`, each by value and parameter."""
    xp, columns = namespace(centres, statistics), centres.columns
    # A product of two light tails looks heavy for a long time, so its factors are judged instead.
    alarms, draws = statistics.sums.alarms, statistics.sums.draws[0, 0]
    is_u = np.isin(np.arange(len(alarms.heavy_tail)), centres.places("u"))[:, None]
    alarms = alarms._replace(heavy_tail=xp.where(is_u, 0, alarms.heavy_tail))
    run = estimate_of(statistics.with_sums(alarms=alarms), ())
    mean, status = columns(run.mean), columns(run.status)
    # The weights enter the value itself, so the checks of f by its cycles apply. It need not vary.
    varies = (status.f != Status.CONSTANT) & (status.f != Status.ZERO_VARIANCE)
    value, mcse = centres.improved(run).u, columns(run.mcse).u / mean.d
    wrong = _scores_are_wrong(mean, centres.mean_squares(run), draws)
    unscored = mean.unscored > 0  # Single steps fail for that too, but it says more.
    causes = xp.where(wrong, Cause.SCORES, by_single_steps * ~unscored).astype(np.int32)
    flags = gravest(
        flags_of(status.u),
        (flags_of(status.f) * varies)[:, None],
        flag(Status.HEAVY_TAIL, status.score == Status.HEAVY_TAIL),
        flag(Status.LOW_PRECISION, rounds_away(value, mcse)),
        flag(Status.BAD_SCORES, mean.undefined > 0),
        flag(Status.WRONG_DENSITY, wrong.any() | (causes != Cause.NONE)),
        flag(Status.UNSCORED_DURATIONS, unscored),
    )

    def known(number: Array) -> Array:
        return xp.where(flags_fault(flags), np.nan, number)

    return {
        "value": known(value),
        "mcse": known(mcse),
        "dof": known(columns(run.dof).u),
        "status": status_of(flags),
        "_skew": columns(run._skew).u,
        "_excess": columns(run._excess).u,
        "_remark": xp.broadcast_to(
            len(Cause) * np.arange(len(causes), dtype=np.int32) + causes, value.shape
        ),
    }


def _scores_are_wrong(
    mean: _Columns, squares: _Columns, draws: Scalar
) -> Bool[Array, " parameter"]:
    return (
        wrong_scores(mean.score, squares.score, draws)
        | wrong_scores(mean.hindsight, squares.hindsight, draws).any(0)
        | wrong_information(mean.information, squares.information, squares.score, draws)
    )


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
    names = column_names(tuple((name or "parameters" * bool(axes), axes) for name, axes in varied))
    return FunctionEstimate(
        **own,
        _rank=own["value"].ndim,
        _variables=variables if name else None,
        _remarks=tuple(cause.explained(name) for name in names for cause in Cause),
    )

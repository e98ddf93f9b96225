"""What a model is: something that makes one move and reports its weight."""

import abc
import contextlib
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
from jaxtyping import ArrayLike, Bool, Float, Int, PRNGKeyArray, PyTree

from jregen._validation import (
    TRACER_ERRORS,
    require,
    require_function,
    require_function_or_none,
    whole_number,
)
from jregen._warnings import warn
from jregen.random import Noise

_NOISE_NAMES = ("noise", "key", "rng", "draw", "normal", "uniform", "u", "z", "eps")


class Move(NamedTuple):
    """What a step reports about the move it made.

    Attributes:
        weight: The chance that the new state opens a cycle, given both ends of the move, or
            `None` if there are no weights.
        atom: Which regeneration sequence that cycle would belong to, counted from 0.
        duration: The time spent in the *new* state. `None` means discrete time.
    """

    weight: Float[ArrayLike, ""] | Any
    atom: Int[ArrayLike, ""] = 0
    duration: Float[ArrayLike, ""] | None = None


class Traits(NamedTuple):
    """Facts about a model, by which jregen refuses a method that does not suit it.

    Attributes:
        atoms: How many atoms its moves report, or `None` if that is not known.
        lag: The number of steps that its minorization spans.
        stationary: Whether it starts in its stationary law, and so has no start-up bias.
    """

    atoms: int | None = 1
    lag: int = 1
    stationary: bool = False


class Weighting(NamedTuple):
    """What the drivers know of a model's weights, beside its public `Traits`."""

    every_atom: bool = False  # whether the default method is to use all the atoms
    fit: str | None = None  # the digest of the fit that gives the weights, if one does

    @property
    def bounded(self) -> bool:
        """Whether the weights are chances. Fitted ones can exceed 1."""
        return self.fit is None


class Signals(NamedTuple):
    """What one step of a sampler tells of its own health. The drivers turn these into statuses.

    Attributes:
        divergent: Whether its trajectory diverged.
        drift: The change in log density across the local move, whose mean is 0 if the move leaves
            the target invariant.
        rounding: The spacing of floating-point numbers near the log density.
        pilot_warned: Whether tuning warned of its pilot run.
    """

    divergent: Bool[ArrayLike, ""] = False
    drift: Float[ArrayLike, ""] = 0.0
    rounding: Float[ArrayLike, ""] = 0.0
    pilot_warned: Bool[ArrayLike, ""] = False


class AbstractChain(eqx.Module):
    """A Markov chain. Write it for one chain and one step, and jregen runs many at once.

    Draw 0 of a path is the state after the first move from `init`, so every draw has a weight.
    """

    @abc.abstractmethod
    def init(self, key: PRNGKeyArray, /) -> PyTree:
        """The state before the first move."""

    def noise(self, draw: Noise, /) -> PyTree:
        """The random input of one step. It cannot see the state, so it is drawn in blocks."""
        return draw.key()

    @abc.abstractmethod
    def step(self, state: Any, noise: Any, /) -> tuple[PyTree, Move | Float[ArrayLike, ""]]:
        """The next state, and the move's weight or its `Move`."""

    def position(self, state: Any, /) -> PyTree:
        """The part of the state that observables see, without any bookkeeping."""
        return state

    def observe(self, position: Any, /) -> PyTree:
        """The value to average: a scalar, or any pytree, which is flattened to a vector."""
        return position

    def traits(self) -> Traits:
        """The model's `Traits`: its atoms, its lag and whether it starts stationary."""
        return Traits()

    def valid(self) -> Bool[ArrayLike, ""]:
        """Whether the parameters are in range. If traced ones are not, results get a status."""
        return True

    def _weighting(self) -> Weighting:
        return Weighting()

    def _signalling_step(self, state: Any, noise: Any, /) -> tuple[PyTree, Move, Signals | None]:
        """`take_step`, and a sampler's signals. The drivers call this."""
        return *_read_step(self, state, noise), None


class Chain(AbstractChain):
    """A model made of plain functions.

    Args:
        init: `init(key)` gives the state before the first move.
        step: `step(state, key)` gives `(state, weight)` or `(state, Move(...))`. For `Spectral` and
            `Auto`, which need no weights, it may give the state alone. JAX traces it, so it must
            draw from the key alone, and have no Python `if` on the state.
        observe: `observe(state)` gives the value to average. The default is the state.
        noise: `noise(draw)` takes what one step needs from a `jregen.random.Noise`. `step` then
            receives that in place of a key, which is several times faster.
        lag: The number of steps that the minorization spans.
        stationary: Whether `init` draws from the stationary law.
        atoms: How many atoms its moves report. With more than one the default method is
            `MultiAtom`. If it is not given, the default uses atom 0 alone.
    """

    _init: Callable[[PRNGKeyArray], PyTree]
    _step: Callable[[Any, Any], PyTree]
    _observe: Callable[[Any], PyTree] | None
    _noise: Callable[[Noise], PyTree] | None
    _traits: Traits = eqx.field(static=True)

    def __init__(
        self,
        init: Callable[[PRNGKeyArray], PyTree],
        step: Callable[[Any, Any], PyTree],
        observe: Callable[[Any], PyTree] | None = None,
        *,
        noise: Callable[[Noise], PyTree] | None = None,
        lag: int = 1,
        stationary: bool = False,
        atoms: int | None = None,
    ) -> None:
        require_function(init=init, step=step)
        require_function_or_none(observe=observe, noise=noise)
        if noise is not None:
            _warn_if_noise_comes_first(step)
        self._init, self._step, self._observe, self._noise = init, step, observe, noise
        atoms = None if atoms is None else whole_number("atoms", atoms, least=1)
        self._traits = Traits(atoms, whole_number("lag", lag, least=1), stationary)

    def init(self, key: PRNGKeyArray, /) -> PyTree:
        try:
            return self._init(key)
        except TypeError as error:
            if takes(self._init, 1):
                raise
            swapped = takes(self._init, 2) and takes(self._step, 1)
            raise ValueError(_SWAPPED_FUNCTIONS if swapped else _INIT_ARGUMENTS) from error

    def noise(self, draw: Noise, /) -> PyTree:
        return draw.key() if self._noise is None else self._noise(draw)

    def step(self, state: Any, noise: Any, /) -> tuple[PyTree, Move | Float[ArrayLike, ""]]:
        try:
            return self._step(state, noise)
        except TypeError as error:
            if takes(self._step, 2):
                raise
            raise ValueError(_STEP_ARGUMENTS) from error

    def observe(self, position: Any, /) -> PyTree:
        return position if self._observe is None else self._observe(position)

    def traits(self) -> Traits:
        return self._traits

    def _weighting(self) -> Weighting:
        return Weighting(every_atom=self._traits.atoms not in (None, 1))


NO_WEIGHT = (
    "step must return (new state, weight) or (new state, Move(weight, atom, duration)). If it "
    "returns the state alone, use the method jregen.Spectral() or jregen.Auto(), which need no "
    "weights."
)
_SWAPPED_FUNCTIONS = "init and step seem to be swapped. The order is jregen.Chain(init, step)."
_INIT_ARGUMENTS = "init must take one argument, a key, even if it is unused: lambda key: 0.0."
_STEP_ARGUMENTS = (
    "step must take two arguments, as step(state, key). Bind any others with functools.partial."
)
_SWAPPED_ARGUMENTS = (
    "step seems to take its arguments as (key, state). The state comes first: step(state, key)."
)
_SWAPPED_RESULTS = "step seems to return (weight, state). It must return (state, weight)."


def require_chances(chain: AbstractChain, task: str, remedy: str) -> None:
    """Refuse a fitted chain for a task that needs true regenerations."""
    require(
        chain._weighting().bounded,
        f"{task} needs true regenerations, which a fitted chain does not have: its weights can "
        f"exceed 1, so they are not chances. {remedy}",
    )


def take_step(chain: AbstractChain, state: PyTree, noise: PyTree) -> tuple[PyTree, Move]:
    """One step of a chain that must have weights, with its report as a `Move`."""
    state, move = _read_step(chain, state, noise)
    require(move.weight is not None, NO_WEIGHT)
    return state, move


def _read_step(chain: AbstractChain, state: PyTree, noise: PyTree) -> tuple[PyTree, Move]:
    try:
        result = chain.step(state, noise)
    except Exception as error:
        if not isinstance(error, TRACER_ERRORS) and _steps_if_swapped(chain, state, noise):
            raise ValueError(_SWAPPED_ARGUMENTS) from error
        raise
    if jax.tree.structure(result) == jax.tree.structure(state):  # type: ignore[operator]
        return result, Move(None)
    require(type(result) is tuple and len(result) == 2, NO_WEIGHT)
    new, report = result
    is_weight = isinstance(new, Move) or _outline(new) == _outline(0.0)
    swapped = is_weight and _outline(new) != _outline(state) == _outline(report)
    require(not swapped, _SWAPPED_RESULTS)
    return new, report if isinstance(report, Move) else Move(report)


def _outline(tree: PyTree) -> tuple:
    leaves, structure = jax.tree.flatten(tree)
    return structure, [getattr(leaf, "shape", ()) for leaf in leaves]


def _steps_if_swapped(chain: AbstractChain, state: PyTree, noise: PyTree) -> bool:
    try:
        jax.eval_shape(lambda: chain.step(noise, state))
    except Exception:
        return False
    return True


def takes(function: Callable[..., Any], arguments: int) -> bool:
    """Whether it can be called with so many; true if it does not tell."""
    try:
        inspect.signature(function).bind(*[None] * arguments)
    except TypeError:
        return False
    except ValueError:
        pass
    return True


def _warn_if_noise_comes_first(step: Callable[..., Any]) -> None:
    """With `noise`, both arguments may be plain numbers, and then only their names can tell."""
    with contextlib.suppress(ValueError):  # Not every function tells its signature.
        names = list(inspect.signature(step).parameters)
        if names[1:2] == ["state"] and names[0] in _NOISE_NAMES:
            text = f"step is written as step({names[0]}, state), but called as step(state, noise)."
            warn(f"{text} If that is a mistake, swap its arguments.", UserWarning)

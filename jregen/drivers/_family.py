"""A chain as a function of its parameters, with the score and the smooth terms of each move."""

import dataclasses
import inspect
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, PyTree

from jregen._chain import AbstractChain, Move, Signals, require_chances, takes
from jregen._validation import TRACER_ERRORS, parameter, require
from jregen._variables import variables_of
from jregen.drivers._stepping import Stepper, check_model
from jregen.random import Noise

Scalar = Float[Array, ""]
Theta = Float[Array, " parameter"]
Jacobian = Float[Array, "value parameter"]
Shapes = tuple[tuple[str, tuple[int, ...]], ...]  # of each variable, by name


class ScoredMove(NamedTuple):
    """One move of the chain at θ."""

    state: PyTree  # the new one
    move: Move
    signals: Signals | None
    s: Theta  # the score; 0 if it is not finite
    information: Theta  # s² + ∂s/∂θ
    is_finite: Bool[Array, ""]  # whether the log density and its derivatives are
    f: Float[Array, " value"]
    df: Jacobian  # ∂f/∂θ at the new position
    d: Scalar  # the duration: 1 in discrete time
    stretch: Theta  # ∂d/∂θ, where the density cannot have counted it
    unscored: Bool[Array, ""]  # whether θ stretched the duration in a way that is not counted


class Family(eqx.Module):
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

    @property
    def chain(self) -> AbstractChain:
        return self.at(self.theta)

    @property
    def is_traceable(self) -> bool:
        return not isinstance(self.model, AbstractChain)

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

    def moved_to(self, theta: Theta) -> "Family":
        return dataclasses.replace(self, varied=ravel_pytree(self.varied)[1](theta))

    def shifted_parameters(self, shift: Theta) -> PyTree:
        """Those at θ + shift, in NumPy, where a model that JAX cannot trace can take them."""
        leaves, structure = jax.tree.flatten(self.varied)
        parts = np.split(shift, np.cumsum([leaf.size for leaf in leaves])[:-1])
        moved = [x + part.reshape(x.shape) for x, part in zip(leaves, parts, strict=True)]
        return eqx.combine(jax.tree.unflatten(structure, map(np.asarray, moved)), self.fixed)

    def flat_f(self, theta: Theta, position: PyTree) -> Float[Array, " value"]:
        return _flat(self.f(theta, position), theta.dtype)

    def noise(self, draw: Noise) -> tuple[PyTree, PyTree]:
        """The chain's, and its gradient if durations are to be differentiated."""
        if not self.hides_durations:
            return self.chain.noise(draw), None
        return _with_gradient(lambda theta: self.at(theta).noise(draw), self.theta)

    def step(self, state: PyTree, noise: tuple[PyTree, PyTree]) -> ScoredMove:
        """One step of the chain at θ, with all that the derivative takes from it."""
        chain, theta = self.chain, self.theta
        after, move, signals = chain._signalling_step(state, noise[0])
        old, new = chain.position(state), chain.position(after)
        log_p, s, curvature = _two_derivatives(
            lambda x: self.log_p(x, old, new, move.duration), theta
        )
        information = s * s + curvature
        is_finite = jnp.isfinite(log_p) & jnp.isfinite(information).all()
        f, df = _with_gradient(lambda x: self.flat_f(x, new), theta)
        stretch, unscored = jnp.zeros_like(theta), jnp.asarray(False)
        if self.hides_durations:
            stretch, unscored = self._stretch(state, noise)
        return ScoredMove(
            state=after,
            move=move,
            signals=signals,
            s=jnp.where(is_finite, s, 0),
            information=jnp.where(is_finite, information, 0),
            is_finite=is_finite,
            f=f,
            df=df,
            d=jnp.asarray(1 if move.duration is None else move.duration, theta.dtype),
            stretch=stretch,
            unscored=unscored,
        )

    def _stretch(self, state: PyTree, noise: tuple[PyTree, PyTree]) -> tuple[Theta, Array]:
        """∂d/∂θ where the density cannot have counted it, and whether that is in doubt.

        If the new position stays put as θ changes, it does not show the duration. If it moves, the
        duration must be a part of it, and the density must read it.
        """
        theta = self.theta
        drawn, gradient = noise

        def moved(other: Theta) -> tuple[Array, Array, Array]:
            shift = jax.tree.map(lambda slopes: slopes @ (other - theta), gradient)
            chain = self.at(other)
            after, move, _ = chain._signalling_step(state, eqx.apply_updates(drawn, shift))
            old, new = chain.position(state), chain.position(after)
            reals = _flat(eqx.filter(new, eqx.is_inexact_array), theta.dtype)
            return (
                jnp.asarray(move.duration, theta.dtype),
                reals,
                self.log_p(theta, old, new, None),
            )

        of_duration, of_position, of_density = jax.jacfwd(moved)(theta)
        moves = (of_position != 0).any(0)
        is_scored = jnp.isclose(of_position, of_duration, atol=0).any(0) & (of_density != 0)
        return jnp.where(moves, 0, of_duration), (moves & (of_duration != 0) & ~is_scored).any()


def _names_duration(log_density: Callable[..., Any]) -> bool:
    return "duration" in list(inspect.signature(log_density).parameters)[3:]


def family_of(
    model: Callable, parameters: PyTree, log_density: Callable, observe: Callable | None
) -> tuple[Family, Any]:
    """The checked arguments, and the variables of the observable."""
    require(
        takes(log_density, 3) or _names_duration(log_density),
        "log_density must take three arguments, as log_density(parameters, old, new).",
    )
    varied, fixed = eqx.partition(parameters, _is_real)
    varied = jax.tree.map(lambda x: parameter("parameters", x), varied)
    require(
        count_of(shapes_of(varied)) > 0, f"parameters must hold a number, but is {parameters!r}."
    )
    check_model(chain := model(eqx.combine(varied, fixed)))
    require_chances(chain, "derivative", "Give it a model with the weights of a minorization.")
    family = Family(model, log_density, observe, varied, fixed)
    try:
        jax.eval_shape(lambda theta: check_model(family.at(theta)), family.theta)
    except (*TRACER_ERRORS, ValueError) as error:
        if observe is None:
            raise ValueError(_UNTRACEABLE) from error
        family = Family(chain, log_density, observe, varied, fixed)
    description = Stepper(chain, lambda x: family.f(family.theta, x)).description
    draw, _ = description.row
    require(draw.weights is not None, "derivative needs a step that reports a weight.")
    if draw.durations is not None and not _names_duration(log_density):
        require(family.model is not chain, _UNTRACEABLE)
        family = Family(model, log_density, observe, varied, fixed, hides_durations=True)
    return family, description.variables or (("", draw.values.shape),)


_UNTRACEABLE = (
    "JAX cannot trace model(parameters), and so cannot tell how its observable or its durations "
    "depend on them. Pass observe=, and in continuous time give log_density an argument named "
    "`duration`."
)


def _is_real(leaf: Any) -> bool:
    dtype = leaf.dtype if eqx.is_array(leaf) else type(leaf)
    return eqx.is_array_like(leaf) and any(
        jnp.issubdtype(dtype, kind) for kind in (jnp.floating, jnp.integer)
    )


def shapes_of(tree: PyTree) -> Shapes:
    """As `variables_of`, where a bare array has an empty name."""
    named: Any = variables_of(tree)
    return named or tuple(("", np.shape(x)) for x in jax.tree.leaves(tree))


def count_of(variables: Shapes) -> int:
    return sum(math.prod(shape) for _, shape in variables)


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

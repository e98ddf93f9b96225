"""Testing on single steps that a derivative's terms carry all the dependence on each parameter.

Let h be (f − f₀) d or d of the next draw, and b that of an independent draw from the same state.
If they do, then from any state

    d/dθ E h = E R,      R = s (h − b) + ∂h/∂θ

where the last term holds the new state fixed. So the change in h from θ to θ + Δ, with the same
noise, has the mean of Δ R(θ + uΔ), for u uniform on (0, 1). The h of one more step, taken at θ,
shows a random choice that acts only later.
"""

import copy
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from jregen._chain import AbstractChain, Move
from jregen._meshes import in_callers_mesh
from jregen._validation import is_traced
from jregen._wrapper import AbstractWrapper, Step
from jregen._xla import choose, constant, namespace, numpy_unless_traced
from jregen.checks._density import Causes, StepSums, cause_of_gaps
from jregen.drivers._family import Family, ScoredMove, Theta
from jregen.drivers._sample import sample
from jregen.drivers._stepping import Stepper
from jregen.random import Noise

_CHAINS, _STEPS = 16, 1250
_RELATIVE_SHIFT = 0.1  # of the parameter
_SHIFT_IN_ERRORS = 0.2  # of 1 / √E s², within which a move's law changes little
_BUILT_POINTS = np.array([0, 0.5, 1])  # A model that must be built beforehand has u = 1/2.
_ROUNDINGS = 16

Shifts = Float[Array, "shift parameter"]
Terms = Float[Array, "step h"]


def check_single_steps(
    model: Callable[[PyTree], AbstractChain],
    family: Family,
    f0: Float[Array, " value"],
    information: Theta,
    key: PRNGKeyArray,
    burn_in: int,
) -> Causes:
    """What is wrong in each parameter, which is shifted to either side. `information` is E s²."""
    skipped: Any = np.int32(min(burn_in, _STEPS))  # A wild start would only cost the test power.
    if family.is_traceable:
        shifts = _shifts(*constant((family.varied, information)))
        causes = _causes(_Probe(family, None, shifts, f0, skipped), key)
    elif is_traced(family.varied):
        return np.zeros(len(information), np.int32)  # type: ignore[return-value]
    else:  # Each model has to be built beforehand, from numbers that are not traced.
        shifts = _shifts(family.varied, np.zeros(len(information)))
        probes = (_probe_by_building(model, family, shift, f0, skipped) for shift in shifts)
        each = [np.zeros(1, np.int32) if x is None else _causes(x, key) for x in probes]
        causes = namespace(each).concatenate(each)
    return causes.reshape(2, -1).max(0)


@in_callers_mesh
@numpy_unless_traced
def _shifts(varied: PyTree, information: Float[Any, " parameter"]) -> Shifts:
    """Each parameter away from 0, and then each toward it, but never across."""
    xp = namespace(varied, information)
    theta = xp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(varied)])
    most = _SHIFT_IN_ERRORS / xp.sqrt(information)
    outward = xp.minimum(most, _RELATIVE_SHIFT * xp.maximum(abs(theta), 1))
    inward = xp.where(theta == 0, outward, xp.minimum(most, _RELATIVE_SHIFT * abs(theta)))
    sign = xp.where(theta < 0, -1, 1)
    return xp.concatenate([xp.diag(sign * outward), xp.diag(-sign * inward)])


def _probe_by_building(
    model: Callable[[PyTree], AbstractChain], family: Family, shift: Theta, f0: Array, skipped: Any
) -> "_Probe | None":
    """For a model that JAX cannot trace. There is none if that side of θ gives no such model."""
    try:
        chains = tuple(model(family.shifted_parameters(point * shift)) for point in _BUILT_POINTS)
        probe = _Probe(family, chains, shift[None], f0, skipped)
        Stepper(probe, None)
    except Exception:  # The user's code may refuse a parameter that they never asked about.
        return None
    return probe


def _causes(probe: "_Probe", key: PRNGKeyArray) -> Int[Array, " shift"]:
    last = int(probe.skipped) + _STEPS - 1
    ends = sample(probe, key=key, steps=1, burn_in=last, chains=_CHAINS).values
    return _judged(constant(ends[:, 0]), probe.no_sums())


@in_callers_mesh
@numpy_unless_traced
def _judged(by_chain: Float[Array, "chain column"], like: StepSums) -> Int[Array, " shift"]:
    parts = namespace(by_chain).split(by_chain, np.cumsum([x.size for x in like])[:-1], 1)
    each = StepSums(*(part.reshape(-1, *x.shape) for part, x in zip(parts, like, strict=True)))
    sums = StepSums(*(part.sum(0) for part in each))
    return cause_of_gaps(sums._replace(largest=each.largest.max(0)))


class _ProbeState(NamedTuple):
    inner: PyTree
    clock: Int[Array, ""]
    sums: StepSums


class _ProbeNoise(NamedTuple):
    own: PyTree  # of the step that the chain keeps, which gives b
    next: PyTree
    points: Float[Array, "3"]  # 0, u and 1
    shifted: PyTree  # the same numbers at each point of each shift


class _Outcome(NamedTuple):
    """Of the step at one point of one shift."""

    h: Terms
    R: Terms  # times Δ
    rounding: Terms
    is_defined: Bool[Array, ""]


class _Probe(AbstractWrapper):
    """The chain at θ, which tries each step at other parameters too, and observes the sums."""

    family: Family
    built: tuple[AbstractChain, ...] | None  # at each point of the one shift, if not traceable
    shifts: Shifts
    f0: Float[Array, " value"]
    skipped: Int[Array, ""]

    def no_sums(self) -> StepSums:
        def zeros(*shape: int) -> Any:
            return np.zeros((len(self.shifts), *shape), jnp.result_type(float))

        by_h = zeros(2, len(self.f0) + 1)
        return StepSums(by_h, by_h, by_h, by_h, by_h, by_h, zeros(len(self.f0)), zeros())

    def init(self, key: PRNGKeyArray, /) -> _ProbeState:
        return _ProbeState(self.family.chain.init(key), jnp.int32(0), self.no_sums())

    def noise(self, draw: Noise, /) -> _ProbeNoise:
        own, following = self.family.noise(draw), self.family.noise(draw)
        points = jnp.array([0, draw.uniform(), 1] if self.built is None else _BUILT_POINTS)
        # A copy of the source repeats its numbers.
        shifted = self._at_each(points, lambda family, *_: family.noise(copy.copy(draw)), None)
        return _ProbeNoise(own, following, points, shifted)

    def observe(self, state: _ProbeState, /) -> Float[Array, " column"]:
        return ravel_pytree(state.sums)[0]

    def _wrapped_step(self, state: _ProbeState, noise: _ProbeNoise, /) -> Step:
        kept = self.family.step(state.inner, noise.own)
        b = self._h(kept)

        def outcome(family: Family, shift: Theta, shifted_noise: PyTree) -> _Outcome:
            step = family.step(state.inner, shifted_noise)
            following = self.family.step(step.state, noise.next)
            h = jnp.stack([self._h(step), self._h(following)])
            stretch = step.stretch @ shift
            smooth = jnp.append(step.df @ shift * step.d + (step.f - self.f0) * stretch, stretch)
            R = step.s @ shift * (h - b) + jnp.stack([smooth, jnp.zeros_like(smooth)])
            sizes = jnp.stack([jnp.append(abs(x.f), 1) * x.d for x in (step, following)])
            is_defined = step.is_finite & (step.d >= 0) & jnp.isfinite(h + R).all()
            rounding = _ROUNDINGS * jnp.finfo(h.dtype).eps * sizes
            return _Outcome(h, R, rounding, is_defined & jnp.all(family.chain.valid()))

        every = self._at_each(noise.points, outcome, noise.shifted)
        start, between, end = (_row(every, place) for place in range(3))
        change = end.h - start.h
        gap = change - between.R
        observable_gap, allows_move = jax.vmap(lambda x: self._held(state.inner, kept, x))(
            self.shifts
        )
        terms = StepSums(
            gap=gap,
            squared_gap=gap * gap,
            size=abs(change),
            bend=(start.R + end.R) / 2 - between.R,
            rounding=every.rounding.max(0),
            largest=abs(start.h - b),
            observable_gap=observable_gap,
            undefined=~(every.is_defined.all(0) & allows_move),
        )
        sums = jax.tree.map(jnp.add, state.sums, terms)
        sums = sums._replace(largest=jnp.maximum(state.sums.largest, terms.largest))
        sums = choose(state.clock < self.skipped, state.sums, sums)
        return _ProbeState(kept.state, state.clock + 1, sums), Move(None), None

    def _h(self, step: ScoredMove) -> Float[Array, " h"]:
        return jnp.append(step.f - self.f0, 1) * step.d

    def _held(self, state: PyTree, step: ScoredMove, shift: Theta) -> tuple[Array, Array]:
        """For a move made at θ: the gap in f d at θ + Δ, and whether its density there is real."""
        family, other = self.family, self.family.theta + shift
        old, new = family.chain.position(state), family.chain.position(step.state)
        gap = (family.flat_f(other, new) - step.f - step.df @ shift) * step.d
        return gap, ~jnp.isnan(family.log_p(other, old, new, step.move.duration))

    def _at_each(
        self,
        points: Float[Array, "3"],
        function: Callable[[Family, Theta, PyTree], Any],
        each: PyTree,
    ) -> Any:
        """`function(family, Δ, own)`, with points and shifts as two leading axes, as in `each`."""

        def at_point(family: Family, point: Any, own: PyTree) -> Any:
            def of_shift(shift: Theta, own: PyTree) -> Any:
                return function(family.moved_to(family.theta + point * shift), shift, own)

            return jax.vmap(of_shift)(self.shifts, own)

        if self.built is None:
            return jax.vmap(functools.partial(at_point, self.family))(points, each)
        found = [
            at_point(
                dataclasses.replace(self.family, model=chain), points[place], _row(each, place)
            )
            for place, chain in enumerate(self.built)
        ]
        return jax.tree.map(lambda *parts: jnp.stack(parts), *found)


def _row(tree: PyTree, place: int) -> PyTree:
    return jax.tree.map(lambda x: x[place], tree)

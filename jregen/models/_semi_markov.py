"""Any chain as the jumps of a process in continuous time."""

from collections.abc import Callable
from typing import Any

from jaxtyping import ArrayLike, Bool, Float, PRNGKeyArray, PyTree

from jregen._chain import AbstractChain, Traits, Weighting
from jregen._validation import require, require_function_or_none
from jregen._wrapper import AbstractWrapper, Step
from jregen.random import Noise

Time = Float[ArrayLike, ""]


class SemiMarkov(AbstractWrapper):
    """A process that visits the positions of `chain` and stays in each for a random time.

    Means become time averages, π(f E D) / π(E D) for holding times D, and σ² is per unit of time.
    The weights are those of `chain`. Give either `holding` or `mean_holding`.

    Args:
        chain: The chain of jumps, in discrete time.
        holding: `holding(position, key)` draws the time spent at a position.
        mean_holding: `mean_holding(position)` gives its mean, which is used in place of a draw
            (discrete-time conversion). The time average is the same, but **σ² is smaller** by
            π((f − mean)² Var D) / π(E D): it describes this estimator, not the real process.
        noise: `noise(draw)` takes what `holding` needs from a `jregen.random.Noise`. `holding`
            then receives that in place of a key, which is several times faster.
    """

    chain: AbstractChain
    _holding: Callable[[Any, Any], Time] | None
    _mean_holding: Callable[[Any], Time] | None
    _noise: Callable[[Noise], PyTree] | None

    def __init__(
        self,
        chain: AbstractChain,
        holding: Callable[[Any, Any], Time] | None = None,
        *,
        mean_holding: Callable[[Any], Time] | None = None,
        noise: Callable[[Noise], PyTree] | None = None,
    ) -> None:
        require(isinstance(chain, AbstractChain), "SemiMarkov takes a chain, then holding times.")
        require(
            (holding is None) != (mean_holding is None),
            "Give either holding(position, key) or mean_holding(position), but not both.",
        )
        require(noise is None or holding is not None, "noise applies only with holding.")
        require_function_or_none(holding=holding, mean_holding=mean_holding, noise=noise)
        self.chain, self._noise = chain, noise
        self._holding, self._mean_holding = holding, mean_holding

    def init(self, key: PRNGKeyArray, /) -> PyTree:
        return self.chain.init(key)

    def noise(self, draw: Noise, /) -> tuple[PyTree, PyTree]:
        jump = self.chain.noise(draw)
        return jump, draw.key() if self._noise is None else self._noise(draw)

    def _wrapped_step(self, state: Any, noise: tuple[PyTree, PyTree], /) -> Step:
        state, move, signals = self.chain._signalling_step(state, noise[0])
        require(move.duration is None, "This chain has durations already; wrap its chain of jumps.")
        duration = self._duration(self.chain.position(state), noise[1])
        require(duration is not None, "The holding time is None. Return it from the function.")
        return state, move._replace(duration=duration), signals

    def position(self, state: Any, /) -> PyTree:
        return self.chain.position(state)

    def observe(self, position: Any, /) -> PyTree:
        return self.chain.observe(position)

    def traits(self) -> Traits:
        # A time average is a ratio, and has a start-up bias from any start.
        return self.chain.traits()._replace(stationary=False)

    def _weighting(self) -> Weighting:
        return self.chain._weighting()

    def valid(self) -> Bool[ArrayLike, ""]:
        return self.chain.valid()

    def _duration(self, position: PyTree, noise: PyTree) -> Time:
        if self._holding is not None:
            return self._holding(position, noise)
        assert self._mean_holding is not None
        return self._mean_holding(position)

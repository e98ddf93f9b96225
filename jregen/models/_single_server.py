"""The single-server queue as a discrete-event system with clocks."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from jregen._chain import AbstractChain, Move
from jregen._validation import parameter, require
from jregen.random import Noise

Scalar = Float[Array, ""]
Sampler = Callable[[Noise], Float[ArrayLike, ""]]


class _Law(NamedTuple):
    sample: Sampler
    second_moment: float


_LAWS = {
    "exponential": _Law(lambda draw: draw.exponential(), 2.0),
    "erlang": _Law(lambda draw: draw.exponential(2).mean(), 1.5),
    "uniform": _Law(lambda draw: 2 * draw.uniform(), 4 / 3),
    "fixed": _Law(lambda draw: 1.0, 1.0),
}


class Clocks(NamedTuple):
    """The queue just after an event."""

    customers: Int[Array, ""]  # waiting or in service
    arrival: Scalar  # the time until the next arrival
    departure: Scalar  # the time until the service ends; 0 if the server is idle


class SingleServer(AbstractChain):
    """The number of customers in a GI/G/1 queue in continuous time, starting empty.

    A step is one arrival or departure, and its duration is the time to the next (Henderson and
    Glynn 1999, Example 1). The position has `.customers` and the clocks `.arrival` and
    `.departure`. An arrival at an empty queue sets both clocks afresh and has weight 1, whatever
    the laws. In a tie the departure comes first.

    A law has mean 1. It is "exponential", "erlang" (two phases), "uniform" (on 0 to 2), "fixed",
    or a function that draws a time from a `jregen.random.Noise`.

    Args:
        load: The arrival rate ρ, below 1. The service rate is 1.
        arrivals: The law of `load` × the time between arrivals.
        service: The law of a service time.
    """

    load: Scalar
    arrivals: str | Sampler
    service: str | Sampler

    def __init__(
        self,
        load: Float[ArrayLike, ""],
        arrivals: str | Sampler = "exponential",
        service: str | Sampler = "exponential",
    ) -> None:
        self.load, self.arrivals, self.service = parameter("load", load), arrivals, service
        require(self.valid(), f"load must be strictly between 0 and 1, but is {load}.")
        for name, law in (("arrivals", arrivals), ("service", service)):
            require(
                callable(law) or (isinstance(law, str) and law in _LAWS),
                f"{name} must be one of {', '.join(_LAWS)}, or a function, but is {law!r}.",
            )

    @property
    def mean(self) -> Scalar:
        """The exact mean (Pollaczek–Khinchine), for exponential arrivals and a named service."""
        if self.arrivals != "exponential" or not isinstance(self.service, str):
            raise AttributeError("The exact mean needs exponential arrivals and a named service.")
        return self.load + self.load**2 * _LAWS[self.service].second_moment / (2 * (1 - self.load))

    @property
    def tavc(self) -> Scalar:
        """The exact σ² per unit of time, if both laws are exponential."""
        if not self.arrivals == self.service == "exponential":
            raise AttributeError("The exact σ² needs exponential arrivals and service.")
        return 2 * self.load * (1 + self.load) / (1 - self.load) ** 4

    def init(self, key: PRNGKeyArray, /) -> Clocks:
        return Clocks(jnp.int32(0), jnp.zeros(()), jnp.zeros(()))

    def noise(self, draw: Noise, /) -> tuple[Scalar, Scalar]:
        return _time(self.arrivals, draw) / self.load, _time(self.service, draw)

    def step(self, old: Clocks, fresh: tuple[Scalar, Scalar], /) -> tuple[Clocks, Move]:
        idle = old.customers == 0
        arrives = idle | (old.arrival < old.departure)
        customers = old.customers + jnp.where(arrives, jnp.int32(1), -1)
        arrival = jnp.where(arrives, fresh[0], old.arrival - old.departure)
        departure = jnp.where(arrives & ~idle, old.departure - old.arrival, fresh[1])
        new = Clocks(customers, arrival, jnp.where(customers > 0, departure, 0))
        duration = jnp.where(customers > 0, jnp.minimum(arrival, departure), arrival)
        return new, Move(idle.astype(duration.dtype), 0, duration)

    def observe(self, position: Clocks, /) -> Int[Array, ""]:
        return position.customers

    def valid(self) -> Bool[ArrayLike, ""]:
        return (self.load > 0) & (self.load < 1)


def _time(law: str | Sampler, draw: Noise) -> Scalar:
    return jnp.asarray((_LAWS[law].sample if isinstance(law, str) else law)(draw), float)

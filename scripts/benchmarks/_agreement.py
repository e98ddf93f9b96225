"""Every method on two devices, and how far their results lie apart."""

import functools
import tempfile
from collections.abc import Callable
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

import jregen
from jregen import methods, models
from jregen._placement import default_device

Place = Callable[[], AbstractContextManager]  # in which a device is the default one
Results = dict[str, Any]

HEADER = ["Run", "Method", "Median gap", "Largest gap", "Chains that differ", "Verdict"]
AGREES = "agrees"

_CHAINS, _STEPS, _BURN_IN = 64, 2500, 37  # which end between segments, and past the early blocks
_MANY_CHAINS = 2**17  # more than NumPy judges
_WIDEST_GAP = {"float64": 1e-9, "float32": 1e-3}
# A device may round the last bit of a float32 otherwise, and now and then that turns a coin.
_MOST_THAT_DIFFER = {"float64": 0, "float32": _CHAINS // 32}
_TURN = np.array([[0.9, 0.1], [-0.1, 0.9]], np.float32)

_ONE_ATOM = {
    "Derandomized": methods.Derandomized(),
    "Standard": methods.Standard(),
    "Rerandomized": methods.Rerandomized(0.5),
    "BatchMeans": methods.BatchMeans(50),
    "Spectral": methods.Spectral(),
    "Auto": methods.Auto(),
}
_TWO_ATOMS = {
    "MultiAtom": methods.MultiAtom(2),
    "Permuted": methods.Permuted(0, 1),
    "SecondMoment": methods.SecondMoment(0, 1),
    "HittingChance": methods.HittingChance(0, 1),
    "HittingReward": methods.HittingReward(0, 1),
}


class Case(NamedTuple):
    """A run, by name. It is given the place in which to begin, should it use two."""

    name: str
    run: Callable[[Place], Results]


def compare(case: Case, accelerator: Place, cpu: Place) -> list[list[str]]:
    """A row for each method. A gap is a difference in the mean or σ², over the largest of them."""
    with accelerator():
        found = jax.device_get(case.run(cpu))
    with cpu():
        expected = jax.device_get(case.run(cpu))
    precision, rows = jnp.result_type(float).name, []
    for name in expected:
        gaps = _gaps(found[name], expected[name])
        statuses_differ = _by_chain(found[name].status != expected[name].status).any(1)
        differing = int(np.sum(statuses_differ | ~(gaps <= _WIDEST_GAP[precision])))
        agrees = differing <= _MOST_THAT_DIFFER[precision] * len(gaps) // _CHAINS
        numbers = [f"{np.median(gaps):.0e}", f"{gaps.max():.0e}", f"{differing} of {len(gaps):,}"]
        rows.append([case.name, name, *numbers, AGREES if agrees else "DIFFERS"])
    return rows


def _gaps(found: Any, expected: Any) -> Float[np.ndarray, " chain"]:
    gaps = []
    for name in ("mean", "tavc") if isinstance(expected, jregen.Estimate) else ("value",):
        ours, theirs = (_by_chain(getattr(result, name)) for result in (found, expected))
        same = (ours == theirs) | (np.isnan(ours) & np.isnan(theirs))
        scale = np.abs(theirs[np.isfinite(theirs)]).max(initial=np.finfo(theirs.dtype).tiny)
        with np.errstate(invalid="ignore"):
            gaps.append(np.where(same, 0, abs(ours - theirs) / scale).max(1))
    return np.max(gaps, 0)


def _by_chain(array: Any) -> np.ndarray:
    return np.reshape(array, (len(array) if np.ndim(array) else 1, -1))


def _simulate(model: jregen.AbstractChain, chosen: Results, **settings: Any) -> Results:
    run: dict[str, Any] = {"steps": _STEPS, "chains": _CHAINS, "burn_in": _BURN_IN} | settings
    return jregen.simulate(model, chosen, key=jax.random.key(0), devices=[default_device()], **run)


def _queue(cpu: Place, chosen: Results = _ONE_ATOM, chains: int = _CHAINS) -> Results:
    return _simulate(models.WaitingTimes(0.5), chosen, chains=chains)


def _resumed(cpu: Place) -> Results:
    queue = models.WaitingTimes(0.5)
    with tempfile.TemporaryDirectory() as folder:
        run = functools.partial(_simulate, queue, _ONE_ATOM, checkpoint=Path(folder) / "run")
        run(steps=_STEPS // 8)
        with cpu():
            run(steps=_STEPS // 2)
        return run()


def _marks(x: Float[Array, ""]) -> tuple[Array, Array]:
    return x > 1.5, x < 2


def _whole_cycles(cpu: Place) -> Results:
    model = models.Autoregressive(0.5, atoms=2)
    return _simulate(model, _TWO_ATOMS, observe=_marks, whole_cycles=True)


def _turn(x: Float[Array, "2"], key: PRNGKeyArray) -> tuple[Array, jregen.Move]:
    """A step with a product. Its weights mean nothing, and are only to be summed alike."""
    normals = jax.random.normal(key, (3,))
    new = jnp.matmul(_TURN, x) + 1 + normals[:2]
    return new, jregen.Move(0.2, duration=jnp.exp(normals[2] / 4))


def _products(cpu: Place) -> Results:
    chosen = {"Auto with covariance": methods.Auto(covariance=True)}
    return _simulate(jregen.Chain(lambda key: jnp.zeros(2), _turn), chosen)


def _stopped(cpu: Place) -> Results:
    run: dict[str, Any] = {"half_width": 0.02, "max_steps": 10**5, "chains": _CHAINS}
    chosen = {"Derandomized at lag 2": methods.Derandomized(lag=2)}
    model = models.Autoregressive2(0.5, 0.3)  # type: ignore[arg-type]
    return jregen.simulate_until(model, chosen, key=jax.random.key(0), **run)


def _stored(cpu: Place) -> Results:
    model, key = models.Autoregressive(0.5, atoms=2), jax.random.key(0)
    paths = jregen.sample(model, key=key, steps=_STEPS, chains=_CHAINS, observe=_marks)
    return paths.estimate(_ONE_ATOM | _TWO_ATOMS, key=key)


def _halving_density(x: Float[Array, ""], y: Float[Array, ""]) -> Float[Array, ""]:
    return -((y - x / 2) ** 2) / 2


def _fitted(cpu: Place) -> Results:
    """One fit for both devices, since rounding can make each choose other anchors."""
    with cpu():
        model, key = models.Autoregressive(0.5), jax.random.key(0)
        chain = jregen.weights.fit(model, _halving_density, key=key)
    chosen = {"MultiAtom": methods.MultiAtom(16), "Derandomized": methods.Derandomized()}
    return _simulate(chain, chosen)


CASES = [
    Case("queue", _queue),
    Case(
        "queue, judged on the accelerator",
        functools.partial(
            _queue, chosen={"Derandomized": methods.Derandomized()}, chains=_MANY_CHAINS
        ),
    ),
    Case("queue, resumed on the CPU and back", _resumed),
    Case("two atoms, whole cycles", _whole_cycles),
    Case("products and durations", _products),
    Case("stopping rule", _stopped),
    Case("stored paths", _stored),
    Case("fitted weights", _fitted),
]
QUICK_CASES = [Case("queue", functools.partial(_queue, chosen={"Standard": methods.Standard()}))]

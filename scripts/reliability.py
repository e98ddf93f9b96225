"""How often the 95% interval covers, how often sound runs raise an alarm, and bad ones do not.

Every share is over all runs, reliable or not. "OK and misses" is the chance of being misled, and 5%
is its ideal. The sound chains of the first table are burnt in for 2,000 steps. The single chains of
the second are in benchmarks/_one_chain.py. The pools of the third are in benchmarks/_pools.py, and
need ArviZ, BlackJAX and NumPyro. It takes about an hour, much of it in NUTS.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.stats
from _figure import Options, Rows, make_parser, parse, progress, publish
from _replications import markdown
from benchmarks import _one_chain as one_chain
from benchmarks import _pools as pools

import jregen
from jregen import Status, models
from jregen.studies import Study

ALARMS = [Status.WRONG_WEIGHTS, Status.BAD_START, Status.ONE_EXCURSION]
ALARMS += [Status.LONG_MEMORY, Status.HEAVY_TAIL, Status.CHAINS_DISAGREE]
ALARMS += [Status.DRIFT, Status.SHARED_RANDOMNESS]
ALARMS += [Status.LOPSIDED, Status.FROZEN_CHAIN, Status.DEGENERATE_DURATIONS]
POOL_KINDS = ("unconverged", "converged", "slow", "short")
_GROUP = 500


class Case(NamedTuple):
    """`estimate` takes the stored paths of `chains` chains, side by side."""

    kind: str
    name: str
    model: Any
    steps: int
    mean: float = math.nan
    estimate: Callable[[jregen.Path], Any] | None = None
    chains: int = 1


AnyCase = Case | one_chain.OneChain | pools.Stored | pools.Live


def of(transform: Callable) -> Callable[[jregen.Path], Any]:
    """The estimate from other values, or other values and weights, than those of the path."""

    def estimate(path: jregen.Path) -> Any:
        changed = transform(path.values, path.weights)
        return (
            jregen.estimate(*changed)
            if type(changed) is tuple
            else jregen.estimate(changed, path.weights)
        )

    return estimate


def skewed() -> Iterator[Case]:
    queue, ar, scale = models.WaitingTimes, models.Autoregressive(0.9), 0.19**0.5
    for load, steps in ((0.8, 1000), (0.8, 10_000), (0.8, 30_000), (0.5, 1000), (0.9, 10_000)):
        yield Case("skewed", f"queue at {load}", queue(load), steps, load / (1 - load))
    late = of(lambda x, _: x > 15)
    yield Case("skewed", "queue at 0.8, wait > 15", queue(0.8), 10_000, 0.8 * math.exp(-3), late)
    for name, function, mean in (
        ("x²", jnp.square, 1),
        ("exp x", jnp.exp, math.exp(0.5)),
        ("x > 2", lambda x: x > 2, scipy.stats.norm.sf(2)),
    ):
        own = of(lambda x, _, function=function: function(scale * x))
        yield Case("skewed", f"AR(1) at 0.9, {name}", ar, 1000, mean, own)
    for steps in (200, 1000, 10_000):
        yield Case("symmetric", "AR(1) at 0.9", ar, steps, 0)


def sound() -> Iterator[Case]:
    every = {
        "AR(1) at -0.9": models.Autoregressive(-0.9),
        "AR(1) at 0.5": models.Autoregressive(0.5),
        "AR(2) at 0.5, 0.3": models.Autoregressive2(0.5, 0.3),  # type: ignore[arg-type]
        "two states, 0.1": models.TwoState(0.1),
        "pump": models.Pump(),
        "queue at 0.5": models.WaitingTimes(0.5),
        "independent": models.Independent(0.1),
        "birth and death": models.BirthDeath(0.3, 0.5, 20),
        "walk on a circle": models.CircleWalk(),
        "Ehrenfest": models.Ehrenfest(),
        "inventory": models.Inventory(),
        "lazy walk": models.LazyWalk(),
        "repairable": models.Repairable(failure=0.3),
        "single server at 0.5": models.SingleServer(0.5),
    }
    for name, model in every.items():
        yield Case("sound", name, model, 10_000, float(getattr(model, "mean", math.nan)))


def faulty() -> Iterator[Case]:
    ar, iid = models.Autoregressive(0.9), models.Independent(1.0)
    time, tail = np.arange(10_000), jax.scipy.stats.norm.sf
    wrong: dict[str, tuple[Any, float, Callable]] = {
        "AR(1) at 0.9, weights of 1": (ar, 0, lambda x, w: (x, 0 * w + 1)),
        "AR(1) at 0.9, weights of 0.3": (ar, 0, lambda x, w: (x, 0 * w + 0.3)),
        "AR(1) at 0.9, a first draw of 1,000": (ar, 0, lambda x, _: x.at[0].set(1000)),
        "AR(1) at 0.9, plus 20 exp(-t / 300)": (ar, 0, lambda x, _: x + 20 * np.exp(-time / 300)),
        "leaves a constant once": (iid, math.nan, lambda x, _: abs(time - 1e4 * tail(x[0])) < 20),
        "Lomax 1.5": (iid, 2, lambda x, _: tail(x) ** (-1 / 1.5) - 1),
        "half-Cauchy": (iid, math.inf, lambda x, _: 1 / jnp.tan(math.pi / 2 * tail(x))),
    }
    for name, (model, mean, transform) in wrong.items():
        yield Case("faulty", name, model, 10_000, mean, of(transform))
    slow, batches = models.Autoregressive(0.99), jregen.BatchMeans(31)
    yield Case(
        "faulty", "AR(1) at 0.99, batches of 31", slow, 1000, 0, lambda x: x.estimate(batches)
    )

    def one_stuck(paths: jregen.Path) -> Any:
        values, weights = paths.values.at[0].add(10), paths.weights.at[0].set(0)
        return jax.vmap(jregen.estimate)(values, weights).pool()

    quick = models.Autoregressive(0.5)
    yield Case("faulty", "eight chains, one in another mode", quick, 1000, math.nan, one_stuck, 8)


def judge(case: Case, key: jax.Array, runs: int) -> dict[str, Any]:
    method = jregen.Derandomized(lag=case.model.traits().lag)
    estimate = jax.jit(jax.vmap(case.estimate or (lambda path: path.estimate(method))))
    parts, size = [], min(runs, _GROUP)
    for first in range(0, runs, size):
        chains = np.arange(first * case.chains, (first + size) * case.chains)
        paths = pools.paths_of(case.model, key, chains, case.steps, burn_in=2000)
        if case.chains > 1:
            paths = jax.tree.map(lambda x: x.reshape(size, -1, *x.shape[1:]), paths)
        parts.append(estimate(paths))
    found = jax.tree.map(lambda *own: np.concatenate(own), *parts)
    (low, high), reach = found.interval(), scipy.stats.t.ppf(0.975, found.dof - 1) * found.mcse
    known = math.nan if math.isnan(case.mean) else 1
    covers = (low <= case.mean) & (case.mean <= high)
    with np.errstate(invalid="ignore"):
        return {
            "runs": len(low),
            "coverage": known * np.mean(covers),
            "symmetric_coverage": known * np.mean(~(abs(found.mean - case.mean) > reach)),
            "width": np.nanmedian((high - low) / (2 * reach)),
            "alarms": np.isin(found.status, ALARMS).mean(),
            "unreliable": np.mean(~found.reliable),
            "ok_and_misses": known * np.mean(found.reliable & ~covers),
        }


def row_of(index: int, case: AnyCase, options: Options) -> dict[str, Any]:
    key = jax.random.fold_in(jax.random.key(options.seed), index)
    if isinstance(case, Case):
        runs = options.runs if case.kind in ("skewed", "symmetric") else -(-options.runs // 4)
        found = judge(case, key, runs)
    elif isinstance(case, one_chain.OneChain):
        found = one_chain.judge(case, key, -(-options.runs // 2))
    else:
        found = pools.judge(case, key, -(-options.runs // 8))
    return {"kind": case.kind, "chain": case.name, "steps": case.steps} | found


def measure(options: Options) -> dict[str, Rows]:
    cases: list[AnyCase] = [*skewed(), *sound(), *faulty(), *pools.cases(), *one_chain.cases()]
    chosen = [(index, case) for index, case in enumerate(cases) if options.only in case.name]
    return {"reliability": [row_of(*numbered, options) for numbered in progress(chosen, "chains")]}


def percent(share: float) -> str:
    return "" if math.isnan(share) else f"{100 * share:.1f}"


def tabulate(table: Study) -> str:
    """The table of single chains, that of each alarm for one chain, and that of pools."""
    kinds = dict(table.groups("kind"))
    pooled = [kinds.pop(kind) for kind in POOL_KINDS if kind in kinds]
    rules = [kinds.pop(kind) for kind in one_chain.RULES if kind in kinds]
    tables = [[*map(chain_columns, kinds.values())], [*map(rule_columns, rules)]]
    tables.append([*map(pool_columns, pooled)])
    return "\n".join(
        markdown(list(parts[0]), [row for x in parts for row in zip(*x.values(), strict=True)])
        for parts in tables
        if parts
    )


def rule_columns(table: Study) -> dict[str, Any]:
    passed = np.round(1 - table["unreliable"], 12)  # so that equal shares print alike
    with np.errstate(invalid="ignore"):
        misses_if_ok = table["ok_and_misses"] / passed
    return {
        "Rule": table["kind"],
        "Chain": table["chain"],
        "Steps": [f"{steps:,}" for steps in table["steps"]],
        "Runs": [f"{runs:,}" for runs in table["runs"]],
        "Its alarm is": ["false" if sound else "right" for sound in table["sound"]],
        "Has its status, %": map(percent, table["alarms"]),
        "OK, %": map(percent, passed),
        "Misses, %": map(percent, 1 - table["coverage"]),
        "OK and misses, %": map(percent, table["ok_and_misses"]),
        "Misses, % of the OK runs": map(percent, misses_if_ok),
    }


def pool_columns(table: Study) -> dict[str, Any]:
    sizes = zip(table["chains"], table["steps"], strict=True)
    return {
        "Kind": table["kind"],
        "Pool": table["chain"],
        "Chains × steps": [f"{chains:,.0f} × {steps:,}" for chains, steps in sizes],
        "Runs": [f"{runs:,}" for runs in table["runs"]],
        "Covers, %": map(percent, table["coverage"]),
        "Disagree, drift or share, %": map(percent, table["alarms"]),
        "Not reliable as a pool, %": map(percent, table["unreliable"]),
        "Not reliable in `summary`, %": map(percent, table["unreliable_in_summary"]),
        "OK and misses, %": map(percent, table["ok_and_misses"]),
        "ArviZ: R-hat > 1.01, %": map(percent, table["arviz_rhat"]),
        "That, or an ESS under 100 a chain, %": map(percent, table["arviz_rhat_or_ess"]),
    }


def chain_columns(table: Study) -> dict[str, Any]:
    return {
        "Kind": table["kind"],
        "Chain": table["chain"],
        "Steps": [f"{steps:,}" for steps in table["steps"]],
        "Runs": [f"{runs:,}" for runs in table["runs"]],
        "Covers, %": map(percent, table["coverage"]),
        "mean ± t mcse covers, %": map(percent, table["symmetric_coverage"]),
        "Median width over that": [f"{width:.2f}" for width in table["width"]],
        "Alarms, %": map(percent, table["alarms"]),
        "Not reliable, %": map(percent, table["unreliable"]),
        "OK and misses, %": map(percent, table["ok_and_misses"]),
    }


def main(argv: list[str] | None = None) -> None:
    parser = make_parser(__doc__, runs="runs for a coverage (default: 8,000)")
    parser.add_argument("--only", help="run only the chains with this in their name")
    full, quick = {"runs": 8000, "only": ""}, {"runs": 400, "only": "weights of 1"}
    options = parse(parser, argv, full, quick)
    publish(options, measure, {"reliability": None}, {"reliability": tabulate})


if __name__ == "__main__":
    main()

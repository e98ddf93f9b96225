"""The error bar of `summary` beside ArviZ's `mcse`, on the draws of real samplers.

Both see the same runs of 4 × 1,000 draws, of one coordinate x, of x², and of whether x lies in its
top 5%. The true variance of a run's mean comes from the spread of the means of all the chains.
It needs ArviZ, BlackJAX and NumPyro.
"""

import jax
import numpy as np
from _figure import Options, Rows, make_parser, parse, progress, publish, quietly
from _replications import markdown, variance_and_error
from benchmarks._rivals_python import arviz_mcse
from benchmarks._samplers import SLOW, SOUND
from jaxtyping import Float

import jregen
from jregen.studies import Study

CHAINS = 4
METHODS = ("jregen", "ArviZ")


def race(runs: Float[np.ndarray, "run chain draw"]) -> Rows:
    variance, error = variance_and_error(runs.mean(-1).ravel())
    truth, centre, means = variance / CHAINS, runs.mean(), runs.mean((1, 2))
    with quietly():
        ours = jregen.summary(np.moveaxis(runs, 0, -1))  # Each run is a column.
    theirs = np.array([arviz_mcse(run) for run in runs])
    found = {"jregen": (np.asarray(ours.mcse), *ours.interval())}
    found["ArviZ"] = theirs, means - 1.96 * theirs, means + 1.96 * theirs
    # A run that never reaches the tail has no error bar from either.
    varies = np.ptp(runs, axis=(1, 2)) > 0
    return [
        {
            "method": name,
            "runs": int(varies.sum()),
            "truth_error": error / variance,
            "bias": np.mean(mcse[varies] ** 2 / truth - 1),
            "mse": np.mean((mcse[varies] ** 2 / truth - 1) ** 2),
            "coverage": np.mean(((low <= centre) & (centre <= high))[varies]),
            "symmetric_coverage": np.mean((abs(means - centre) <= 1.96 * mcse)[varies]),
        }
        for name, (mcse, low, high) in found.items()
    ]


def measure(options: Options) -> dict[str, Rows]:
    rows, samplers = [], SOUND | SLOW
    for name in progress(options.samplers or samplers, "samplers"):
        key = jax.random.fold_in(jax.random.key(options.seed), list(samplers).index(name))
        x = samplers[name].run(key, options.runs * CHAINS).reshape(options.runs, CHAINS, -1)
        quantities = {"x": x, "x²": x**2, "top 5%": 1.0 * (x > np.quantile(x, 0.95))}
        for quantity, runs in quantities.items():
            rows += [{"sampler": name, "quantity": quantity, **row} for row in race(runs)]
    return {"sampler_accuracy": rows}


def tabulate(table: Study) -> str:
    ours, theirs = (table.where(method=method) for method in METHODS)

    def both(name: str, form: str, power: float = 1) -> list[str]:
        pairs = zip(ours[name] ** power, theirs[name] ** power, strict=True)
        return [f"{100 * a:{form}} ({100 * b:{form}})" for a, b in pairs]

    columns = {
        "Sampler": ours["sampler"],
        "Mean of": ours["quantity"],
        "MSE of mcse² over ArviZ's": [f"{x:.2f}" for x in ours["mse"] / theirs["mse"]],
        "RMS error, % (ArviZ)": both("mse", ".0f", 0.5),
        "Bias, % (ArviZ)": both("bias", "+.0f"),
        "Error of the truth, %": [f"{100 * x:.0f}" for x in ours["truth_error"]],
        "mean ± 1.96 mcse covers, % (ArviZ)": both("symmetric_coverage", ".1f"),
        "`interval()` covers, %": [f"{100 * x:.1f}" for x in ours["coverage"]],
    }
    return markdown(list(columns), list(zip(*columns.values(), strict=True)))


def main(argv: list[str] | None = None) -> None:
    parser = make_parser(__doc__, runs="runs of each sampler (default: 2,000)")
    full = {"runs": 2000, "samplers": []}
    quick = {"runs": 100, "samplers": ["static HMC, Gaussian"]}
    options = parse(parser, argv, full, quick)
    publish(options, measure, {"sampler_accuracy": None}, {"sampler_accuracy": tabulate})


if __name__ == "__main__":
    main()

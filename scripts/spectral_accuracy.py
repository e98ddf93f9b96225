"""`Spectral` beside ArviZ's `mcse` and an autoregression chosen by AIC, on series with no weights.

Each sees the same paths, as one chain of 10,000 draws, as four of 1,000 and as one of 10⁶, and gets
the same interval, mean ± 1.96 sqrt(V / draws). The longest has a tenth of the runs. It needs ArviZ.
"""

import math

import jax
import numpy as np
from _figure import Options, Rows, make_parser, parse, progress, publish
from _replications import markdown
from benchmarks._rivals_python import arviz_mcse, autoregression_tavc
from benchmarks._series import Series, further_series, standard_series

import jregen
from jregen.studies import Study

SHAPES = {"1 × 10,000": (1, 10_000), "4 × 1,000": (4, 1000), "1 × 10⁶": (1, 10**6)}
LONG_RUN, _DRAWS_AT_ONCE = 10**6, 10**7
NOTE = """
Coverage is that of one interval for all three, mean ± 1.96 sqrt(V / draws). Own coverage is that of
`interval()`, which allows for skew and for the error of V. The series of 10⁶ draws have a tenth of
the runs, so their shares are good to about a fifth, and their coverages to two points.
"""


@jax.jit
@jax.vmap
def spectral(chains: jax.Array) -> jregen.Estimate:
    return jax.vmap(jregen.estimate)(chains).pool()


def race(series: Series, paths: np.ndarray) -> Rows:
    draws, means = paths[0].size, paths.mean((1, 2))
    groups = np.array_split(paths, max(paths.size // _DRAWS_AT_ONCE, 1))
    ours = jax.tree.map(lambda *parts: np.concatenate(parts), *map(spectral, groups))
    found = {
        "spectral": ours.tavc,
        "AIC": np.concatenate([autoregression_tavc(group) for group in groups]),
        "ArviZ": draws * np.array([arviz_mcse(run) for run in paths]) ** 2,
    }
    low, high = ours.interval()
    own = np.mean((low <= series.mean) & (series.mean <= high))
    return [
        {
            "method": name,
            "mse": np.mean((tavc / series.tavc - 1) ** 2),
            "worst_error": np.max(abs(tavc / series.tavc - 1)),
            "coverage": np.mean(abs(means - series.mean) <= 1.96 * np.sqrt(tavc / draws)),
            "own_coverage": own if name == "spectral" else np.nan,
            "flagged": np.mean(~ours.reliable) if name == "spectral" else 0,
        }
        for name, tavc in found.items()
    ]


def measure(options: Options) -> dict[str, Rows]:
    rows, standard = [], standard_series()
    every = standard | further_series()
    for name in progress(options.series or every, "series"):
        random = np.random.default_rng([options.seed, list(every).index(name)])
        for shape, (chains, n) in SHAPES.items():
            runs = options.runs if n < LONG_RUN else math.ceil(options.runs / 10)
            paths = every[name].make(random, runs * chains, n).reshape(-1, chains, n)
            labels = {"series": name, "standard": name in standard, "shape": shape, "runs": runs}
            rows += [labels | dict(row) for row in race(every[name], paths)]
    return {"spectral_accuracy": rows}


def tabulate(table: Study) -> str:
    def cells(rows: Study) -> list[str]:
        found = []
        for shape in SHAPES:
            own = [rows.where(shape=shape, method=x) for x in ("spectral", "AIC", "ArviZ")]
            found += [f"{np.median(x['mse'] / own[2]['mse']):.2f}" for x in own[:2]]
            found.append(" / ".join(f"{100 * x['coverage'].mean():.1f}" for x in own))
            found.append(f"{100 * own[0]['own_coverage'].mean():.1f}")
        return found

    lines = []
    for is_standard, part in table.groups("standard"):
        lines += [[name, *cells(rows)] for name, rows in part.groups("series")]
        title = "standard" if is_standard else "further"
        lines.append([f"**The {title} series: median share, mean coverage**", *cells(part)])
    titles = ["MSE over ArviZ's: spectral", "AIC", "coverage, %: spectral / AIC / ArviZ"]
    titles.append("own coverage, %: spectral")
    header = ["Series", *(f"{shape}: {x}" for shape in SHAPES for x in titles)]
    return markdown(header, lines) + NOTE


def main(argv: list[str] | None = None) -> None:
    parser = make_parser(__doc__, runs="runs of each series (default: 1,000)")
    full, quick = {"runs": 1000, "series": []}, {"runs": 100, "series": ["AR(1) at 0.9"]}
    options = parse(parser, argv, full, quick)
    publish(options, measure, {"spectral_accuracy": None}, {"spectral_accuracy": tabulate})


if __name__ == "__main__":
    main()

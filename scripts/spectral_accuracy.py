"""`Spectral` beside ArviZ's `mcse` and an autoregression chosen by AIC, on series with no weights.

Each sees the same paths, as one chain of 10,000 draws and as four of 1,000, and gets the same
interval, mean ± 1.96 sqrt(V / draws). It needs ArviZ.
"""

import jax
import numpy as np
from _figure import Options, Rows, make_parser, parse, progress, publish
from _replications import markdown
from benchmarks._rivals_python import arviz_mcse, autoregression_tavc
from benchmarks._series import Series, further_series, standard_series

import jregen
from jregen.studies import Study

SHAPES = {"1 × 10,000": (1, 10_000), "4 × 1,000": (4, 1000)}
NOTE = """
Coverage is that of one interval for all three, mean ± 1.96 sqrt(V / draws). Own coverage is that of
`interval()`, which allows for skew and for the error of V.
"""


@jax.jit
@jax.vmap
def spectral(chains: jax.Array) -> jregen.Estimate:
    return jax.vmap(jregen.estimate)(chains).pool()


def race(series: Series, paths: np.ndarray) -> Rows:
    draws, means, ours = paths[0].size, paths.mean((1, 2)), spectral(paths)
    found = {
        "spectral": np.asarray(ours.tavc),
        "AIC": autoregression_tavc(paths),
        "ArviZ": draws * np.array([arviz_mcse(run) for run in paths]) ** 2,
    }
    low, high = ours.interval()
    own = np.mean((low <= series.mean) & (series.mean <= high))
    return [
        {
            "method": name,
            "mse": np.mean((tavc / series.tavc - 1) ** 2),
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
            paths = every[name].make(random, options.runs * chains, n).reshape(-1, chains, n)
            labels = {"series": name, "standard": name in standard, "shape": shape}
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

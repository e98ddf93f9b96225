"""How much a method gains over the standard estimator on the same paths."""

from typing import Any

import numpy as np

from jregen.cli._report import Report, Section, short
from jregen.studies._replications import variance_ratio_and_error

FEWEST_CHAINS = 30


def add_comparison(report: Report, standard: Any, other: Any, name: str) -> None:
    """Add the variance across chains of two methods' estimates of σ², column by column."""
    baseline, rival = (np.reshape(x.tavc, (len(x.tavc), -1)).T for x in (standard, other))
    baseline, rival = np.asarray(baseline), np.asarray(rival)
    table = [["", "standard", name, "gain", "± s.e."]]
    for record, first, second in zip(report.records, baseline, rival, strict=True):
        gain, error = variance_ratio_and_error(first, second)
        variances = float(first.var(ddof=1)), float(second.var(ddof=1))
        record.update(
            standard_variance=variances[0],
            compared_variance=variances[1],
            gain=gain,
            gain_error=error,
        )
        for key in ("split_rhat", "sd"):  # They stay last, and the other CSV columns in place.
            record[key] = record.pop(key)
        shown = [*(short(x, 3) for x in variances), f"{gain:.2f}", f"{error:.2f}"]
        table.append([record["name"], *shown])
    report.data["compared"] = name
    lines = [
        "Variance of the σ² estimates across the chains, on the same paths.",
        "The gain is how many times more draws the standard estimator needs to match.",
    ]
    report.sections.append(Section(lines, table))

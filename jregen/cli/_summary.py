"""An estimate as a report, the same for simulated and for stored chains."""

import functools
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

import jregen
from jregen.cli._report import Record, Report, Section, counted, short
from jregen.cli._terminal import with_flags
from jregen.io._source import listed
from jregen.results._table import MOST_ROWS, SPREAD, legend, shown_rows


def summarize(
    result: Any,
    names: Sequence[str],
    level: float,
    title: str,
    data: Record,
    *,
    timed: bool,
    stored: bool = False,
) -> Report:
    """The report of one pooled estimate, whose columns have these names."""
    records = _records(result, names, level)
    draws, time = int(result.draws), float(result.time)
    regenerations, rate = float(result.regenerations), float(result.rate)
    totals = {"draws": draws, "time": time, "regenerations": regenerations, "rate": rate}
    totals["divergences"] = divergences = int(np.sum(result.divergences or 0))
    line = f"{counted(draws, 'draw')} in {counted(data['chains'], 'chain')}"
    if data.get("independent"):
        line = counted(draws, "replication")
    if series := data.get("series"):
        line += f", over {len(series):,} series"
    if data["method"] == "batch-means":
        line += f"; {regenerations + data['chains']:,.0f} batches"
    elif any(record["method"] not in ("spectral", "independent-runs") for record in records):
        line += f"; {regenerations:,.0f} regenerations, at rate {rate:.4g}"
    if divergences:
        line += f"; {counted(divergences, 'divergence')}"
    if timed:
        line += f"; time {short(time)}{' in all' * bool(series)}, and σ² is per unit of time"
    flagged = not all(record["reliable"] for record in records)
    lines = [title, line, *(_reasons(records) if data["method"] == "auto" else [])]
    lines.append(legend("mean", level, _spread(records)))
    return Report(
        {**data, "level": level, **totals, "reliable": not flagged, "estimates": records},
        [Section(lines, *_table(records, data["chains"]))],
        records,
        functools.partial(_draw, records, level),
        warnings=_warnings(records, stored),
    )


def _records(result: Any, names: Sequence[str], level: float) -> list[Record]:
    low, high = result.interval(level)
    numbers = {"mean": result.mean, "low": low, "high": high}
    numbers |= {name: getattr(result, name) for name in ("mcse", "tavc", "ess", "dof", "variance")}
    columns = {name: np.ravel(part).tolist() for name, part in numbers.items()}
    statuses = map(jregen.Status, np.ravel(result.status).tolist())
    added = {"rhat": result.rhat, "method": result.method, "reason": result.reason}
    added |= {"split_rhat": result.split_rhat} | result._further_numbers()
    added = {key: np.broadcast_to(np.ravel(x), len(names)).tolist() for key, x in added.items()}
    return [
        {
            "name": name,
            **{key: column[index] for key, column in columns.items()},
            "status": status.name.lower(),
            "reliable": status is jregen.Status.OK,
            **{key: column[index] for key, column in added.items()},
        }
        for index, (name, status) in enumerate(zip(names, statuses, strict=True))
    ]


def _reasons(records: list[Record]) -> list[str]:
    """Which estimator the automatic method used, and why."""
    chosen: dict[tuple[str, str], list[str]] = {}
    for record in records:
        chosen.setdefault((record["method"], record["reason"]), []).append(record["name"])
    return [
        f"Used {method}{f' for {listed(names)}' * (len(chosen) > 1)}: {reason}"
        for (method, reason), names in chosen.items()
    ]


def _spread(records: list[Record]) -> list[str]:
    return [key for key in SPREAD if key in records[0]]


def _table(records: list[Record], chains: int) -> tuple[list[list[str]], list[str]]:
    """The headings and rows, and the lines to go below them."""
    statuses = np.array([jregen.Status[record["status"].upper()] for record in records])
    rows, rest = shown_rows(statuses, MOST_ROWS)
    shown = [records[row] for row in rows]

    def to_error(key: str, error: str = "mcse", finer: int = 1) -> list[str]:
        return [_to_error(record[key], record[error] / finer) for record in shown]

    columns = {"": [record["name"] for record in shown], "mean": to_error("mean")}
    columns |= {"mean low": to_error("low"), "mean high": to_error("high")}
    columns["mcse"] = to_error("mcse")
    columns |= {key: to_error(key, "sd", finer=10) for key in _spread(records)}
    columns["σ²"] = [short(record["tavc"]) for record in shown]
    columns["ESS"] = [short(record["ess"], 4) for record in shown]
    rhats = [record["split_rhat"] for record in shown]
    if chains > 1 and not all(map(math.isnan, rhats)):
        columns["R-hat"] = ["-" if math.isnan(rhat) else f"{rhat:.3f}" for rhat in rhats]
    if len({record["method"] for record in records}) > 1:
        columns["method"] = [record["method"] for record in shown]
    if statuses.any():
        columns["status"] = [record["status"].replace("_", " ") for record in shown]
    below = [f"{rest.replace('_', ' ')} --csv and --json have them all."] if rest else []
    table = [list(columns), *map(list, zip(*columns.values(), strict=True))]
    return table, below


def _to_error(value: float, error: float) -> str:
    """`value` to the second digit of its standard error."""
    if not (0 < error < math.inf and 0 < abs(value) < math.inf):
        return short(value)
    place = math.floor(math.log10(error)) - 1
    if place >= -10 and abs(value) < 1e15:
        return f"{value:.{max(-place, 0)}f}"
    return f"{value:.{min(max(math.floor(math.log10(abs(value))) - place, 1), 16)}e}"


def _warnings(records: list[Record], stored: bool) -> list[str]:
    affected: dict[str, list[str]] = {}
    for record in records:
        if not record["reliable"]:
            affected.setdefault(record["status"], []).append(record["name"])
    return [
        f"{listed(names)}: {with_flags(jregen.Status[status.upper()].message, stored=stored)}"
        for status, names in affected.items()
    ]


def _draw(records: list[Record], level: float, path: Path) -> None:
    from jregen.cli._pictures import draw_intervals

    draw_intervals(records, level, path)

"""Dates and times of day as seconds, as programs and spreadsheets spell them."""

import datetime
import re
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pyarrow.compute as pc
from jaxtyping import Float, Int

from jregen.io._cells import as_numpy, matches, parse, trimmed

_WEEKDAY = r"(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? "
_DATE = r"\d+ days?|\d{1,4}[-/. ]+(?:\d\d?|[a-z]+)[-/., ]+\d{1,4}|[a-z]+\.? \d\d?,? \d{4}"
_CLOCK = r"(?P<hour>\d+):(?P<minute>[0-5]\d)(?::(?P<second>[0-6]\d(?:[.,]\d+)?))?"
_CLOCK += r"\s?(?:(?P<half>[ap])\.?m\.?)?"
_ZONE = r"(?P<zone>(?:utc|gmt)?[-+]\d\d?(?::?\d\d)?|z|[a-z]{3,4})?(?: ?\[.*\])?"
_MOMENT = rf"(?i:(?:{_WEEKDAY})?(?P<date>{_DATE})?[t, ]*(?:{_CLOCK} ?{_ZONE})?)"
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_ORDERS = ("ymd", "dmy", "mdy")
_DAY = 86_400
_LONGEST_PAUSE = 4  # days, as over a long weekend
_CELLS_JUDGED = 20


class Timeline(NamedTuple):
    """One way to read some dates."""

    seconds: Float[np.ndarray, " rows"]  # NaN where a cell is no date, or not like the others
    first_day: datetime.date | None  # `None` for times alone


def are_dates(cells: Any) -> bool:
    """Whether most of the first cells look like dates, or times of day."""
    opening = cells[:_CELLS_JUDGED]
    is_moment = matches(opening, _MOMENT) & matches(opening, r".*\d.*")
    return 2 * int(is_moment.sum()) > len(opening)


def timelines(batches: Iterable[Any]) -> list[Timeline]:
    """The reading of a column's cells; or several, if they leave open which number is the day."""
    dates: dict[str, int] = {}
    zones: dict[str, int] = {}
    parts = [_split(cells, dates, zones) for cells in batches]
    date, clock, zone = map(np.concatenate, zip(*parts, strict=True))
    clock -= _offsets([*zones])[zone]
    first = next(iter(dates))
    return [
        Timeline(_DAY * (days - days[0])[date] + clock, _as_date(days[0], first))
        for days in _likeliest_days([*dates], len(date))
    ]


def _split(
    cells: Any, dates: dict[str, int], zones: dict[str, int]
) -> tuple[Int[np.ndarray, " rows"], Float[np.ndarray, " rows"], Int[np.ndarray, " rows"]]:
    """Each cell's date, its seconds since midnight and its zone. It adds to `dates` and `zones`."""
    cells = trimmed(cells)
    fields = pc.extract_regex(cells, f"^{_MOMENT}$")

    def coded(name: str, known: dict[str, int]) -> Int[np.ndarray, " rows"]:
        encoded = fields.field(name).dictionary_encode()
        codes = [known.setdefault(x.lower(), len(known)) for x in encoded.dictionary.to_pylist()]
        return np.array(codes, np.int32)[as_numpy(encoded.indices)]

    def number(name: str) -> Float[np.ndarray, " rows"]:
        return parse(pc.utf8_lpad(pc.replace_substring(fields.field(name), ",", "."), 1, "0"), ".")

    hour, half = number("hour"), fields.field("half")
    is_morning, is_afternoon = matches(half, "[aA]"), matches(half, "[pP]")
    hour = np.where(is_morning | is_afternoon, hour % 12 + 12 * is_afternoon, hour)
    clock = 3600 * hour + 60 * number("minute") + number("second")
    clock[~(as_numpy(fields.is_valid()) & matches(cells, r".*\d.*"))] = np.nan
    return coded("date", dates), clock, coded("zone", zones)


def _offsets(zones: list[str]) -> Float[np.ndarray, " zones"]:
    """How far each zone is ahead of the first. A name such as CET is known only to equal itself."""

    def offset(zone: str) -> float:
        if found := re.fullmatch(r"[a-z]*([-+])(\d\d?):?(\d\d)?", zone):
            sign, hours, minutes = found.groups()
            return int(f"{sign}1") * (3600 * int(hours) + 60 * int(minutes or 0))
        return 0 if zone in ("z", "utc", "gmt") else np.nan

    return np.array([0, *(offset(zone) - offset(zones[0]) for zone in zones[1:])], float)


def _likeliest_days(dates: list[str], rows: int) -> list[Float[np.ndarray, " dates"]]:
    """The number of each day, for each order of day, month and year that the dates allow."""
    each = [np.array([_day(date, order) for date in dates]) for order in _ORDERS]
    if dates[0] == "":  # Times alone.
        return [np.array([0, *[np.nan] * (len(dates) - 1)])]
    fewest_faults = min(np.isnan(days).sum() for days in each)
    each = [days for days in each if np.isnan(days).sum() == fewest_faults]
    each = [*{(days - days[0]).tobytes(): days for days in each}.values()]
    each = [days for days in each if (np.diff(days) >= 0).all()] or each
    # A log that runs from day to day is not one of the first day of each month.
    daily = [days for days in each if (np.diff(np.sort(days)) <= _LONGEST_PAUSE).all()]
    return daily if daily and rows > len(dates) else each


def _day(date: str, order: str) -> float:
    """Its number, if the date can be read in this order, and else NaN."""
    words = re.findall(r"\d+|[a-z]+", date)
    if len(words) == 2:  # pandas writes a length of time as "2 days 03:04:05".
        return int(words[0])
    if len(words) != 3 or (order == "mdy" and re.match(r"\d+\.", date)):  # Dots follow the day.
        return np.nan
    year, month, day = (words[order.index(field)] for field in "ymd")
    # With a two-digit year, only slashes and dashes between numbers ever have it first.
    has_year = len(year) == 4 or (
        len(year) == 2 and (order != "ymd" or not re.search("[a-z.]", date))
    )
    try:
        number = int(month) if month.isdigit() else _MONTHS.index(month[:3]) + 1
        found = datetime.date(int(year) + 2000 * (len(year) == 2), number, int(day))
    except ValueError:
        return np.nan
    return found.toordinal() if has_year else np.nan


def _as_date(day: float, spelling: str) -> datetime.date | None:
    is_dated = np.isfinite(day) and spelling and not spelling.endswith(("day", "days"))
    return datetime.date.fromordinal(int(day)) if is_dated else None

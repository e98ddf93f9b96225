"""Dates as the times of events, and the order of a table's rows."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from core.oracles import assert_same, short_paths
from scipy.signal import lfilter

from jregen import summary
from jregen.io import read_draws

pytestmark = [short_paths, pytest.mark.usefixtures("unoptimised")]

RANDOM = np.random.default_rng(0)
# Three days from 2 March, so that neither number is plainly the day.
GAPS = 60 * RANDOM.integers(0, 40, size=199)
MOMENTS = pd.Timestamp("2031-03-02 11:00") + pd.to_timedelta(np.r_[0, GAPS.cumsum()], "s")
LENGTHS = RANDOM.integers(5, size=200)
MEAN = np.average(LENGTHS[:-1], weights=GAPS)
DRAWS = lfilter([1], [1, -0.9], RANDOM.normal(size=200))


def log(cells, **options):
    return pd.DataFrame({"When": cells, "n": LENGTHS[: len(cells)]}).to_csv(index=False, **options)


def said(result):
    return " ".join(result.notes)


@pytest.mark.parametrize("separator", [",", ";", "\t"])
@pytest.mark.parametrize(
    "spelling",
    [
        "%Y-%m-%d %H:%M:%S",
        "%Y-%m-%dT%H:%M:%S.%fZ",
        "%Y-%m-%d %H:%M:%S,%f",
        "%Y-%m-%dt%H:%M-05:30",
        "%Y-%m-%d %H:%M:%S UTC",
        "%Y-%m-%d %H:%M:%S CET",
        "%Y-%m-%dT%H:%M+01:00[Europe/Paris]",
        "%Y/%m/%d %H:%M",
        "%m/%d/%Y %I:%M:%S %p",
        "%m/%d/%y %H:%M",
        "%d/%m/%Y %H:%M",
        "%d.%m.%Y %H:%M:%S",
        "%d.%m.%y, %H:%M",
        "%d-%b-%y %I:%M %p",
        "%d %B %Y %H:%M",
        "%b %d, %Y, %I:%M %p",
        "%a, %d %b %Y %H:%M:%S GMT",
    ],
)
def test_every_spelling_gets_the_note_and_gives_the_same_times(read, spelling, separator):
    for cells in (MOMENTS.strftime(spelling), MOMENTS.strftime(spelling).str.upper()):
        text = log(cells, sep=separator)
        plain = read(text)
        assert plain.names == ("n",)
        assert "'When' is uneven" in said(plain) and "--times When" in said(plain)
        found = read(text, times="When")
        np.testing.assert_allclose(found.durations[0], GAPS)
        assert "as on 2031-03-02" in said(found)


@pytest.mark.parametrize(
    ("cells", "gaps"),
    [
        (["2031-03-30 01:30+01:00", "2031-03-30 03:30+02:00", "2031-03-30 02:00Z"], [3600, 1800]),
        (["3/2/2031 11:59 PM", "3/3/2031", "3/3/2031 12:01 AM"], [60, 60]),
        (["13/2/2031", "14/2/2031", "1/3/2031"], [86_400, 15 * 86_400]),
        (["5/1/2031", "12/1/2031", "2/2/2031"], [7 * 86_400, 21 * 86_400]),
        (["23:59:58.5", "24:00:00", "101:00:00"], [1.5, 77 * 3600]),
        (["0 days 23:59:59.250", "1 days 00:00:00", "3 days 00:00:00"], [0.75, 2 * 86_400]),
        (["2031-03-02 00:00:00.000000001", "2031-03-02 00:00:00.000000004"], [3e-9]),
    ],
)
def test_times_worked_by_hand(read, cells, gaps):
    np.testing.assert_allclose(read(log(cells), times="When").durations[0], gaps)


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["01/01/2031", "02/01/2031", "05/01/2031"], "line 3.*which number is the day"),
        (
            ["2031-03-30 01:30 CET", "2031-03-30 03:30 CEST", "2031-03-30 04:00 CEST"],
            "line 3.*zone",
        ),
        (["2031-03-02 01:30Z", "2031-03-02 02:30Z", "2031-03-02 03:30"], "line 4.*zone"),
        (["2031-02-27", "2031-02-28", "2031-02-30"], "line 4.*is no date"),
        (["2031-02-27", "2031-02-28", "soon"], "line 4.*is no date"),
        (["2031-02-27", "2031-02-28", ""], "line 4.*is no date"),
    ],
)
def test_doubtful_dates_are_refused_only_as_times(read, cells, message):
    with pytest.raises(ValueError, match=f"{message}.*Write dates as"):
        read(log(cells), times="When")
    assert read(log(cells)).names == ("n",)


def test_even_dates_get_no_note_and_repeated_ones_are_no_states(read):
    for frequency in ("D", "MS", "15min"):
        assert "uneven" not in said(read(log(pd.date_range("2031", periods=50, freq=frequency))))
    assert read(log(MOMENTS.strftime("%Y-%m-%d"))).names == ("n",)
    assert "runs back" in said(read(log(RANDOM.permutation(MOMENTS))))


def test_a_frames_dates_in_a_column_or_its_index(tmp_path):
    frame = pd.DataFrame({"at": MOMENTS, "n": LENGTHS})
    zoned = frame.assign(at=MOMENTS.tz_localize("UTC").tz_convert("America/Sao_Paulo"))
    indexed, nameless = frame.set_index("at"), frame.set_index("at").rename_axis(None)
    nameless.to_parquet(tmp_path / "log.parquet")
    for name, frames in {
        "at": [frame, zoned, indexed, indexed["n"], pl.from_pandas(zoned), pa.table(frame)],
        "index": [nameless, nameless["n"], nameless.set_axis(zoned["at"].array)],
    }.items():
        for own in frames:
            assert f"pass times='{name}'" in said(summary(own))
            assert summary(own, times=name).mean == pytest.approx(MEAN)
    assert "--times index" in said(read_draws(tmp_path / "log.parquet"))
    for index in (MOMENTS - MOMENTS[0], np.r_[0, GAPS.cumsum()] / 7):
        own = pd.Series(LENGTHS, index)
        assert "pass times='index'" in said(summary(own))
        assert summary(own, times="index").mean == pytest.approx(MEAN)


def test_shuffled_rows_are_refused_everywhere_and_both_remedies_work(tmp_path):
    shuffled = pd.DataFrame({"x": DRAWS}).sample(frac=1, random_state=0)
    shuffled.to_csv(text := tmp_path / "a.csv")
    shuffled.to_parquet(parquet := tmp_path / "a.parquet")
    shuffled.reset_index().to_csv(named := tmp_path / "b.csv", index=False)
    frames = [shuffled, shuffled["x"], pd.read_csv(text, index_col=0), shuffled.reset_index()]
    cases = [(summary, x, "index") for x in frames]
    cases += [(summary, pd.read_csv(text), 1), (summary, pl.read_csv(text), 1)]

    def from_file(path, **flags):
        return summary(read_draws(path, **flags))

    cases += [(from_file, text, 1), (from_file, parquet, "index"), (from_file, named, "index")]
    for call, given, counter in cases:
        with pytest.raises(ValueError, match=rf"shuffled.*counter.'?{counter}.*counter.'?none"):
            call(given)
        assert_same(call(given, counter=counter)["x"], summary(DRAWS))
        assert_same(call(given, counter="none")["x"], summary(shuffled["x"].to_numpy()))


@pytest.mark.parametrize(
    "clock", [{"step": np.arange(200)}, {"time": np.arange(200) ** 1.1}, {"at": MOMENTS}], ids=min
)
def test_a_frame_that_was_sorted_again_keeps_its_order(clock, read):
    frame = pd.DataFrame(clock | {"x": DRAWS}).set_axis(RANDOM.permutation(200))
    assert_same(summary(frame)["x"], summary(DRAWS))
    assert_same(summary(read(frame.to_csv()))["x"], summary(DRAWS))


def test_a_quantity_that_is_named_like_an_index_is_averaged(read):
    frame = pd.DataFrame({"sample": RANDOM.integers(10**9, size=200), "x": DRAWS})
    assert summary(frame).names == read(frame.to_csv(index=False)).names == ("sample", "x")


@pytest.mark.parametrize("prefix", ["", "draw_"])
def test_counters_of_text_sort_as_numbers(prefix):
    order, expected = RANDOM.permutation(200), summary(DRAWS)
    labels = np.array([f"{prefix}{draw}" for draw in range(200)])
    for rows in (np.arange(200), order, np.argsort(labels)):
        frame = pd.DataFrame({"draw": labels[rows], "x": DRAWS[rows]})
        dataset = xr.Dataset({"x": ("draw", DRAWS[rows])}, {"draw": labels[rows]})
        stacked = dataset.expand_dims(chain=[0]).stack(sample=("chain", "draw"))
        categories = pl.from_pandas(frame).with_columns(pl.col("draw").cast(pl.Categorical))
        frames = frame, frame.astype({"draw": "category"}), pl.from_pandas(frame), categories
        for own in (*frames, frame.set_index("draw"), dataset, stacked):
            assert_same(summary(own)["x"], expected)

"""Several series in one table, and tables with a row for each replication."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from cli.conftest import command as command
from cli.queue_logs import monitor, queue_log, time_average
from core.oracles import assert_same, short_paths
from scipy import stats

import jregen
from jregen import ReliabilityWarning, Status, summary
from jregen.io import read_draws

pytestmark = [short_paths, pytest.mark.usefixtures("unoptimised")]

LOG, REPLICATED = monitor(), monitor(1, replications=3)
NAMES = ("length[kiln]", "length[press]", "busy[kiln]", "busy[press]")
WAITS = np.random.default_rng(0).gamma(4, size=60)


def exact_means(log):
    return [
        time_average([run for _, run in own.groupby("replication")], column)
        for column in ("length", "busy")
        for _, own in log.groupby("resource")
    ]


def said(result):
    return " ".join(result.notes)


@pytest.mark.parametrize(
    "log",
    [LOG, REPLICATED, REPLICATED.sort_values(["resource", "replication", "time"])],
    ids=["one run", "replications", "sorted by resource"],
)
def test_each_series_gets_its_own_time_average(log, command):
    log.to_csv("log.csv", index=False)
    read = read_draws("log.csv", times="time", by="resource")
    runs = log["replication"].nunique()
    assert read.series == ("kiln",) * runs + ("press",) * runs
    frames = log, pl.from_pandas(log), [run for _, run in log.groupby("replication")]
    for result in (summary(read), *(summary(x, times="time", by="resource") for x in frames)):
        assert result.names == NAMES
        np.testing.assert_allclose(result.mean, exact_means(log))
        assert result.draws == len(log) - 2 * runs
    rows = command.json("analyze log.csv --times time --by resource --plot log.png")["estimates"]
    assert tuple(row["name"] for row in rows) == NAMES
    np.testing.assert_allclose([row["mean"] for row in rows], exact_means(log))
    np.testing.assert_allclose([row["mcse"] for row in rows], result.mcse)


def test_replications_whose_clock_runs_on_are_not_joined():
    log = REPLICATED.assign(time=REPLICATED["time"] + 1e4 * REPLICATED["replication"])
    np.testing.assert_allclose(summary(log, times="time", by="resource").mean, exact_means(log))


def test_files_are_pooled_series_by_series(command):
    logs = [LOG, monitor(2, loads=[("press", 0.7)]).assign(replication=2)]
    for index, log in enumerate(logs):
        log.to_csv(f"{index}.csv", index=False)
    result = command.json("analyze 0.csv 1.csv --times time --by resource")
    assert (result["series"], result["chains"]) == (["kiln", "press"], 3)
    means = [row["mean"] for row in result["estimates"]]
    np.testing.assert_allclose(means, exact_means(pd.concat(logs)))


def test_the_rows_of_one_series_are_its_own_estimate():
    method = jregen.Auto(covariance=True)
    result = summary(REPLICATED, None, method, times="time", by="resource")
    alone = summary(REPLICATED[REPLICATED["resource"] == "press"], None, method, times="time")
    assert_same(result["busy[press]"], alone["busy"])
    assert (result[[1, 3]].time, result[[1, 3]].names) == (alone.time, NAMES[1::2])
    np.testing.assert_allclose(np.array(result.interval())[:, 1::2], alone.interval())
    np.testing.assert_allclose(result.tavc_at(result.mean), result.tavc)
    assert result["busy"].names == NAMES[2:]
    assert result["busy"]["busy[press]"].mcse == alone["busy"].mcse
    assert result.to_pandas().loc["busy[press]"].equals(alone.to_pandas().loc["busy"])
    assert repr(pickle.loads(pickle.dumps(result))) == repr(result)
    assert "in 2 series" in repr(result)

    def ratio(own):
        return jregen.diagnostics.function_of_means(own, lambda means: means[0] / means[1])

    assert ratio(result[[1, 3]]).mcse == pytest.approx(ratio(alone).mcse)
    for call in (ratio, lambda own: jregen.pool([own, own])):
        with pytest.raises(ValueError, match="one series at a time"):
            call(result)


def test_series_of_states_of_draws_and_of_two_labels(command):
    log = LOG.assign(state=np.where(LOG["busy"], "on", "off"), site="north")
    log.to_csv("log.csv", index=False)
    rows = command.json("analyze log.csv --states state --times time --by site,resource")
    shares = {row["name"]: row["mean"] for row in rows["estimates"]}
    assert [shares["on[north,kiln]"], shares["on[north,press]"]] == pytest.approx(
        exact_means(LOG)[2:]
    )
    draws = np.random.default_rng(1).normal(size=(2, 3, 50))
    name, chain, step = (x.ravel() for x in np.indices(draws.shape))
    long = {"iteration": step, "chain": chain, "k": 8 * name + 2, "value": draws.ravel()}
    result = summary(pd.DataFrame(long).sample(frac=1, random_state=0), by="k")
    assert result.names == ("value[2]", "value[10]")
    assert_same(result["value[10]"], summary(draws[1]))


def test_a_resource_with_one_event_is_left_out_by_name():
    log = pd.concat([LOG, LOG[-1:].assign(resource="crane")], ignore_index=True)
    result = summary(log, times="time", by="resource")
    assert result.names == NAMES
    assert "'crane' that has only one row" in said(result)
    with pytest.raises(ValueError, match=r"In the series 'kiln'.*burn_in is 500"):
        summary(LOG, by="resource", burn_in=500)
    with pytest.raises(ValueError, match="Pass a frame"):
        summary({"x": WAITS}, by="x")


@pytest.mark.parametrize("flags", ["", "--times time", "--times time --values length"])
@pytest.mark.parametrize(
    "log",
    [
        LOG,
        REPLICATED,
        LOG.sort_values("resource", kind="stable"),
        LOG.assign(time=LOG["time"].round()),
        LOG.assign(resource=1 + (LOG["resource"] == "press")),
    ],
    ids=["one run", "replications", "sorted by resource", "ties", "numbered"],
)
def test_a_mixture_is_refused_with_a_remedy_that_works(log, flags, command):
    log.to_csv("log.csv", index=False)
    assert "--by resource" in command.error(f"analyze log.csv {flags}")
    found = read_draws("log.csv", times="time", by="resource")
    np.testing.assert_allclose(summary(found).mean, exact_means(log))


def test_very_many_stacked_variables_are_not_taken_for_chains(read):
    variable, step = np.indices((150, 20)).reshape(2, -1)
    stacked = pd.DataFrame({"iter": step, "name": [f"b{x}" for x in variable], "x": variable + 0.5})
    with pytest.raises(ValueError, match="--by name"):
        read(stacked.to_csv(index=False), values="x")
    assert len(set(read(stacked.to_csv(index=False), values="x", by="name").series)) == 150


def test_a_frame_names_the_keyword_and_none_keeps_the_mixture():
    with pytest.raises(ValueError, match=r"pass by='resource'.*pass by='none'"):
        summary(LOG, times="time")
    mixed = summary(LOG, times="time", by="none")
    assert mixed["busy"].mean == pytest.approx(time_average([LOG], "busy"))
    numbered = LOG.assign(queue=1 + (LOG["resource"] == "press")).drop(columns="resource")
    with pytest.warns(ReliabilityWarning, match="by='queue'"):
        summary(numbered, times="time", values="length")
    unrelated = pd.DataFrame({"kind": ["a", "b"] * 30, "x": WAITS})
    assert "by='kind'" in said(summary(unrelated))


@pytest.mark.parametrize("load", [0.1, 0.5, 0.9])
def test_kinds_of_event_and_states_are_no_series(load, read):
    for seed in range(5):
        log = queue_log(seed, load, events=2000)
        log["server"], log["waiting"] = np.where(log["busy"], "on", "off"), log.length - log.busy
        for values in ("length", "waiting", "busy", "busy,waiting", ()):
            found = read(log.to_csv(index=False), times="time", values=values)
            assert not any("follows" in note for note in found.notes)
    sky = np.where(log["busy"], "rain", "sun")
    weather = pd.DataFrame({"day": log.index, "sky": sky})
    assert "--by" not in said(found := read(weather.to_csv(index=False)))
    warmth = 5 * log["busy"] + np.random.default_rng(0).normal(size=len(log))
    beside = read(weather.assign(warmth=warmth).to_csv(index=False))
    assert beside.labels == found.labels == ("rain", "sun")
    assert np.array_equal(beside.atoms, found.atoms)


def students(values, level=0.95):
    return stats.t.interval(level, len(values) - 1, np.mean(values), stats.sem(values))


@pytest.mark.parametrize("count", [2, 3, 10, 60])
def test_replications_get_students_interval_in_any_order(count, command):
    waits = np.sort(WAITS[:count])  # As one chain, these would drift.
    frame = pd.DataFrame({"replication": np.arange(count) + 1, "wait": waits})
    frame.to_csv("runs.csv")
    result = command.json("analyze runs.csv --level 0.9")
    (row,) = result["estimates"]
    assert (row["low"], row["high"]) == pytest.approx(students(waits, 0.9))
    assert (row["status"], result["independent"]) == ("ok", True)
    assert "independent replications" in " ".join(result["notes"])
    for own in (frame, frame.sample(frac=1, random_state=1), frame.set_index("replication").wait):
        result = summary(own)
        np.testing.assert_allclose(np.ravel(result.interval()), students(waits))
        assert result.reliable.all()


@pytest.mark.parametrize(
    "labels",
    [
        {"Run No": np.arange(12)},
        {"seed": np.random.default_rng(2).integers(2**31, size=12)},
        {"rep": [f"R{x}" for x in range(12)]},
        {"replication": np.arange(12), "seed": 7 * np.arange(12)[::-1]},
    ],
    ids=lambda x: ",".join(x),
)
def test_names_of_replications(labels, read):
    frame = pd.DataFrame(labels | {"time": np.sort(WAITS[:12]), "weight": WAITS[12:24] / 20})
    for result in (summary(frame), summary(read(frame.to_csv(index=False)))):
        assert result.names == ("time", "weight")
        assert result["weight"].interval() == pytest.approx(students(frame["weight"]))


def test_replications_on_request_in_several_files_and_by_scenario(write):
    frame = pd.DataFrame({"run": np.arange(20), "wait": WAITS[:20]})
    expected = summary(frame)
    files = [write(frame[x : x + 1].to_csv(index=False), f"{x}.csv") for x in range(20)]
    assert_same(summary(read_draws(*files)), expected)
    assert_same(summary([frame[:5], frame[5:]]), expected)
    assert_same(summary(frame.rename(columns={"run": "day"}), chains="day"), expected)
    pooled = jregen.pool([summary(frame[:10]), summary(frame[10:])])
    np.testing.assert_allclose(pooled.interval(), expected.interval())
    assert pooled.status == Status.OK

    scenarios = frame.assign(run=frame["run"] % 10, policy=np.repeat(["fifo", "lifo"], 10))
    with pytest.raises(ValueError, match="by='policy'"):
        summary(scenarios)
    with pytest.warns(ReliabilityWarning, match=r"one row for each 'policy'.*by='policy'"):
        summary(scenarios.assign(policy=np.repeat([0.5, 0.9], 10)))
    result = summary(scenarios, by="policy")
    assert result["wait[lifo]"].interval() == pytest.approx(students(WAITS[10:20]))
    with pytest.raises(ValueError, match="has a row for each replication, but"):
        read_draws(files[0], write(frame[["wait"]].to_csv(index=False)))


def test_what_is_no_sample_of_replications():
    frame = pd.DataFrame({"run": np.arange(60), "wait": WAITS})
    as_a_chain = summary(WAITS)
    assert_same(summary(frame, chains="none")["wait"], as_a_chain)
    assert_same(summary(frame, counter="run")["wait"], as_a_chain)
    assert_same(summary(frame, method=jregen.Spectral())["wait"], as_a_chain)
    assert_same(summary(frame.assign(step=frame["run"], run=WAITS.argsort()))["wait"], as_a_chain)
    for name in ("customer_id", "sim", "trial"):
        assert_same(summary(frame.rename(columns={"run": name}))["wait"], as_a_chain)

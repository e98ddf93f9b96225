"""Most files here have three columns and at most 256 rows, and so share one compilation."""

import csv
import io
import re
import sys
from pathlib import Path

import numpy as np
import pytest
from cli import file_samples as samples
from core.oracles import short_paths

import jregen
from jregen.cli._terminal import with_flags

RANDOM = np.random.default_rng(0)
NOISE = RANDOM.normal(size=(200, 3))
WEIGHTS = RANDOM.uniform(0.5, 1, size=200)


def table(values, weights=WEIGHTS, names="a,b,c"):
    rows = np.column_stack([values, weights[: len(values)]]).tolist()
    return "\n".join([f"{names},weight", *(",".join(map(repr, row)) for row in rows)])


def column(result, key):
    return [record[key] for record in result["estimates"]]


def test_the_example_worked_by_hand(command, write):
    values = np.outer([1, 4, 2, 7, 1], [1, 1, 10])
    result = command.json("analyze", write(table(values, np.array([0, 0.5, 0.25, 1, 0.2]))))
    assert column(result, "mean") == pytest.approx([3, 3, 30])
    assert column(result, "tavc") == pytest.approx([2.24, 2.24, 224])
    assert column(result, "status") == ["few_regenerations"] * 3
    assert not result["reliable"]


def test_an_undefined_quantity_is_marked_and_the_others_are_given(command, write):
    values = NOISE * [1, np.nan, 1]
    result = command.json("analyze", write(table(values)), "--plot", "means.png")
    assert column(result, "status") == ["ok", "bad_values", "ok"]
    assert column(result, "mean")[::2] == pytest.approx(NOISE.mean(0)[::2])
    assert (column(result, "mean")[1], result["reliable"]) == (None, False)
    assert result["warnings"][0].startswith("'b': A value is NaN")
    assert "line 2, column 2" in command.error("analyze data.csv --values b")


@short_paths
def test_files_of_any_lengths_and_column_order_are_pooled(command, write):
    first = write(table(NOISE[:120]), "first.csv")
    second = write(table(NOISE[120:, ::-1], names="C,B,A"), "second.csv")
    result = command.json("analyze --skip 10 --level 90%", first, second)
    parts = (NOISE[10:120], WEIGHTS[10:120]), (NOISE[130:], WEIGHTS[10:80])
    expected = jregen.pool([jregen.estimate(*part) for part in parts])
    assert (result["draws"], result["chains"]) == (180, 2)
    assert column(result, "tavc") == pytest.approx(np.asarray(expected.tavc), rel=1e-12)
    assert column(result, "low") == pytest.approx(expected.interval(0.9)[0], rel=1e-12)


def test_standard_input_and_arrays_give_what_text_gives(command, write, monkeypatch):
    expected = column(command.json("analyze", write(table(NOISE))), "tavc")
    np.save("draws.npy", np.column_stack([NOISE, WEIGHTS]))
    np.savez("draws.npz", values=NOISE, weights=WEIGHTS)
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(table(NOISE).encode("utf-16"))))
    for line in ("analyze -", "analyze draws.npy --weights 4", "analyze draws.npz"):
        assert column(command.json(line), "tavc") == expected


def test_scale_and_offset_change_nothing_else(command, write):
    values = NOISE[:, :1] * [1e-20, 1e20, 1] + [0, 0, 1e9]
    result = command.json("analyze", write(table(values)))
    assert column(result, "ess") == pytest.approx([result["estimates"][0]["ess"]] * 3, rel=1e-5)
    for record, line in zip(
        result["estimates"], command("analyze data.csv").out.splitlines()[-3:], strict=True
    ):
        shown = [float(cell) for cell in line.split()[1:5]]
        exact = [record[key] for key in ("mean", "low", "high", "mcse")]
        assert shown == pytest.approx(exact, abs=record["mcse"] / 10, rel=0)


def test_constant_and_alternating_columns(command, write):
    values = np.column_stack([np.full(200, 0.1), np.arange(200) % 2, NOISE[:, 0]])
    result = command.json("analyze", write(table(values, np.full(200, 0.3))))
    constant, alternating, _ = result["estimates"]
    assert (constant["status"], constant["low"], constant["high"]) == ("constant", None, None)
    assert alternating["ess"] > 200
    outcome = command("analyze data.csv")
    assert outcome.status == 0
    assert "-inf" in outcome.out
    assert "warning: 'a': The values are constant" in outcome.err


def test_a_frozen_chain_is_named(command, write):
    files = write(table(NOISE), "moving.csv"), write(table(np.full((200, 3), 0.1)), "stuck.csv")
    result = command.json("analyze", *files)
    assert column(result, "status") == ["frozen_chain"] * 3
    assert column(result, "high") == [None] * 3
    assert result["warnings"][-1] == "Frozen: stuck.csv."


@pytest.mark.parametrize("draws", [1, 2, 3])
def test_too_short(command, write, draws):
    result = command.json("analyze --values a,b,c", write(table(NOISE[:draws])))
    assert "Too short" in result["warnings"][0]


def test_batch_means_needs_no_weights(command, write):
    np.save("draws.npy", NOISE[:100])
    assert "--method auto" in command.error("analyze draws.npy --method standard")
    result = command.json("analyze draws.npy --method batch-means")
    sums = (NOISE[:100] - NOISE[:100].mean(0)).reshape(10, 10, 3).sum(1)
    assert result["batch_size"] == 10
    assert column(result, "tavc") == pytest.approx((sums**2).sum(0) / 100)


def test_without_weights_the_command_gives_what_the_library_gives(command, write):
    files = [write(samples.stan(), "one.csv"), write(samples.stan("0"), "two.csv")]
    chains = jregen.io.read_draws(*files)
    with pytest.warns(jregen.ReliabilityWarning):
        expected = jregen.summary(chains)
    result = command.json("analyze", *files)
    assert (result["method"], result["divergences"]) == ("auto", 2)
    assert result["notes"] == list(chains.notes)
    assert column(result, "mean") == pytest.approx(samples.DRAWS.mean(0))
    assert column(result, "status") == ["divergences"] * 2
    assert column(result, "method") == ["spectral"] * 2
    for key in ("mcse", "rhat"):
        assert column(result, key) == pytest.approx(np.asarray(getattr(expected, key)))
    shown = command("analyze", *files).out
    assert all(part in shown for part in ("2 divergences", "Used spectral", "R-hat"))


@pytest.mark.parametrize("line", ["analyze", "run pump"])
def test_advice_names_only_flags_that_the_command_has(command, line):
    flags = set(re.findall(r"--[a-z-]+", command(f"{line} --help").out))
    simulated = (
        jregen.Status.UNFINISHED_CYCLE,
        jregen.Status.MAX_STEPS,
        jregen.Status.SHORT_CHAINS,
    )
    for status in (x for x in jregen.Status if line != "analyze" or x not in simulated):
        advice = with_flags(status.message, stored=line == "analyze")
        assert set(re.findall(r"--[a-z-]+", advice)) <= flags, advice
        assert not re.search(r"Auto|BatchMeans|burn_in|whole_cycles", advice)


def test_shares_equal_those_of_the_fitted_chain(command, write):
    labels = ["0", "1-5", "6+"]
    codes = RANDOM.integers(3, size=150).repeat(2)
    counts = np.zeros((3, 3))
    np.add.at(counts, (codes, np.roll(codes, -1)), 1)
    fitted = jregen.FiniteChain(counts / counts.sum(1, keepdims=True))
    result = command.json("analyze", write("rain\n" + "\n".join(labels[i] for i in codes)))
    assert (result["method"], column(result, "name")) == ("multi-atom", labels)
    assert column(result, "mean") == pytest.approx(fitted.stationary())
    assert column(result, "tavc") == pytest.approx([fitted.tavc(f) for f in np.eye(3)])


def test_durations_give_shares_of_time(command, write):
    rows = "".join(f"{state},{time}\n" for state, time in [("a", 1), ("b", 2), ("c", 5)] * 20)
    result = command.json("analyze --durations stay", write("state,stay\n" + rows))
    assert column(result, "mean") == pytest.approx([1 / 8, 2 / 8, 5 / 8])
    assert result["time"] == pytest.approx(160)


def test_labels_stay_text(command, write):
    names = "[bold]x[/],=1+1,$\\nope{$\x1b[2J"
    outcome = command("analyze --csv out.csv --plot out.svg", write(table(NOISE, names=names)))
    assert "[bold]x[/]" in outcome.out
    assert "\x1b" not in outcome.out
    with open("out.csv", encoding="utf-8") as file:
        written = [row["name"] for row in csv.DictReader(file)]
    assert written == ["[bold]x[/]", "'=1+1", "$\\nope{$\\x1b[2J"]
    assert "$\\nope{$" in Path("out.svg").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("analyze absent.csv", "absent.csv: No such file"),
        ("analyze .", "directory"),
        ("analyze data.csv ./data.csv", "named twice"),
        ("analyze data.csv --csv data.csv", "overwritten"),
        ("analyze data.csv other.csv", "other.csv has the values 'a', 'b', 'z'"),
        ("analyze data.csv --method rerandomized", "needs --p"),
        ("analyze data.csv --method standard --p 0.5", "--p does not apply"),
        ("analyze data.csv --method permuted", "two atoms"),
        ("analyze data.csv --atom 3", "not among the atoms"),
        ("analyze data.csv --level 95", "0.95 or 95%"),
        ("analyze data.csv --encoding klingon", "not known"),
        ("analyze data.csv --plot nowhere/x.png", "folder"),
    ],
)
def test_errors(command, write, line, message):
    write(table(NOISE))
    write(table(NOISE, names="a,b,z"), "other.csv")
    assert message in command.error(line)

"""`analyze` applies the field's rule, and counts what is skipped as warm-up."""

import csv

import numpy as np
import pytest

import jregen

pytestmark = pytest.mark.usefixtures("unoptimised")

RANDOM = np.random.default_rng(0)


def statuses(result):
    return [record["status"] for record in result["estimates"]]


def test_a_high_rhat_is_not_reliable_unless_it_is_allowed(command):
    draws = RANDOM.normal(size=(4, 1000, 2))
    draws[0, :, 1] *= 0.3
    np.save("draws.npy", draws)
    result = command.json("analyze draws.npy --csv table.csv")
    assert (statuses(result), result["reliable"]) == (["ok", "high_rhat"], False)
    assert "raise --max-rhat" in result["warnings"][0]
    expected = jregen.summary(draws, max_rhat=2).to_pandas()
    for key in ("rhat", "split_rhat", "sd", "q5", "q95"):
        assert [x[key] for x in result["estimates"]] == pytest.approx(list(expected[key]))
    with open("table.csv") as file:
        assert next(csv.reader(file))[11:14] == ["rhat", "method", "reason"]
    shown = command("analyze draws.npy").out
    assert f"{expected['split_rhat'].iloc[1]:.3f}  high rhat" in shown
    assert ("Monte Carlo error of the mean" in shown, "95% low" in shown) == (True, False)
    assert all(command.json("analyze draws.npy --max-rhat", x)["reliable"] for x in (2, "inf"))
    assert "at least 1" in command.error("analyze draws.npy --max-rhat 0.01")


def in_rows(chains, name):
    rows = (f"{index},{x}" for index, chain in enumerate(chains) for x in chain)
    return "\n".join([f"chain,{name}", *rows])


def test_the_shares_of_states_have_the_rhat_of_their_indicators(command, write):
    states = RANDOM.integers(3, size=(4, 50)).repeat(8, 1)[:, :399]
    result = command.json("analyze", write(in_rows(np.array(list("abc"))[states], "weather")))
    expected = jregen.summary(np.eye(3)[states], max_rhat=2).split_rhat
    assert [x["split_rhat"] for x in result["estimates"]] == pytest.approx(np.asarray(expected))
    assert statuses(result) == ["high_rhat" if x > 1.01 else "ok" for x in expected]
    assert "high_rhat" in statuses(result)


@pytest.mark.parametrize("labels", [(0.5, 1.5, 4.0), ("a", "b", "c")])
def test_many_short_chains_are_warm_after_skip_or_with_stationary(command, write, labels):
    file = write(in_rows(RANDOM.choice(labels, (400, 16)), "x"))
    cold = command.json("analyze", file)
    assert set(statuses(cold)) == {"startup_bias"}
    assert all(flag in cold["warnings"][0] for flag in ("--skip", "--stationary"))
    assert all(command.json(f"analyze {x}", file)["reliable"] for x in ("--skip 4", "--stationary"))


def test_a_long_table_begins_with_its_flagged_rows_and_counts_the_rest(command):
    np.save("wide.npy", RANDOM.normal(size=(200, 50)) * (np.arange(50) != 45))
    rows = command("analyze wide.npy").out.split("─\n")[1].splitlines()
    assert rows[0].startswith("column 46")
    assert rows[0].endswith("constant")
    assert rows[40:] == ["... and 10 more: 10 ok. --csv and --json have them all."]
    assert len(command.json("analyze wide.npy")["estimates"]) == 50

from pathlib import Path

import numpy as np
import pytest

FLIP = ",off,on\noff,0.8,0.2\non,0.2,0.8\n"
RUIN = "1,0,0,0\n0.5,0,0.5,0\n0,0.5,0,0.5\n0,0,0,1\n"


def by_state(result, key):
    return [state[key] for state in result["states"]]


def test_the_two_state_chain_has_its_exact_values(command, write):
    result = command.json("chain --reward ON --half-width 0.01", write(FLIP))
    assert by_state(result, "stationary") == pytest.approx([0.5, 0.5])
    assert result["reward"]["tavc"] == pytest.approx(1)
    assert result["run_length"]["length"] == pytest.approx((1.959964 / 0.01) ** 2)
    np.testing.assert_allclose(result["hitting_times"], [[0, 5], [5, 0]])
    best, returns = result["minorizations"]["best"], result["minorizations"]["returns"]
    assert returns["estimator_variance"]["standard"] == pytest.approx(16.25)
    assert best["rate"] == pytest.approx(0.625)


def test_the_best_minorization_beats_every_row(command, write):
    rows = ".55 .2 .15 .1\n.1 .5 .3 .1\n.2 .1 .4 .3\n.3 .25 .05 .4\n"
    found = command.json("chain", write(rows))["minorizations"]
    assert found["best"]["rate"] == pytest.approx(0.5107865, rel=1e-6)
    assert found["best_row"]["rate"] == pytest.approx(0.4984286, rel=1e-6)


def test_each_estimator_has_its_own_variance(command, write):
    np.save("walk.npy", np.where(np.eye(10), 1 / 2, 1 / 18))
    result = command.json("chain walk.npy")
    variances = result["minorizations"]["best"]["estimator_variance"]
    assert result["reward"]["tavc"] == pytest.approx(21.45)
    assert variances["standard"] == pytest.approx(3528.782, rel=1e-6)
    assert variances["derandomized"] == pytest.approx(3048.569, rel=1e-6)
    assert variances["derandomized"] < variances["rerandomized"] < variances["standard"]


@pytest.mark.parametrize("reward", ["0,3", "on=3", "off=0,on=3"])
def test_ways_to_give_a_reward(command, write, reward):
    assert command.json("chain --reward", reward, write(FLIP))["reward"]["values"] == [0, 3]


def test_a_generator_is_in_continuous_time(command, write):
    result = command.json("chain --to 1", write("-1,1\n3,-3\n"))
    assert by_state(result, "stationary") == pytest.approx([0.75, 0.25])
    assert result["reward"]["tavc"] == pytest.approx(2 * 1 * 3 / 4**3)
    assert by_state(result, "hitting_time") == pytest.approx([1, 0])


def test_absorption(command, write):
    result = command.json("chain --to 3 --reward 1=1 --plot times.png", write("0,1,2,3\n" + RUIN))
    assert result["closed_classes"] == [["0"], ["3"]]
    assert by_state(result, "absorption_time") == pytest.approx([0, 2, 2, 0])
    assert by_state(result, "reward_until_absorbed") == pytest.approx([0, 4 / 3, 2 / 3, 0])
    assert by_state(result, "hitting_chance") == pytest.approx([0, 1 / 3, 2 / 3, 1])
    assert by_state(result, "hitting_time") == [None, None, None, 0]
    assert Path("times.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("1\n", "Absorbing: '0'"),
        ("0,1\n1,0\n", "period 2"),
        ("-2,2\n0,0\n", "0.5"),
        ("0.5,0.5,0\n0.25,0.75,0\n0,0,1\n", "0.666667"),
        ("0.5,0.25,0.25\n0,0.5,0.5\n0,0.5,0.5\n", "absorption time"),
    ],
)
def test_degenerate_chains_get_tables(command, write, content, expected):
    outcome = command("chain", write(content))
    assert (outcome.status, outcome.err) == (0, "")
    assert expected in outcome.out


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--reward 1,2,3", "3 numbers for 2 states"),
        ("--reward up", "not among the states: 'off', 'on'"),
        ("--reward on=much", "STATE=NUMBER"),
        ("--reward on=1,on=2", "twice"),
        ("--to on,up", "'up' is not among"),
    ],
)
def test_errors(command, write, flags, message):
    assert message in command.error(f"chain {flags}", write(FLIP))

"""The benchmarks at their quick size. Nothing here judges a time."""

import benchmark_speed
import numpy as np
import pytest
from benchmarks import _rivals_numba
from benchmarks._speed_tables import ARVIZ, JREGEN


@pytest.mark.usefixtures("unoptimised")
def test_every_rival_agrees_with_the_library_and_is_timed(quick):
    table = quick(benchmark_speed, "speed")
    assert {JREGEN, ARVIZ} <= set(table.where(work="one path")["contender"])
    assert ((table["nanoseconds"] > 0) | (table["seconds"] > 0)).all()
    assert {"first estimate of 3 columns", "100 short chains"} <= set(table["contender"])


def test_a_rival_with_another_answer_stops_the_race():
    with pytest.raises(SystemExit, match="gives σ² = 2"):
        benchmark_speed.require_agreement("a loop", np.ones(3), np.full(3, 2.0))


@pytest.mark.parametrize(("loop", "exact"), [("two_state", 2.25), ("pumps", 0.1814578)])
def test_the_other_hand_written_loops_simulate_the_right_chains(loop, exact):
    tavc = _rivals_numba.tavc(
        _rivals_numba.run(getattr(_rivals_numba, loop), 0, 64, 20_000, 1), 20_000
    )
    assert abs(tavc.mean() - exact) < 5 * tavc.std() / 8

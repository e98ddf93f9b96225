"""The figure scripts, at their quick size."""

import accelerated_regeneration
import cycle_tails
import numpy as np
import pytest

pytestmark = pytest.mark.usefixtures("unoptimised")


def test_accelerated_regeneration(quick):
    table = quick(accelerated_regeneration)
    walk, queue = table.where(model="lazy walk", parameter=10), table.where(model="queue")
    assert (np.abs(walk["eta2"] - walk["exact_eta2"]) < 5 * walk["eta2_error"]).all()
    # Example 3 of Andradóttir, Calvin and Glynn (1995): a rate of 1 - ρ² against 1 - ρ.
    assert np.allclose(queue.where(parameter=0.5)["exact_rate"], [0.5, 0.75, 0.75])
    for rows in (walk, queue):
        assert (np.abs(rows["rate"] - rows["exact_rate"]) < 5 * rows["rate_error"]).all()


def test_cycle_tails(quick):
    rows = quick(cycle_tails).where(chain="Four states", phi="fastest φ")
    assert rows["tail_exponent"][0] < 0.5 * rows["relaxation_rate"][0] < rows["tail_exponent"][-1]

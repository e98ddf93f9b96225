import compare_algorithms
import numpy as np
import pump_table
import pytest
import two_state_table
from _figure import read_table


def run(script, folder, name, *flags):
    script.main(["--quick", "--out", str(folder), *flags])
    assert (folder / f"{name}.pdf").read_bytes().startswith(b"%PDF")
    return read_table(folder / f"{name}.csv")


def test_the_two_state_table_matches_the_exact_variances(tmp_path):
    steps = 5000
    table = run(two_state_table, tmp_path, "two_state_table", "--steps", str(steps))
    for name, exact in {"returns": 157.5, "standard": 45, "derandomized": 13.8462}.items():
        rows = table.where(estimator=name)
        assert rows.where(flip=0.1)["exact"] == pytest.approx(exact, rel=1e-5)
        # Estimating the mean adds 1/(8n), which is all there is near a flip chance of 1/2.
        gaps = rows["measured"] - rows["exact"] - 1 / (8 * steps)
        np.testing.assert_array_less(np.abs(gaps), 5 * rows["error"])
    assert "| derandomized | 0.1 | 13 |" in (tmp_path / "two_state_table.md").read_text("utf-8")


def test_the_pump_table_matches_an_independent_simulation(tmp_path):
    table = run(pump_table, tmp_path, "pump_table", "--steps", "1000", "--batches", "4")
    independent = np.array([0.264, 0.271, 0.281, 0.293, 0.310, 0.344])  # each within 2%
    errors = np.hypot(table["error"], 0.02 * independent)
    np.testing.assert_array_less(np.abs(table["measured"] - independent), 5 * errors)
    assert table["share_of_standard"][0] + 5 * table["share_error"][0] < 1
    assert np.all(table["published"] > 5 * table["measured"])


@pytest.mark.optimised
def test_only_algorithm_2_underflows_and_log_space_keeps_float32_accurate(tmp_path):
    races = run(compare_algorithms, tmp_path, "algorithms")
    broken = ~(races["error"] < 1e-12)
    failures = set(zip(*(races[name][broken] for name in ("method", "weight", "n")), strict=True))
    assert failures == {("Algorithm 2", 0.9, 400)}
    narrow = read_table(tmp_path / "algorithms_float32.csv").where(weight=1e-4)
    ours, plain = (narrow.where(method=name)["error"] for name in ("jregen.estimate", "plain scan"))
    assert ours < 1e-5 < plain

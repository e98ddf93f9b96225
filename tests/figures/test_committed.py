"""The committed full-size measurements support what the docs say of them."""

import numpy as np
from _figure import ROOT, read_table


def committed(name):
    table = read_table(ROOT / "figures" / f"{name}.csv")
    assert not table.settings["quick"]
    return table


def test_many_atoms_and_the_best_methods_are_as_accurate_as_claimed():
    atoms = committed("atoms_accuracy")
    assert atoms.where(model="AR(1), coefficient 0.9", atoms=16)["rmse"] <= 0.095
    assert atoms.where(model="Pump 10", atoms=8)["rmse"] <= 0.023
    contest = committed("accuracy").where(steps=10_000)
    shares = {"AR(1), 0.9": 0.5, "AR(1), 0.5": 0.5, "pump 10": 0.25, "two states, 0.1": 0.25}
    for model, share in shares.items():
        rows = contest.where(model=model)
        assert rows["rmse"].min() ** 2 <= share * rows.where(method="ArviZ")["rmse"] ** 2


def test_intervals_cover():
    for name in ("sequential_coverage", "sampler_coverage"):
        table = committed(name)
        np.testing.assert_array_less(abs(table["coverage"] - 0.95), 5 * table["error"])
    pooled = committed("short_chains").where(quantity="mean", chains=200_000)
    np.testing.assert_array_less(abs(pooled["value"] - pooled["exact"]), 5 * pooled["error"])

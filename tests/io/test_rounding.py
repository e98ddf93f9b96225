"""Rounding that is harmless, and rounding that can move a mean."""

import jax.numpy as jnp
import numpy as np
import pytest
from cli.conftest import command as command

import jregen
from jregen import ReliabilityWarning, summary

pytestmark = pytest.mark.usefixtures("unoptimised")

RANDOM = np.random.default_rng(0)
NOISE = RANDOM.normal(size=2000)
MOVES = np.array([[0, 0.3, 0.7], [0.5, 0.5, 0], [0.2, 0.2, 0.6]])


@pytest.mark.parametrize("place", [(0, 0), (1, 2)])
@pytest.mark.parametrize(("residue", "dtype"), [(-3e-17, np.float64), (-6e-8, np.float32)])
def test_an_entry_just_below_zero_is_zero(read_square, place, residue, dtype):
    moves = MOVES.astype(dtype)
    moves[place] = residue
    for entries, flags in ((moves, {}), (100 * moves, {}), (moves.T, {"transpose": True})):
        matrix = read_square("\n".join(",".join(map(str, row)) for row in entries), **flags)
        assert not matrix.is_generator and "rounding" in matrix.notes[0]
        np.testing.assert_allclose(matrix.entries, MOVES, rtol=1e-6)
    exact = jregen.FiniteChain(MOVES).tavc(np.arange(3))
    assert jregen.FiniteChain(moves).tavc(np.arange(3)) == pytest.approx(exact)


def test_slow_rates_stay_rates_and_a_negative_chance_is_still_refused(read_square):
    for text, flags in (("-1e-17,1e-17\n2,-2", {}), ("-1e-17,2\n1e-17,-2", {"transpose": True})):
        assert read_square(text, **flags).entries.tolist() == [[-1e-17, 1e-17], [2, -2]]
    with pytest.raises(ValueError, match="neither a probability"):
        read_square("0.5,0.5\n-0.0001,1.0001")


@pytest.mark.parametrize(
    ("draws", "step"),
    [
        ([float(f"{x:.5g}") for x in 761_234 + 2 * NOISE], "10"),
        (np.round(0.513 + 0.002 * NOISE, 2), "0.01"),
        (np.round(0.513 + 0.002 * NOISE, 2).astype(np.float32), "0.01"),
        (np.round(-0.0003 + 0.0002 * NOISE, 3), "0.001"),
        (np.asarray(1001 + NOISE, jnp.bfloat16), "4"),
    ],
)
def test_coarse_rounding_gets_a_note(draws, step):
    with pytest.warns(ReliabilityWarning, match=f"'x' seem to be rounded to multiples of {step},"):
        result = summary({"x": draws, "y": NOISE.astype(np.float32)})
    assert len(result.notes) == 1


def test_the_command_names_the_series_that_is_rounded(command, write):
    rows = (f"a,{x / 5 + 0.3:.3f}\nb,{x / 500 + 0.513:.2f}\n" for x in NOISE)
    result = command.json("analyze --by kind", write("kind,x\n" + "".join(rows)))
    assert "'x[b]' seem to be rounded" in result["notes"][-1]


@pytest.mark.parametrize(
    "draws",
    [
        NOISE > 1,
        100.0 * (NOISE > 1),
        RANDOM.poisson(0.2, 2000),
        1_000_000.0 + RANDOM.poisson(0.2, 2000),
        10 * RANDOM.poisson(0.2, 2000),
        np.sign(NOISE - 1) / 2,
        RANDOM.poisson(0.2, 2000) / 2,
        np.where(NOISE > 1, 1.5, 3.7),
        np.round(NOISE / 10, 1),
        np.round(1e6 + 10 * NOISE, -1),
        np.repeat(NOISE[:100], 20),
    ],
)
@pytest.mark.filterwarnings("ignore::jregen.ReliabilityWarning")
def test_counts_indicators_and_fine_rounding_get_none(draws):
    assert summary(draws).notes == ()

"""`summary` beside ArviZ's R-hat and NumPy's quantiles, its warm-up, and what its table says."""

import math
import warnings

import jax
import numpy as np
import pytest
import scipy.signal
from core.oracles import short_paths

import jregen
from jregen import Status

with warnings.catch_warnings(action="ignore", category=FutureWarning):
    import arviz

pytestmark = [pytest.mark.usefixtures("unoptimised"), short_paths]

NOISE = np.random.default_rng(0).normal(size=(1024, 1000))
FIRST = np.arange(4)[:, None] == 0


def ar(coefficient, chains, steps):
    paths = scipy.signal.lfilter([1], [1, -coefficient], NOISE[:chains])
    return paths[:, -steps:]


def kinds(x):
    """Columns with and without ties, of which each needs the bulk or the folded R-hat."""
    time, first = np.arange(x.shape[1]), np.arange(len(x))[:, None] == 0
    kinds = [x, x + first, x / (1 + 3 * first), np.exp(5 * x), x.round(), x > 0, x > 1.5]
    return np.stack([*kinds, 0 * x + time % 2, x + time / len(time), 0 * x], -1).astype(x.dtype)


def arviz_rhat(draws):
    with warnings.catch_warnings(action="ignore"):
        return [float(arviz.rhat(column)) for column in np.moveaxis(draws, -1, 0)]


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize(
    "shape", [(4, 1000), (2, 101), (3, 5), (40, 16), (2, 3), (1, 100)], ids=str
)
def test_split_rhat_is_arvizs_and_the_quantiles_are_numpys(shape, dtype):
    draws = kinds(NOISE[: shape[0], : shape[1]].astype(dtype))
    table = jregen.summary(list(draws)).to_pandas()
    np.testing.assert_allclose(
        table.get("split_rhat", np.nan), arviz_rhat(draws), atol=1e-6, rtol=0
    )
    exact = np.quantile(draws.astype(float), [0.05, 0.95], (0, 1))
    np.testing.assert_allclose(table[["q5", "q95"]].T, exact, 1e-6)
    np.testing.assert_allclose(table["sd"], draws.astype(float).std((0, 1)), 1e-4)


def test_it_is_the_same_under_jit_and_vmap():
    draws = kinds(NOISE[:3, :101])
    direct, traced = jregen.summary(draws), jax.jit(jax.vmap(jregen.summary, -1))(draws)
    np.testing.assert_allclose(traced.split_rhat, direct.split_rhat, 1e-9)
    np.testing.assert_array_equal(traced.status, direct.status)


def test_chains_of_unequal_length_have_an_rhat_of_all_their_draws():
    chains = [NOISE[0], NOISE[1, :700], NOISE[2, :401], NOISE[3, :2]]
    assert jregen.summary(chains).split_rhat == pytest.approx(1, abs=0.005)
    chains[0] = chains[0] * np.where(np.arange(1000) < 500, 0.3, 1)
    assert jregen.summary(chains).status == Status.HIGH_RHAT


def test_durations_weight_the_quantiles():
    values, durations = np.arange(100.0), np.where(np.arange(100) == 50, 901.0, 1)
    path = jregen.Path(values, None, np.zeros(100, int), durations)
    row = jregen.summary(path).to_dict()["x"]
    assert (row["q5"], row["q95"]) == (49, 50)


@pytest.mark.parametrize("spread", [3**-0.5, 0.01])
def test_a_chain_with_too_little_spread_has_not_mixed(spread):
    draws = {"good": NOISE[4:8], "narrow": NOISE[:4] * np.where(FIRST, spread, 1)}
    with pytest.warns(jregen.ReliabilityWarning, match="not shown to have mixed.*At narrow"):
        result = jregen.summary(draws)
    assert result.status.tolist() == [Status.OK, Status.HIGH_RHAT]
    assert result["narrow"].split_rhat == result.split_rhat[1] > 1.01 > result["narrow"].rhat
    assert jregen.pool([result["narrow"]]).status == Status.HIGH_RHAT
    for most in (result.split_rhat[1], math.inf):
        allowed = jregen.summary(draws, max_rhat=most)
        assert allowed.reliable.all()
        np.testing.assert_array_equal(allowed.interval(), result.interval())


def test_many_chains_are_held_to_rhat_only_if_they_are_long():
    narrow = NOISE[:40] * np.where(np.arange(40) < 10, 0.3, 1)[:, None]
    assert jregen.summary(narrow).status == Status.HIGH_RHAT
    short = jregen.summary(ar(0.9, 40, 200))
    assert (short.status, short.split_rhat > 1.05) == (Status.OK, True)


def test_many_short_chains_are_warm_after_a_burn_in_or_on_the_callers_word():
    chains = list(NOISE[:400, :20])
    cold = jregen.summary(chains)
    assert (cold.status, "stationary=True" in cold.message()) == (Status.STARTUP_BIAS, True)
    assert jregen.summary(chains, burn_in=4).reliable
    assert jregen.summary(chains, stationary=True).reliable
    drifting = list(NOISE[:400, :20] + 0.5 * np.exp(-np.arange(20) / 5))
    assert jregen.summary(drifting, stationary=True).status == Status.DRIFT


@pytest.mark.parametrize(
    "settings", [{"max_rhat": 0.01}, {"max_rhat": None}, {"max_rhat": np.nan}, {"stationary": 100}]
)
def test_bad_settings(settings):
    with pytest.raises(ValueError, match=f"{next(iter(settings))} must be"):
        jregen.summary(NOISE[:4], **settings)


def test_the_table_tells_the_error_of_the_mean_from_the_spread_of_the_draws():
    result = jregen.summary({"mu": 1e6 + NOISE[:4]})
    _, header, row, legend = repr(result).splitlines()
    headings = ["mean", "mean low", "mean high", "sd", "q5", "q95", "tavc", "mcse", "ess", "R-hat"]
    assert [x.strip() for x in header.split("  ") if x] == [*headings, "status"]
    shown, table = dict(zip(headings, row.split()[1:], strict=False)), result.to_pandas()
    assert float(shown["q95"]) == pytest.approx(table["q95"].item(), abs=0.05)
    assert shown["R-hat"] == f"{result.split_rhat.item():.3f}"
    assert "Monte Carlo error of the mean" in legend
    assert "Monte Carlo error of the mean" in result._repr_html_()
    released = ["mean", "low", "high", "tavc", "mcse", "ess", "dof", "variance", "rhat", "status"]
    assert list(table) == [*released, "sd", "q5", "q95", "split_rhat"]


def test_a_long_table_begins_with_its_flagged_rows_and_counts_the_rest():
    draws = np.moveaxis(NOISE[:400].reshape(100, 4, -1), 0, -1).copy()
    draws[0, :, 50:] *= 0.3
    draws[..., 99] = 0
    lines = repr(jregen.summary({"b": draws})).splitlines()
    assert [line.split()[0] for line in lines[2:5]] == ["b[99]", "b[50]", "b[51]"]
    assert lines[42].startswith("... and 60 more: 10 high_rhat, 50 ok.")

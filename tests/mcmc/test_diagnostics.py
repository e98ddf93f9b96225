"""Functions of means, quantiles, the multivariate ESS and the plots."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy.stats
from core.oracles import dense, random_path

import jregen
from jregen import ReliabilityWarning, Status, plots
from jregen.diagnostics import function_of_means, multivariate_ess, quantile

FULL = jregen.Derandomized(covariance=True)
VALUES, WEIGHTS = random_path(2000, columns=[3])


def test_a_ratio_has_the_error_of_its_linearisation():
    result = jregen.estimate(VALUES, WEIGHTS, FULL)
    ratio, (top, bottom, _) = function_of_means(result, lambda x: x[0] / x[1]), VALUES.mean(0)
    linear = jregen.estimate(VALUES @ [1 / bottom, -top / bottom**2, 0], WEIGHTS)
    np.testing.assert_allclose([ratio.value, ratio.mcse], [top / bottom, linear.mcse], 1e-10)
    assert ratio.reliable


def test_a_function_that_bends_or_is_undefined_at_the_means():
    result = jregen.estimate(VALUES, WEIGHTS, FULL)
    with pytest.warns(ReliabilityWarning, match="far from linear"):
        assert function_of_means(result, lambda x: (x[0] - 3) ** 2).status == Status.NOT_LINEAR
    with pytest.raises(ValueError, match="NaN or infinite"):
        function_of_means(result, lambda x: jnp.log(-x[0]))
    with pytest.raises(ValueError, match="covariance=True"):
        function_of_means(jregen.estimate(VALUES, WEIGHTS), jnp.sum)


def test_quantiles_of_independent_draws_have_the_textbook_error():
    values, chances = np.random.default_rng(0).normal(size=20_000), np.array([0.1, 0.5, 0.9])
    result, exact = quantile(values, np.ones(20_000), chances), scipy.stats.norm.ppf(chances)
    np.testing.assert_array_equal(result.value, np.quantile(values, chances, method="inverted_cdf"))
    textbook = np.sqrt(chances * (1 - chances) / 20_000) / scipy.stats.norm.pdf(exact)
    np.testing.assert_allclose(result.mcse, textbook, rtol=0.35)
    with pytest.warns(ReliabilityWarning, match="beyond this quantile"):
        quantile(values, np.ones(20_000), 0.9999)


def test_quantile_intervals_cover_on_a_dependent_chain():
    path = jax.device_get(
        jregen.sample(jregen.models.WaitingTimes(0.5), key=jax.random.key(0), steps=800_000)
    )
    exact, covers = -2 * np.log(2 * 0.3), []  # The wait exceeds x with chance exp(−x/2) / 2.
    for values, weights in zip(
        *(x.reshape(400, -1) for x in (path.values, path.weights)), strict=True
    ):
        low, high = quantile(values, weights, 0.7).interval()
        covers.append(low <= exact <= high)
    assert abs(np.mean(covers) - 0.95) < 5 * (0.0475 / 400) ** 0.5


def test_the_multivariate_ess_is_its_formula_and_ignores_a_redundant_column():
    ratio = np.linalg.det(np.cov(VALUES[:, :2].T, ddof=0)) / np.linalg.det(
        dense(VALUES[:, :2], WEIGHTS)
    )
    values = np.c_[VALUES[:, :2], 1e-9 * (VALUES[:, 0] - 2 * VALUES[:, 1])]
    found = multivariate_ess(jregen.estimate(values, WEIGHTS, FULL), values)
    assert found == (pytest.approx(2000 * ratio**0.5), 2)


@pytest.fixture
def axes():
    figure, own = plt.subplots()
    yield own
    figure.canvas.draw()
    plt.close(figure)


def test_the_running_mean_ends_at_the_estimate_and_its_label_stays_text(axes):
    assert (
        plots.running_mean(VALUES, WEIGHTS, column=1, points=20, label="$\\no{$", ax=axes) is axes
    )
    lengths, means = axes.lines[0].get_data()
    np.testing.assert_allclose(means, VALUES[:, 1].cumsum()[lengths.astype(int) - 1] / lengths)
    band = axes.collections[0].get_paths()[-1].vertices
    interval = jregen.estimate(VALUES[:, 1], WEIGHTS).interval()
    np.testing.assert_allclose(np.unique(band[band[:, 0] == 2000, 1]), interval)


def test_the_running_mean_typesets_its_label_when_asked(axes):
    with pytest.raises(ValueError, match=r"The label '\$a_\{\$' is not mathematics"):
        plots.running_mean(VALUES, WEIGHTS, column=1, label="$a_{$", math=True, ax=axes)
    assert not axes.lines
    plots.running_mean(VALUES, WEIGHTS, column=1, points=20, label="$x_1$", math=True, ax=axes)
    assert axes.yaxis.label.get_parse_math()


MARKS = [0, 1, 0, 0, 1, 1, 0, 0, 1, 0, 0]


def test_cycle_lengths_are_counted(axes):
    plots.cycle_lengths(MARKS, ax=axes)
    assert [bar.get_height() for bar in axes.patches] == [1, 0, 2]


def test_regeneration_times_stop_short_by_the_unfinished_cycle(axes):
    plots.regeneration_times(MARKS, ax=axes)
    np.testing.assert_allclose(axes.lines[0].get_data(), [np.arange(4) / 3, [0, 0.3, 0.4, 0.7]])


def test_a_plot_with_no_cycle_says_so(axes):
    assert plots.cycle_lengths(np.zeros(9), ax=axes).texts[0].get_text() == "no complete cycle"

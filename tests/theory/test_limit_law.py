import jax
import numpy as np
import pytest
from _replications import mean_and_error, variance_and_error
from scipy import stats

from jregen.theory import limit_moments, sample_limit

SAMPLES = 100_000


def draw(t, p, **keywords):
    return np.asarray(sample_limit(t, p, key=jax.random.key(0), samples=SAMPLES, **keywords))


def assert_near(measured, exact):
    value, error = measured
    assert abs(value - exact) < 5 * error < 0.1 * exact


@pytest.mark.parametrize("variant", [{}, {"last_cycle": "dropped"}, {"centring": "estimated"}])
@pytest.mark.parametrize("p", [0, 0.5, 1])
def test_draws_have_the_exact_moments(variant, p):
    draws, exact = draw(2, p, step=0.1, **variant), limit_moments(2, p, **variant)
    assert_near(mean_and_error(draws), exact.mean)
    assert_near(variance_and_error(draws), exact.variance)


def test_the_standard_limit_uses_no_grid():
    np.testing.assert_array_equal(draw(3, 1, step=1e-3), draw(3, 1, step=10))


def test_the_standard_limit_has_the_law_of_its_definition():
    generator = np.random.default_rng(0)
    points = np.minimum(generator.exponential(size=(SAMPLES, 25)).cumsum(axis=1), 3)
    increments = generator.normal(scale=np.sqrt(np.diff(points, prepend=0)))
    assert stats.ks_2samp(draw(3, 1), (increments**2).sum(axis=1) / 3).pvalue > 1e-6


def cell_kernel(t, cells, fine=40):
    """exp(-|s - u|), averaged over each pair of cells by the midpoint rule."""
    times = (np.arange(cells * fine) + 0.5) * t / (cells * fine)
    kernel = np.exp(-np.abs(times[:, None] - times))
    return kernel.reshape(cells, fine, cells, fine).mean(axis=(1, 3))


def test_the_derandomized_limit_has_the_law_of_its_eigenvalue_expansion():
    eigenvalues = np.linalg.eigvalsh(cell_kernel(3, 60, fine=4)) / 60
    expansion = 1 + (np.random.default_rng(0).normal(size=(SAMPLES, 60)) ** 2 - 1) @ eigenvalues
    assert stats.ks_2samp(draw(3, 0, step=0.1), expansion).pvalue > 1e-6


@pytest.mark.parametrize("step", [2, 1, 0.25])
def test_the_grid_loses_the_stated_share_of_the_variance(step):
    t, cells = 4, round(4 / step)
    on_grid = 2 * (cell_kernel(t, cells) ** 2).mean()
    draws = draw(t, 0, step=step)
    assert_near(mean_and_error(draws), 1)
    assert_near(variance_and_error(draws), on_grid)
    # The error is orthogonal to the draw, so its mean square is the variance that is lost.
    lost, bound = 1 - on_grid / limit_moments(t).variance, 2 * (step / np.pi) ** 2
    assert 0 < lost < bound


def test_the_stated_bound_is_nearly_sharp_on_a_fine_grid():
    lost = 1 - 2 * (cell_kernel(4, 40) ** 2).mean() / limit_moments(4).variance
    assert 0.7 < lost / (2 * (0.1 / np.pi) ** 2) < 1


def test_a_bad_parameter_under_vmap_spoils_only_its_own_draws():
    def draws(t):
        return sample_limit(t, key=jax.random.key(0), samples=4)

    spoilt = np.isnan(jax.vmap(draws)(np.array([1, -1, np.inf])))
    np.testing.assert_array_equal(spoilt.mean(axis=1), [0, 1, 1])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"t": 0}, "t must"),
        ({"t": 1, "p": 1.5}, "p must"),
        ({"t": 1, "step": 0}, "step must"),
        ({"t": 1e18}, "too many steps"),
        ({"t": [1, 2]}, "scalars"),
    ],
)
def test_bad_input_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        sample_limit(**arguments, key=jax.random.key(0), samples=4)

"""`Spectral` against its definition and by every route, and the choice that `Auto` makes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.signal
from core.oracles import assert_covers, assert_same, short_paths

import jregen
from jregen import Status, diagnostics, models, plots
from jregen.methods._spectral_sums import MEMORIES, slow_piece

pytestmark = pytest.mark.usefixtures("unoptimised")

KEY = jax.random.key(5)


def autoregression(a, *shape, seed=0):
    noise = np.random.default_rng(seed).normal(size=(*shape[:-1], shape[-1] + 2000))
    return scipy.signal.lfilter([1], [1, -a], noise)[..., 2000:]


def by_definition(chains):
    """σ² and ν, with one linear solve for each choice of predictors."""
    g = [x - np.concatenate(chains).mean() for x in chains]
    n = sum(map(len, g))
    r = np.array([sum(x[k:] @ x[: len(x) - k] for x in g) for k in range(7)]) / n
    found = []
    for memory in [0, *(2**j for j in range(1, 17) if 30 * 2**j <= n / len(g))]:
        alpha = 1 - 1 / (memory or 1)
        d = [sum(x @ scipy.signal.lfilter([0, 1], [1, -alpha], x) for x in g) / n]
        for i in range(6):
            d.append(r[i] + alpha * d[-1])
        for p in range(7):
            G, b, h = (
                r[abs(np.subtract.outer(range(p), range(p))).astype(int)],
                r[1 : p + 1],
                [1] * p,
            )
            if memory:
                slow = np.array([d[1 : p + 1]]).reshape(1, p)
                G = np.block([[G, slow.T], [slow, (r[0] + 2 * alpha * d[0]) / (1 - alpha**2)]])
                b, h = np.append(b, d[0]), [*h, memory]
            beta = np.linalg.solve(G, b)
            v, D = r[0] - beta @ b, 1 - beta @ h
            S = (2 + 4 * v * (h @ np.linalg.solve(G, h)) / D**2) / n
            penalty = 4 * p + (14 + 4 * np.log(max(1, n / 1e4))) * (memory > 0)
            found.append([np.log(v / D**2), S, n * np.log(v) + penalty])
    L, S, score = np.transpose(found)
    weights = scipy.special.softmax(-score / 2)
    return np.exp(weights @ L), 2 / (weights @ (S + (L - weights @ L) ** 2))


@pytest.mark.parametrize("lengths", [[100], [3001], [2**18 + 77], [500, 2000, 1234]])
def test_it_equals_its_definition_alone_in_pieces_and_pooled(lengths):
    chains = [
        7 + autoregression(0.5, n, seed=n) + 0.03 * autoregression(0.98, n, seed=1) for n in lengths
    ]
    result = jregen.pool([jregen.estimate(x) for x in chains])
    np.testing.assert_allclose([result.tavc, result.dof], by_definition(chains), 1e-8)
    assert result.method == "spectral"


@short_paths
def test_no_slow_sum_wins_by_chance_on_long_runs():
    errors = [
        jregen.estimate(autoregression(0.5, 300_000, seed=x)).tavc / 4 - 1 for x in range(200)
    ]
    assert np.abs(errors).max() < 0.04  # With a fixed penalty, a few are off by a tenth or more.


@pytest.mark.parametrize("transformed", [lambda function: function, jax.jit], ids=["numpy", "jit"])
@pytest.mark.parametrize("n", [1, 256, 512, 513, 8193, 96 * 256 + 1, 96 * 270 + 1])
def test_the_slow_sums_follow_their_recursion_through_every_level_of_groups(n, transformed):
    x = np.random.default_rng(n).normal(size=(n, 2, 3))
    piece = transformed(slow_piece)(x)
    for index, alpha in enumerate(1 - 1 / MEMORIES):
        tails = scipy.signal.lfilter([1], [1, -alpha], x, axis=0)
        np.testing.assert_allclose(piece.tail.x[0, index], tails[-1], 1e-9)
        np.testing.assert_allclose(piece.form.xx[0, index], (x * (2 * tails - x)).sum(0), 1e-9)


@pytest.mark.parametrize(("dtype", "tolerance"), [("f8", 1e-10), ("f4", 1e-4)])
@pytest.mark.parametrize("length", [255, 256, 257, 40_001])
def test_the_periodogram_of_long_blocks_agrees_with_the_recursion(length, dtype, tolerance):
    """A path of two columns runs in long blocks, and one of eight in short ones."""
    values = (3 + autoregression(0.7, 2, length).cumsum(0).T).astype(dtype)
    durations = np.random.default_rng(1).uniform(1, 2, length).astype(dtype)
    narrow, wide = (
        jregen.estimate(x, method=jregen.Spectral(covariance=True), durations=durations)
        for x in (values, np.tile(values, 4).astype("f8"))
    )
    np.testing.assert_allclose(narrow.covariance, wide.covariance[:2, :2], tolerance)


def test_chunks_and_transformations_give_the_direct_result():
    paths = autoregression(0.8, 3, 3001)
    direct, sums = jregen.estimate(paths[1]), jregen.Accumulator(jregen.Spectral())
    for chunk in np.split(paths[1], [1, 4, 700]):
        sums = sums.update(chunk)
    assert_same(sums.result(), direct, 1e-9)
    mapped = jax.jit(jax.vmap(jregen.estimate))(paths * np.array([[1], [1], [np.nan]]))
    assert_same(jax.tree.map(lambda x: x[1], mapped), direct, 1e-9)
    assert mapped.status.tolist() == [Status.OK, Status.OK, Status.BAD_VALUES]


@short_paths
@pytest.mark.parametrize(("dtype", "offset", "scale"), [("f8", 1e9, 1e150), ("f4", 1e3, 1e-15)])
def test_offsets_scales_and_constant_columns_are_safe(dtype, offset, scale):
    x = autoregression(0.8, 5000)
    result = jregen.estimate(np.stack([x, x + offset, scale * x, 0 * x + offset], 1).astype(dtype))
    np.testing.assert_allclose(result.tavc, by_definition([x])[0] * np.r_[1, 1, scale**2, 0], 1e-3)
    assert result.status.tolist() == [Status.OK] * 3 + [Status.CONSTANT]


def test_durations_give_the_time_average():
    random = np.random.default_rng(0)
    values, durations = 2 + random.normal(size=100_000), random.exponential(3, 100_000)
    assert_covers(jregen.estimate(values, durations=durations), 2, 18 / 3, 0.06)


def test_a_chain_with_no_weights_runs_resumes_and_stops(tmp_path):
    chain = jregen.Chain(jax.random.normal, lambda x, key: 0.5 * x + jax.random.normal(key))
    run = {"method": jregen.Spectral(), "key": KEY, "chains": 4}
    jregen.simulate(chain, steps=1001, checkpoint=tmp_path / "run", **run)
    runs = jregen.simulate(chain, steps=50_000, checkpoint=tmp_path / "run", **run)
    assert_covers(runs.pool(), 0, 4, 0.05)
    stored = jregen.sample(chain, key=KEY, steps=50_000, chain=2).estimate()
    np.testing.assert_allclose(runs.tavc[2], stored.tavc, 1e-9)
    stopped = jregen.simulate_until(chain, half_width=0.02, max_steps=10**6, **run)
    assert 0.5 < stopped.draws / (4 * (1.96 / 0.02) ** 2) < 2
    with pytest.raises(ValueError, match="Derandomized needs weights"):
        jregen.simulate(chain, key=KEY, steps=100)


@short_paths
def test_a_run_too_short_for_its_memory_is_unreliable():
    found = [jregen.estimate(x).reliable for x in autoregression(0.995, 40, 1000)]
    assert np.mean(found) <= 0.1


@pytest.mark.parametrize(
    ("change", "method", "reason"),
    [
        (lambda w: w, "derandomized", "enough regenerations"),
        (lambda w: 1e-4 * w, "spectral", "too few"),
        (lambda w: 0 * w + 1, "spectral", "fail their check"),
        (lambda w: None, "spectral", "no weights"),
    ],
)
def test_auto_says_what_it_used_and_why(change, method, reason):
    path = jregen.sample(models.Autoregressive(0.9), key=KEY, steps=100_000)
    result = jregen.estimate(path.values, change(path.weights), jregen.Auto())
    chosen = jregen.estimate(path.values, path.weights if method == "derandomized" else None)
    assert (result.method, reason in str(result.reason)) == (method, True)
    np.testing.assert_allclose([result.tavc, result.mcse], [chosen.tavc, chosen.mcse], 1e-10)
    assert_covers(result, 0, 100, 0.15)


def test_quantiles_functions_and_plots_need_no_weights():
    x, y = autoregression(0.5, 2, 40_000)
    median = diagnostics.quantile({"x": x})["x"]
    # The indicators of a Gaussian pair with correlation ρ have the covariance arcsin(ρ) / 2π.
    exact = (2 * np.arcsin(0.5 ** np.arange(50)).sum() - np.pi / 2) / 0.75 / len(x)
    assert median.mcse == pytest.approx(exact**0.5, rel=0.25)
    assert abs(median.value) < 5 * median.mcse
    means = jregen.estimate({"a": 5 + x, "b": 5 + x + y}, method=jregen.Auto(covariance=True))
    gap = diagnostics.function_of_means(means, lambda m: {"gap": m[1] - m[0], "a": jnp.log(m[0])})
    np.testing.assert_allclose(gap["gap"].mcse, jregen.estimate(y).mcse, 1e-6)
    np.testing.assert_allclose(gap["a"].mcse, means["a"].mcse / means["a"].mean, 1e-6)
    axes = plots.running_mean({"x": x, "y": y}, column="y", points=4)
    assert (axes.get_ylabel(), axes.lines[0].get_ydata()[-1]) == (
        "mean of y",
        pytest.approx(y.mean()),
    )

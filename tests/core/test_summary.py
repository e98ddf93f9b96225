"""Draws in every container give the same named estimate."""

import warnings

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from core.oracles import assert_same, short_paths

import jregen
from jregen import Status, models

with warnings.catch_warnings(action="ignore", category=FutureWarning):
    import arviz

pytestmark = pytest.mark.usefixtures("unoptimised")

RANDOM = np.random.default_rng(0)
DRAWS = {"mu": 5 + RANDOM.normal(size=(3, 400)), "theta": RANDOM.normal(size=(3, 400, 2))}
TABLE = np.dstack([DRAWS["mu"], DRAWS["theta"]])
NAMES = ("mu", "theta[0]", "theta[1]")


def inference_data(**groups):
    return arviz.from_dict(**groups) if arviz.__version__ < "1" else arviz.from_dict(groups)


def frame():
    labels = {"chain": np.repeat(list("abc"), 400), "draw": np.tile(np.arange(400), 3)}
    return pd.DataFrame(labels | dict(zip(NAMES, TABLE.reshape(-1, 3).T, strict=True)))


def dataset():
    return xr.Dataset({x: (("chain", "draw", "k")[: y.ndim], y) for x, y in DRAWS.items()})


CONTAINERS = {
    "dictionary": lambda: DRAWS,
    "device arrays": lambda: jax.device_put(DRAWS),
    "list of dictionaries": lambda: [{x: y[i] for x, y in DRAWS.items()} for i in range(3)],
    "dictionary of lists": lambda: {x: list(y) for x, y in DRAWS.items()},
    "shuffled frame": lambda: frame().sample(frac=1, random_state=0),
    "indexed frame": lambda: frame().set_index(["chain", "draw"]),
    "transposed dataset": lambda: dataset().transpose("draw", "k", "chain"),
    "tree": lambda: xr.DataTree.from_dict({"posterior": dataset()}),
    "arviz": lambda: inference_data(posterior=DRAWS),
}


@pytest.mark.parametrize("container", CONTAINERS)
def test_every_container_gives_the_pool_of_its_chains(container):
    result = jregen.summary(CONTAINERS[container]())
    assert_same(result, jregen.pool([jregen.estimate(chain) for chain in TABLE]))
    assert result.names == NAMES
    assert (result["mu"].mean.shape, result["theta[1]"].mcse) == ((), result.mcse[2])


def test_arrays_lists_weights_and_burn_in():
    mu, weights = DRAWS["mu"], RANDOM.uniform(size=(3, 400))
    assert_same(jregen.summary(TABLE), jregen.summary(DRAWS))
    assert_same(jregen.summary(mu[0]), jregen.estimate(mu[0]))
    assert_same(jax.jit(jregen.summary)(mu), jregen.summary(mu))
    unequal = jregen.summary([mu[0], mu[1, :150]], burn_in=50)
    assert_same(unequal, jregen.pool([jregen.estimate(mu[0, 50:]), jregen.estimate(mu[1, 50:150])]))
    pooled = jregen.pool(list(map(jregen.estimate, mu, weights)))
    assert_same(jregen.summary(mu, weights, jregen.Derandomized()), pooled)
    by_name = jregen.summary(frame().assign(w=weights.ravel()), "w", jregen.Derandomized())
    assert_same(by_name["mu"], pooled)


def test_rhat_is_that_of_gelman_and_rubin():
    within, between = TABLE.var(1, ddof=1).mean(0), TABLE.mean(1).var(0, ddof=1)
    np.testing.assert_allclose(jregen.summary(TABLE).rhat, np.sqrt(399 / 400 + between / within))


@pytest.mark.parametrize(
    ("draws", "message"),
    [
        (DRAWS["mu"].T, "400 chains of 3 draws. If the axes are swapped"),
        ({"mu": DRAWS["mu"], "short": DRAWS["mu"][:, :9]}, "same chains and draws"),
        (frame().drop(columns="chain").sample(frac=1, random_state=0), "not one series.*chains="),
        (frame().assign(chain=None), "chain.*empty|missing"),
        (frame().assign(mu=["1.5"] * 1199 + ["oops"]), "row 1200.*'oops'"),
        (frame().set_axis(["chain", "draw", "a", "a", "b"], axis=1), "same name"),
        (frame()[:0], "no data"),
        (frame().assign(z=1j), "z must be real"),
        ([], "empty"),
        ({"mu": np.where(np.arange(400) == 7, np.nan, DRAWS["mu"])}, r"At mu.*chain 0.*draw 7"),
        ([{"a": TABLE[0]}, {"b": TABLE[0]}], "same variables"),
        ({}, "at least one array"),
    ],
)
def test_doubtful_input_gets_a_message(draws, message):
    with pytest.raises(ValueError, match=message):
        jregen.summary(draws)


def test_divergences_reach_the_status():
    diverging = np.arange(1200).reshape(3, 400) % 200 == 0
    given = inference_data(posterior=DRAWS, sample_stats={"diverging": diverging})
    for draws in (given, frame().assign(divergent__=diverging.ravel())):
        with pytest.warns(jregen.ReliabilityWarning, match="diverged"):
            result = jregen.summary(draws, burn_in=1)
        assert (result.names, result.divergences) == (NAMES, 3)
        assert (result.status == Status.DIVERGENCES).all()
        assert "3 divergences" in repr(result)


@short_paths
def test_names_follow_an_observable_into_every_view():
    def observe(wait):
        return {"level": wait, "<idle>": wait == 0}

    run = {"key": jax.random.key(0), "steps": 5000, "observe": observe}
    runs = jregen.simulate(models.WaitingTimes(0.5), chains=2, **run)
    path = jregen.sample(models.WaitingTimes(0.5), chain=1, **run)
    assert runs.names == path.names == runs.pool().names == ("<idle>", "level")
    np.testing.assert_allclose(runs["level"].mean[1], path["level"].mean())
    assert_same(runs["level"].pool(), runs.pool()["level"])
    assert runs.to_pandas().loc[(1, "level"), "tavc"] == runs.tavc[1, 1]
    assert runs.pool().to_dict()["level"]["high"] == runs.pool().interval()[1][1]
    assert "level" in repr(runs)
    assert "&lt;idle&gt;</td>" in runs._repr_html_()
    with pytest.raises(KeyError, match="The names are <idle>, level"):
        runs["wait"]
    posterior = inference_data(posterior=path.to_dict()).posterior
    np.testing.assert_array_equal(posterior["level"], path["level"][None])


@pytest.mark.filterwarnings("ignore::jregen.ReliabilityWarning")
@pytest.mark.parametrize("method", [jregen.Auto(), jregen.Standard(), jregen.BatchMeans(9)])
def test_chains_that_go_through_in_one_call_give_the_pool_of_their_estimates(method):
    random, key = np.random.default_rng(0), jax.random.key(0)
    lengths = [250, 250, 250, 130, 250, 250]
    values = [index + random.normal(size=(n, 2)) for index, n in enumerate(lengths)]
    weights = [random.random(n) for n in lengths]
    paths = enumerate(zip(values, weights, strict=True))
    each = [jregen.estimate(*path, method, key=key, chain=index) for index, path in paths]
    assert_same(
        jregen.summary(values, weights, method, key=key, max_rhat=np.inf), jregen.pool(each)
    )
    values[0][3, 0] = values[2][7, 1] = values[2][9, 0] = np.nan
    with pytest.raises(ValueError, match=r"chain 2\. .* draw 7, column 1"):
        jregen.summary(values, weights, method, key=key)

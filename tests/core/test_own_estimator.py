"""An estimator that is written here, and nowhere else, works in every driver."""

import json
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
import pytest
import scipy.signal
from core.oracles import assert_same, random_path, short_paths

import jregen
from jregen import models, studies
from jregen._method_names import METHODS, Listing
from jregen._xla import namespace
from jregen.checks._variance import TotalVariance
from jregen.cli import main
from jregen.methods._method import AbstractEstimator, Needs
from jregen.sums._forms import Form, pair

pytestmark = pytest.mark.usefixtures("unoptimised")

KEY = jax.random.key(0)
MODEL = models.Autoregressive(0.5)


class Neighbours(NamedTuple):
    products: Form  # Σ z_t z_(t−1)


class LagOne(AbstractEstimator):
    """σ² = Var × (1 + ρ) / (1 − ρ), which is right for an AR(1) chain with correlation ρ."""

    most: float = eqx.field(default=0.9, static=True)  # Past this ρ it gives up.

    def needs(self):
        return Needs(atom=None)

    def start(self, segment):
        zero = segment.zero_sum()
        return segment.zero_sum(1), Neighbours(pair(zero, zero, False))

    def update(self, last, totals, segment):
        z, last = segment.after(last, segment.z)
        return last, Neighbours(pair(z[:-1], z[1:], False).map(lambda terms: terms.sum(0)))

    def variance(self, sums, run):
        rho = sums.products.xx / (run.variance * run.time)
        total = run.variance * run.time * (1 + rho) / (1 - rho)
        dof = run.draws * (1 - rho * rho) / 2
        estimate = TotalVariance(total, shrinkage=namespace(rho).zeros_like(rho), dof=dof)
        return estimate.flagged(jregen.Status.LONG_MEMORY, rho > self.most)


def by_hand(*chains):
    every = np.concatenate(chains)
    centred = [np.asarray(chain) - every.mean(0) for chain in chains]
    rho = sum((g[1:] * g[:-1]).sum(0) for g in centred) / (len(every) * every.var(0))
    return every.var(0) * (1 + rho) / (1 - rho)


def path(n, seed=0, rho=0.5):
    noise = np.random.default_rng(seed).normal(size=(n, 2))
    return 100 + scipy.signal.lfilter([1], [1, -rho], noise, axis=0)


def test_it_estimates_a_stored_path_under_its_own_name():
    values = path(5000)
    result = jregen.estimate(values, method=LagOne())
    np.testing.assert_allclose(result.tavc, by_hand(values), 1e-10)
    np.testing.assert_allclose(result.mcse, np.sqrt(by_hand(values) / 5000), 1e-10)
    assert result.method.tolist() == ["lag-one"] * 2
    assert "by the lag-one method" in str(result)
    assert result[1].tavc == result.tavc[1]
    assert_same(jax.jit(lambda x: jregen.estimate(x, method=LagOne()))(values), result)


def test_its_own_flag_becomes_the_status():
    with pytest.warns(jregen.ReliabilityWarning, match="memory"):
        result = jregen.estimate(path(5000), method=LagOne(most=0.3))
    assert np.all(result.status == jregen.Status.LONG_MEMORY)


def test_it_accumulates_chunks():
    values, sums = path(5000), jregen.Accumulator(LagOne())
    for chunk in np.split(values, [1, 700]):
        sums = sums.update(chunk)
    np.testing.assert_allclose(sums.result().tavc, by_hand(values), 1e-10)


def test_it_runs_live_and_resumes(tmp_path):
    settings = {"key": KEY, "chains": 3}
    paths = jregen.sample(MODEL, steps=2000, **settings).values
    for steps in (1001, 2000):
        runs = jregen.simulate(MODEL, LagOne(), steps=steps, checkpoint=tmp_path / "a", **settings)
    np.testing.assert_allclose(runs.tavc, [by_hand(own) for own in paths], 1e-10)
    np.testing.assert_allclose(runs.pool().tavc, by_hand(*paths), 1e-10)


def test_it_pools_at_the_grand_mean_but_not_with_other_settings():
    chains = [path(n, seed) for seed, n in enumerate((3000, 2000, 4000))]
    first, *rest = (jregen.estimate(own, method=LagOne()) for own in chains)
    for pooled in (jregen.pool([first, jregen.pool(rest)]), jregen.summary(chains, None, LagOne())):
        np.testing.assert_allclose(pooled.tavc, by_hand(*chains), 1e-10)
    for other in (LagOne(most=0.8), jregen.Spectral()):
        with pytest.raises(ValueError, match="cannot be pooled"):
            jregen.pool([first, jregen.estimate(chains[1], method=other)])


def test_it_takes_part_in_a_study():
    settings = {"key": KEY, "steps": [2000], "replications": 256, "progress": False}
    study = studies.compare(MODEL, {"toy": LagOne(), "theirs": jregen.Derandomized()}, **settings)
    toy, theirs = (study.where(method=label) for label in ("toy", "theirs"))
    assert abs(toy["bias"]) < 5 * toy["bias_error"]
    assert toy["rmse"] < theirs["rmse"]


def test_a_line_in_the_table_gives_it_to_the_command_and_the_figures(monkeypatch, tmp_path, capsys):
    monkeypatch.setitem(METHODS, "lag-one", Listing(needs_weights=False))
    monkeypatch.setattr(jregen.methods, "LagOne", LagOne, raising=False)
    monkeypatch.setattr(jregen.methods, "__all__", [*jregen.methods.__all__, "LagOne"])
    values = path(5000)
    np.savetxt(tmp_path / "draws.csv", values, delimiter=",", header="a,b", comments="")
    assert main(["analyze", str(tmp_path / "draws.csv"), "--method", "lag-one", "--json"]) == 0
    found = [record["tavc"] for record in json.loads(capsys.readouterr().out)["estimates"]]
    np.testing.assert_allclose(found, by_hand(values), 1e-10)
    looks = {(look["color"], look["marker"]) for look in map(studies.series, METHODS)}
    assert len(looks) == len(METHODS)


class Halving:
    def update(self, memory, totals, segment):
        return super().update(memory, totals, segment._replace(weights=segment.weights / 2))


class ByMixin(Halving, jregen.Derandomized):
    pass


class ByUpdate(jregen.Derandomized):
    def update(self, memory, totals, segment):
        return super().update(memory, totals, segment._replace(weights=segment.weights / 2))


class ByWeights(jregen.Derandomized):
    def _weights(self, w, segment):
        return w / 2


@short_paths
@pytest.mark.parametrize("kind", [ByMixin, ByUpdate, ByWeights])
def test_a_subclass_that_halves_the_weights_is_obeyed_by_every_driver(kind):
    drawn = jregen.sample(MODEL, key=KEY, steps=640)
    expected = jregen.estimate(drawn.values, drawn.weights / 2)
    assert_same(drawn.estimate(kind()), expected)
    assert_same(jregen.Accumulator(kind()).update(drawn.values, drawn.weights).result(), expected)
    assert_same(jregen.simulate(MODEL, kind(), key=KEY, steps=640), expected)


@short_paths
def test_the_error_of_tavc_does_not_bypass_an_update():
    class Plain(jregen.Derandomized):
        def update(self, memory, totals, segment):
            return super().update(memory, totals, segment)

    values, weights = random_path(640)
    found = jregen.diagnostics.tavc_error(values, weights, ByUpdate())
    expected = jregen.diagnostics.tavc_error(values, weights / 2, Plain())
    np.testing.assert_allclose([found.value, found.mcse], [expected.value, expected.mcse], 1e-9)


@pytest.mark.parametrize("parent", [jregen.Spectral, jregen.Auto])
def test_the_update_of_any_subclass_runs_on_a_stored_path(parent):
    class Refusing(parent):
        def update(self, memory, totals, segment):
            raise NotImplementedError("It was called.")

    with pytest.raises(NotImplementedError, match="was called"):
        jregen.estimate(*random_path(100), Refusing())

"""Frames, xarray and files go through one set of rules."""

import pathlib
import tempfile
import warnings

import jax
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from core.oracles import assert_same
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import lfilter

import jregen
from jregen import ReliabilityWarning, Status, summary
from jregen.io import read_draws

with warnings.catch_warnings(action="ignore", category=FutureWarning):
    import arviz

pytestmark = pytest.mark.usefixtures("unoptimised")
any_status = pytest.mark.filterwarnings("ignore::jregen.ReliabilityWarning")

RANDOM = np.random.default_rng(0)
MU, B = RANDOM.normal(size=(4, 300)), RANDOM.normal(size=(4, 300, 3)) + np.array([10, 20, 30])
CHANCES = RANDOM.uniform(size=MU.shape)
CHAIN, DRAW = (labels.ravel() for labels in np.indices(MU.shape))
LONG = pd.DataFrame({"chain": CHAIN, "draw": DRAW, "mu": MU.ravel()})
ONE = pd.DataFrame({"mu": MU[0]})
LIBRARIES = {"pandas": pd.DataFrame, "polars": pl.DataFrame, "arrow": pa.table}


def inference_data(diverging=None, coordinates=(0, 1, 2)):
    groups = {"posterior": {"mu": MU, "b": B}}
    groups |= {} if diverging is None else {"sample_stats": {"diverging": diverging}}
    axes = {"coords": {"k": list(coordinates)}, "dims": {"b": ["k"]}}
    if arviz.__version__ < "1":
        return arviz.from_dict(**groups, **axes)
    return arviz.from_dict(groups, **axes)


def said(result):
    return " ".join(result.notes)


@any_status
@settings(max_examples=40, deadline=None, derandomize=True)
@given(
    seed=st.integers(0, 2**32),
    shape=st.tuples(st.integers(1, 4), st.integers(5, 70), st.integers(2, 3)),
    labels=st.sampled_from(
        [("chain", "draw"), ("chain__", "iter__"), (".chain", ".iteration"), ("chain", "iteration")]
    ),
    first=st.sampled_from([0, 1, 501]),
    thin=st.sampled_from([1, 10]),
    rows=st.sampled_from(["shuffled", "reversed", "in turns"]),
)
def test_the_same_draws_give_the_same_result_in_any_container_and_order(
    seed, shape, labels, first, thin, rows
):
    random = np.random.default_rng(seed)
    b = random.normal(size=shape).cumsum(1)  # so that the order of the draws matters
    draws = {"b": b, "mu": random.normal(size=shape[:2])}
    expected = summary(draws)
    chain, draw = (index.ravel() for index in np.indices(shape[:2]))
    columns = dict(zip(labels, (chain + 1, first + thin * draw), strict=True))
    columns |= {f"b[{k}]": b[..., k].ravel() for k in range(shape[2])} | {"mu": draws["mu"].ravel()}
    keys = {
        "shuffled": random.random(len(draw)),
        "reversed": -np.arange(len(draw)),
        "in turns": draw,
    }
    order = np.argsort(keys[rows], kind="stable")
    columns = {name: column[order] for name, column in columns.items()}
    frame = pd.DataFrame(columns)
    dataset = xr.Dataset(
        {name: (("chain", "draw", "k")[: x.ndim], x) for name, x in draws.items()},
        {"chain": 1 + np.arange(shape[0]), "draw": first + thin * np.arange(shape[1])},
    ).isel(chain=random.permutation(shape[0]), draw=random.permutation(shape[1]))
    dataset = dataset.transpose(*random.permutation(["chain", "draw", "k"]).tolist())
    containers = [make(columns) for make in LIBRARIES.values()]
    containers += [frame.set_index([*labels]), [part for _, part in frame.groupby(labels[0])]]
    containers += [dataset, dataset.stack(sample=("chain", "draw")).isel(sample=order)]
    with tempfile.TemporaryDirectory() as folder:
        files = [pathlib.Path(folder, name) for name in ("a.csv", "a.parquet", "a.nc")]
        frame.to_csv(files[0], index=False)
        frame.to_parquet(files[1])
        dataset.to_netcdf(files[2], engine="h5netcdf")
        containers += map(read_draws, files)
    for container in containers:
        result = summary(container)
        assert result.names == expected.names
        assert_same(result, expected, rtol=1e-8)


@any_status
@pytest.mark.parametrize("library", LIBRARIES)
def test_many_parameters_are_no_chains(library):
    table = RANDOM.normal(size=(50, 600))
    result = summary(LIBRARIES[library]({f"p{i}": column for i, column in enumerate(table.T)}))
    assert (result.names[599], result.draws) == ("p599", 50)
    np.testing.assert_allclose(result.mean, table.mean(0))


def test_labels_of_any_type_and_any_object_with_arrows_interface():
    class Stream:
        def __arrow_c_stream__(self, requested_schema=None):
            return pa.table(LONG).__arrow_c_stream__(requested_schema)

    named = pl.from_pandas(LONG).with_columns(pl.col("chain").cast(pl.String))
    dated = LONG.assign(draw=pd.to_datetime(DRAW, unit="D")).sample(frac=1, random_state=0)
    categories = named.with_columns(pl.col("chain").cast(pl.Categorical), who=pl.lit("me"))
    odd = [LONG.astype(kind) for kind in (object, ">f8", pd.SparseDtype(float))]
    for frame in (Stream(), named, categories, dated, LONG.convert_dtypes(), *odd):
        assert_same(summary(frame)["mu"], summary(MU))


def test_weights_follow_the_order_in_which_the_frame_sorts_its_chains():
    expected = summary(MU, CHANCES, jregen.Derandomized())
    for labels in (pd.Categorical([*"dbca"], [*"dzbca"]), np.array(["c1", "c10", "c2", "c3"])):
        frame = LONG.assign(chain=labels[CHAIN])
        assert_same(summary(frame, CHANCES, jregen.Derandomized())["mu"], expected)


def test_a_series_is_its_frame():
    series = LONG.set_index(["draw", "chain"]).sort_index()["mu"]
    assert_same(summary(series), summary(LONG))
    assert summary(ONE.rename_axis("draw")["mu"]).mean.shape == ()


@any_status
@pytest.mark.parametrize("library", LIBRARIES)
@pytest.mark.parametrize(
    "columns",
    [
        {"chain__": CHAIN + 1.0, "iter__": DRAW + 1.0, "draw__": np.arange(1200.0), "lp__": -DRAW},
        {"iteration": DRAW + 501, "chain": CHAIN + 1},
        {"iteration": DRAW, "chain": CHAIN, "n_steps": DRAW % 7, "numerical_error": DRAW < 0},
        {"Iteration": np.arange(1200), "Replicate_ID": CHAIN},
        {".chain": CHAIN, ".iteration": DRAW, ".draw": np.arange(1200)},
        {"step": DRAW, "walker": CHAIN, "who": ["me"] * 1200},
        {"step": DRAW},
    ],
    ids=["cmdstanpy", "MCMCChains", "Turing", "RevBayes", "posterior", "walkers", "restarts"],
)
def test_a_frame_is_read_as_its_csv_is(columns, library, tmp_path):
    columns = columns | {"mu": MU.ravel()}
    pd.DataFrame(columns).to_csv(file := tmp_path / "draws.csv", index=False)
    result, read = summary(LIBRARIES[library](columns)), summary(read_draws(file))
    assert result.names == read.names == ("mu",)
    assert_same(result["mu"], summary(MU))
    for own, other in zip(result.notes, read.notes, strict=True):
        assert own.split(": ", 1)[1][:25] == other.split(": ", 1)[1][:25]


@any_status
@pytest.mark.parametrize(
    ("name", "column", "note"),
    [
        ("weight", CHANCES[0], "weights='weight'"),
        ("weight", 1 + DRAW[:300] % 17, "durations='weight'"),
        ("time", CHANCES[0].cumsum(), "'time' is uneven"),
        ("t", DRAW[:300] / 2, "counter='t'"),
        ("atom", CHANCES[0] > 0.5, "atoms='atom'"),
        ("durations", CHANCES[0], "durations='durations'"),
        ("state", (3 * CHANCES[0]).astype(int), ""),
        ("id", (3 * CHANCES[0]).astype(int), ""),
        ("walker", np.sign(MU[1]).cumsum(), ""),
        ("iteration", (9 * CHANCES[0]).astype(int), ""),
        ("numerical_error", CHANCES[0], ""),
        ("lp__", MU[1], ""),
    ],
)
def test_the_numbers_of_a_frame_stay_values(name, column, note):
    result = summary(ONE.assign(**{name: column}))
    assert result.names == ("mu", name)
    assert_same(result, jregen.estimate(np.column_stack([MU[0], column])))
    assert note in said(result) if note else not result.notes


@any_status
def test_an_index_is_never_averaged_and_splits_chains_only_on_request():
    for index in (pd.date_range("2020", periods=300), pd.Index(MU[1], name="z"), DRAW[:300][::-1]):
        assert_same(summary(ONE.set_axis(index)), summary(ONE))
    joined = pd.concat([pd.DataFrame({"mu": chain}) for chain in MU])
    assert_same(summary(joined)["mu"], summary(MU.ravel()))
    assert "counter='index'" in said(summary(joined))
    assert_same(summary(joined, counter="index"), summary(LONG))


@any_status
def test_keywords_give_columns_their_roles():
    log = pd.DataFrame({"at": [0, 1, 1.5, 4, 5], "n": [1, 3, 2, 0, 7], "k": [2, 1, 1, 1, 1]})
    assert summary(log, times="at", values="n").mean == pytest.approx(7.5 / 5)
    assert summary(log, counts="k", values=["n"]).mean == pytest.approx(14 / 6)
    assert summary(log, states="k").to_dict()["2"]["mean"] == pytest.approx(0.2)
    assert_same(summary(LONG.rename(columns={"chain": "g"}), chains="g"), summary(LONG))
    draws = {"b": B, "d": CHANCES, "mu": MU}
    timed = jregen.pool([jregen.estimate(x, durations=d) for x, d in zip(B, CHANCES, strict=True)])
    for call in (summary, jax.jit(summary, static_argnames=["values", "durations"])):
        assert_same(call(draws, values="b", durations="d")["b"], timed, rtol=1e-8)
    assert summary(draws, values="mu,b[1]").names == ("mu", "b[1]")
    for keywords, message in [
        ({"values": "x"}, "values= 'x' is not among"),
        ({"times": "d"}, "Pass a frame"),
        ({"durations": CHANCES}, "name or the number of a column"),
    ]:
        with pytest.raises(ValueError, match=message):
            summary(draws, **keywords)


def test_what_is_undefined_in_the_burn_in_of_a_frame_does_not_matter():
    frame = LONG.assign(mu=LONG.mu.where(DRAW > 2), w=np.where(DRAW > 0, CHANCES.ravel(), np.nan))
    assert_same(summary(frame, "w", burn_in=3)["mu"], summary(MU, CHANCES, burn_in=3))


def test_notes_are_on_the_result_and_in_its_printed_forms():
    result = summary(LONG)
    assert result.notes[0] == "the frame: split into 4 chain(s) by 'chain'."
    assert f"Note: {result.notes[0]}" in repr(result)
    assert "split into 4" in result._repr_html_()
    other = summary({"mu": MU[::-1] - B[..., 0] + 10}, max_rhat=2)
    with warnings.catch_warnings(action="ignore"):
        assert result["mu"].notes == jregen.pool([result, other]).notes == result.notes
    assert summary(MU).notes == ()
    assert "sorted the rows by 'draw'" in said(summary(LONG[::-1]))


def test_whole_number_coordinates_name_the_entries(tmp_path):
    data = inference_data(coordinates=[1, 2, 3])
    data.to_netcdf(file := str(tmp_path / "fit.nc"), engine="h5netcdf")
    for result in (summary(data), summary(read_draws(file))):
        assert set(result.names) == set(arviz.summary(data).index)
        assert result["b[1]"].mean == pytest.approx(B[..., 0].mean())
        assert result["b"].names == ("b[1]", "b[2]", "b[3]")
        with pytest.raises(KeyError):
            result["b[0]"]
    assert "label" not in summary(data).to_pandas()


def test_text_coordinates_are_labels():
    data = inference_data(coordinates=["north", "south", "0"])
    result = summary(data, values="b,mu")
    assert result.names == ("b[0]", "b[1]", "b[2]", "mu")
    assert result["b[south]"].mean == result["b[1]"].mean == pytest.approx(B[..., 1].mean())
    assert result["b[0]"].mean == pytest.approx(B[..., 0].mean())
    assert result.to_pandas()["label"].to_dict() == dict(
        zip(result.names, ["north", "south", "'0'", ""], strict=True)
    )
    assert "b[north]" in result and "b[north]" in repr(result["b"])
    assert summary(data, values="b[south]").mean == result["b[1]"].mean


@any_status
def test_divergences_are_paired_by_coordinate():
    diverging = (CHAIN == 3) & (DRAW % 2 == 0)
    data = inference_data(diverging.reshape(MU.shape))
    whole, flags = (xr.Dataset(dict(data[x].data_vars)) for x in ("posterior", "sample_stats"))

    def divergences(posterior, flags=flags):
        groups = {"posterior": posterior, "sample_stats": flags}
        return summary(xr.DataTree.from_dict(groups)).divergences

    assert divergences(whole.sel(chain=[1, 2, 3])) == 150
    assert divergences(whole.sel(chain=[0, 1, 2])) == 0
    assert divergences(whole.sel(draw=slice(100, None))) == 100
    assert divergences(whole.assign_coords(chain=[*"abcd"])) == 150
    with pytest.raises(ValueError, match="lacks some"):
        divergences(whole, flags.sel(chain=[0, 1]))
    if hasattr(data, "to_dataframe"):
        assert summary(data.sel(chain=[1, 2, 3], groups="posterior")).divergences == 150
        result = summary(data.to_dataframe())
        assert (result.divergences, result.names[0]) == (150, "('posterior', 'mu')")


def test_extracted_draws_and_lists_of_containers(tmp_path):
    data = inference_data()
    halves = [xr.Dataset(dict(data.posterior.data_vars)).isel(chain=x) for x in ([0], [1, 2, 3])]
    for index, half in enumerate(halves):
        half.to_netcdf(tmp_path / f"{index}.nc", engine="h5netcdf")
    read = [read_draws(tmp_path / f"{index}.nc") for index in range(2)]
    for draws in (arviz.extract(data), halves, read):
        assert summary(draws).names == summary(data).names
        assert_same(summary(draws), summary(data))
    with pytest.raises(ValueError, match="no posterior"):
        summary(xr.DataTree.from_dict({"prior": halves[0]}))


@any_status
def test_divergences_with_a_third_axis_reach_the_status(tmp_path):
    diverging = np.zeros((*MU.shape, 2), bool)
    diverging[0, :5, 0] = diverging[0, 3:7, 1] = True
    data, draws = inference_data(diverging), {"mu": MU, "diverging": diverging}
    data.to_netcdf(tmp_path / "a.nc", engine="h5netcdf")
    np.savez(tmp_path / "a.npz", **draws)
    frame = LONG.assign(**{f"diverging[{k}]": diverging[..., k].ravel() for k in range(2)})
    for own in (data, draws, frame, *map(read_draws, tmp_path.iterdir())):
        result = summary(own)
        assert (result.divergences, result["mu"].status) == (7, Status.DIVERGENCES)
        assert not any("diverg" in name for name in result.names)


def test_data_arrays_in_a_dictionary_are_read_by_their_coordinates():
    data = inference_data(coordinates=[1, 2, 3])
    stacked = arviz.extract(data, var_names="b")
    expected = summary(stacked)
    for draws in ({"b": stacked}, [{"b": stacked}], {"b": data.posterior["b"].T}):
        assert summary(draws).names == expected.names == ("b[1]", "b[2]", "b[3]")
        assert_same(summary(draws), expected)
    assert_same(summary({"b": stacked, "mu": MU})["b"], expected)
    assert summary({"b": data.posterior["b"]}).names == ("b[0]", "b[1]", "b[2]")


def test_text_among_numbers_is_left_out_by_name(tmp_path):
    words = np.where(MU > 0, "up", "down")
    axes = "chain", "draw"
    dataset = xr.Dataset({"side": (axes, words.astype(object)), "mu": (axes, MU)})
    dataset.to_netcdf(file := tmp_path / "a.nc", engine="h5netcdf")
    chains = [{"mu": mu, "side": side.tolist()} for mu, side in zip(MU, words, strict=True)]
    others = words, "left", np.zeros(MU.shape, "M8[s]")
    for draws in (*({"mu": MU, "side": x} for x in others), chains, dataset, read_draws(file)):
        result = summary(draws)
        assert result.names == ("mu",) and "'side'" in said(result)
        assert_same(result["mu"], summary(MU))
    for call in (lambda: jregen.estimate(chains[0]), lambda: summary({"side": words})):
        with pytest.raises(ValueError, match="'side' must be real numbers"):
            call()


class Tensor:
    """What torch's does with gradients and bfloat16, neither of which NumPy can take."""

    requires_grad = True

    def __init__(self, array, dtype="torch.bfloat16"):
        self.array, self.dtype, self.ndim = array, dtype, array.ndim

    def detach(self):
        plain = Tensor(self.array, self.dtype)
        plain.requires_grad = False
        return plain

    def cpu(self):
        return self

    def float(self):
        self.dtype = "torch.float32"
        return self

    def numpy(self):
        assert not self.requires_grad and self.dtype == "torch.float32"
        return self.array


def test_lazy_frames_and_tensors_are_read():
    lazy = pl.from_pandas(LONG).lazy()
    for draws in (lazy, [lazy], {"mu": Tensor(MU)}, [{"mu": Tensor(x)} for x in MU]):
        assert_same(summary(draws)["mu"], summary(MU))
    assert_same(summary(Tensor(MU), Tensor(CHANCES)), summary(MU, CHANCES))
    for draws in (Tensor(MU[0]), [Tensor(np.array(x)) for x in MU[0]]):
        assert_same(jregen.estimate(draws), jregen.estimate(MU[0]))
        assert_same(summary(draws), summary(MU[0]))
    assert jregen.estimate(lazy.select("mu")).mean == pytest.approx(MU.mean())


def test_log_weights_share_one_normalisation():
    logs = 700 + MU / 2 + 0.1 * np.arange(4)[:, None]
    frame = LONG.assign(**{".log_weight": logs.ravel()})
    for draws in (frame, [part for _, part in frame.groupby("chain")]):
        assert summary(draws).mean == pytest.approx(np.average(MU, weights=np.exp(logs - 700)))
    assert summary(frame).time == pytest.approx(MU.size)
    with pytest.raises(ValueError, match="log weights, or none"):
        summary([frame, LONG])


def test_padded_chains_have_unequal_lengths(tmp_path):
    lengths = [300, 200, 250, 300]
    is_padding = np.arange(300) >= np.array(lengths)[:, None]
    padded = np.where(is_padding, np.nan, MU)
    dataset = xr.Dataset({"mu": (("chain", "draw"), padded)})
    dataset.to_netcdf(tmp_path / "a.nc", engine="h5netcdf")
    dataset.to_dataframe().to_csv(tmp_path / "a.csv")
    expected = summary([chain[:length] for chain, length in zip(MU, lengths, strict=True)])
    masked = np.ma.masked_array(MU, is_padding)
    files = map(read_draws, tmp_path.iterdir())
    for draws in (padded, masked, {"mu": masked}, dataset, dataset.to_dataframe(), *files):
        with pytest.warns(ReliabilityWarning, match="may have broken down"):
            assert_same(result := summary(draws), expected)
        assert "padding" in said(result)
    with pytest.raises(ValueError, match="NaN"):
        summary(padded[1])


@pytest.mark.parametrize("bad", [np.nan, np.inf])
@pytest.mark.parametrize("kind", [jregen.Auto, jregen.Spectral, jregen.Derandomized])
def test_an_undefined_quantity_is_marked_and_the_rest_are_given(bad, kind):
    method, spoilt = kind(covariance=True), np.where(CHANCES > 0.999, bad, CHANCES)
    frame = LONG.assign(ratio=spoilt.ravel())
    for draws in ({"mu": MU, "ratio": spoilt}, frame):
        with pytest.warns(ReliabilityWarning, match=r"NaN or infinite.*At ratio"):
            result = summary(draws, CHANCES, method)
        assert result.status.tolist() == [Status.OK, Status.BAD_VALUES]
        assert np.isnan(result["ratio"].mean)
        assert_same(result["mu"], summary(MU, CHANCES, method))
    doubled = jregen.diagnostics.function_of_means(result, lambda means: 2 * means[0])
    assert doubled.mcse == pytest.approx(2 * result["mu"].mcse)
    for call in (
        lambda: summary({"ratio": spoilt}),
        lambda: summary(frame, values="ratio"),
        lambda: jregen.estimate(frame[["mu", "ratio"]]),
    ):
        with pytest.raises(ValueError, match="finite"):
            call()
    with pytest.raises(ValueError, match="weight"):
        summary({"mu": MU, "ratio": spoilt}, 2 * CHANCES, method)


def test_ambiguous_layouts_get_a_warning_where_the_draws_give_them_away():
    square = RANDOM.normal(size=(100, 100))
    modes = pd.DataFrame({"mu": (MU + np.array([[0], [0], [3], [3]])).T.ravel()})
    for draws, message in ((square + RANDOM.normal(size=100), "share a pattern"), (modes, "of 4")):
        with warnings.catch_warnings(record=True, action="always") as caught:
            assert message in said(summary(draws))
        assert any(message in str(warning.message) for warning in caught)
    with warnings.catch_warnings(action="ignore"):
        assert summary(square).notes == summary(modes, chains="none").notes == ()
        swinging = lfilter([1], [1, 0.9], np.random.default_rng(1).normal(size=(40, 100)))
        assert sum(bool(summary(pd.DataFrame(x)).notes) for x in swinging) < 5


@any_status
def test_pystans_chains_are_told_apart_by_their_step_sizes():
    frame = pd.DataFrame({"stepsize__": np.tile([0.8, 0.7, 0.9, 0.6], 300), "mu": MU.T.ravel()})
    assert_same(summary(frame.rename_axis("draws"))["mu"], summary(MU))
    adapting = ONE.assign(stepsize__=np.where(np.arange(300) < 50, CHANCES[0], 0.8))
    assert_same(summary(adapting)["mu"], summary(MU[0]))

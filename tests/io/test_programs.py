"""The columns of samplers and simulators, files that are cut or partly undefined, and wide ones."""

import tracemalloc

import numpy as np
import pyarrow as pa
import pytest
from cli import file_samples as samples
from cli.file_samples import DRAWS, FIELDS, GRACE, STEPS, rows, saved
from pyarrow import parquet

import jregen
from jregen.io import _source


def said(found):
    return " ".join(found.notes)


@pytest.mark.parametrize("replicate", [STEPS % 2, STEPS // 15], ids=["mixed", "sequential"])
def test_the_replicates_of_revbayes(read, replicate):
    header = "Iteration\tReplicate_ID\tPosterior\tmu\n"
    found = read(header + rows(STEPS, replicate, DRAWS, delimiter="\t"))
    assert found.names == ("Posterior", "mu")
    assert [x.tolist() for x in found.values] == [DRAWS[replicate == i].tolist() for i in (0, 1)]


def test_log_weights_of_several_files(write):
    logs = np.r_[DRAWS[:29, 1] - 900, -np.inf]
    parts = slice(15), slice(15, None)
    files = [write("mu .log_weight\n" + rows(DRAWS[x, 0], logs[x]), f"{x.stop}") for x in parts]
    weights = np.exp(logs + 900)
    found = jregen.io.read_draws(*files)
    np.testing.assert_allclose(np.concatenate(found.durations), weights / weights.mean())
    assert (found.names, "importance weights" in said(found)) == (("mu",), True)
    assert jregen.io.read_draws(files[0], durations="none").durations is None


def test_turings_flag_is_a_divergence(read):
    header = "iteration,chain,mu,lp,step_size,numerical_error\n"
    found = read(header + rows(STEPS, np.ones(30), DRAWS, STEPS % 2, STEPS == 4, delimiter=","))
    assert (found.names, np.flatnonzero(found.divergent[0]).tolist()) == (("mu", "lp"), [4])


def test_openmms_table_after_a_trip_through_pandas(read):
    header = '"#""Progress (%)""",Step,Temperature (K)\n'
    assert read(header + rows(STEPS / 3, STEPS, DRAWS[:, 0], delimiter=",")).names == (
        "Temperature (K)",
    )


@pytest.mark.parametrize("form", ["({})", "{}-"])
def test_an_accountants_negative_numbers_are_no_states(read, form):
    with pytest.raises(ValueError, match="line 2, column 2"):
        read("mu,lp\n" + "".join(f"{i}.5,{form.format(i % 4 + 0.25)}\n" for i in STEPS**2 % 7))


@pytest.mark.parametrize("method", ["variational", "pathfinder", "laplace"])
def test_stans_approximations_get_a_note(read, method):
    opening = f"# stan_version_major = 2\n# method = {method}\n"
    assert "approximation" in said(read(opening + "log_p__,mu\n" + rows(DRAWS, delimiter=",")))
    assert "approximation" not in said(read(samples.stan()))


def test_complex_numbers_and_tuples_are_selected_as_arrays_are(read):
    names = ("z.1.real", "z.1.imag", "t:1", "t:2.1", "u[1].2", "z.score", "tt:1")
    content = ",".join(names) + "\n" + rows(*[DRAWS[:, 0]] * 7, delimiter=",")
    assert read(content, values="z,t,u").names == names[:5]


@pytest.mark.parametrize(
    ("last", "kept"),
    [
        ("30 1.5000 2", 30),
        ("30 1.5000 299.12", 30),
        ("30 1.5", 30),
        ("30 1.5000 -", 30),
        ("30 1.5000 299.1250", 31),
        ("30 1.5000 9.1250", 31),
        ("30 1.5000 2\n", 31),
        ("&", 30),
    ],
)
def test_a_last_line_counts_unless_it_was_cut_short(read, last, kept):
    body = "".join(f"{i} {a:.4f} {300 + b:.4f}\n" for i, (a, b) in enumerate(DRAWS))
    found = read(GRACE + body + last)
    assert len(found.values[0]) == kept
    assert ("cut short" in said(found)) == (kept == 30 and last != "&")


def test_numbers_of_any_length_are_cut_only_if_they_are_much_shorter(read):
    body = "x\n" + "".join(f"{x / 7!r}\n" for x in (1 + DRAWS[:, 0] ** 2).tolist()[:25] if x != 7)
    assert len(read(body + "0.14285714285714").values[0]) == 26
    assert len(read(body + "0.1").values[0]) == 25
    six_digits = "x\n300.5\n" + "".join(f"{300 + x / 7:g}\n" for x in DRAWS[:, 0])
    assert len(read(six_digits + "2").values[0]) == 31
    assert len(read("n\n" + rows(STEPS**2 % 19 + 10) + "7").values[0]) == 31


@pytest.mark.parametrize("cell", ["nan", "-nan", "NaN", "+inf", "NA", ""])
def test_an_undefined_quantity_is_read_with_a_note(read, cell):
    found = read(f"mu,ratio\n1.5,0.5\n2.5,{cell}\n0.5,1\n")
    assert np.isfinite(found.values[0]).all(0).tolist() == [True, False]
    assert "'ratio': no finite number at line 3" in said(found)


def test_a_mistyped_cell_is_refused_beside_sound_and_undefined_columns(read):
    with pytest.raises(ValueError, match=r"line 4, column 2 \('ratio'\): '1.2.3'"):
        read("mu,ratio\n1.5,0.5\n2.5,nan\n0.5,1.2.3\n")
    with pytest.raises(ValueError, match="line 2, column 1"):
        read("mu,ratio\nnan,0.5\n2.5,nan\n")


@pytest.mark.filterwarnings("ignore::jregen.ReliabilityWarning")
@pytest.mark.parametrize(("low", "high"), [("-pi", "pi"), ("0", "2*pi"), ("-3.14159265", "PI")])
def test_an_angle_that_wraps_is_not_reliable(read, low, high):
    start = -np.pi * (low != "0")
    angles = (DRAWS[:, 1] / 5 - 0.01) % (2 * np.pi) + start
    header = FIELDS.replace("-pi", low).replace(" pi", f" {high}")
    found = read(header + rows(STEPS, DRAWS[:, 0], angles))
    circular = (np.angle(np.exp(1j * angles).sum()) - start) % (2 * np.pi) + start
    assert f"circular mean is {circular:.6g}" in said(found)
    assert (jregen.summary(found).status == jregen.Status.WRAPPED_ANGLE).tolist() == [False, True]
    inside = read(header + rows(STEPS, DRAWS[:, 0], DRAWS[:, 1] / 5 + start + np.pi))
    assert jregen.Status.WRAPPED_ANGLE not in jregen.summary(inside).status


WIDE = np.random.default_rng(0).normal(size=(14, 5000)).round(3)
WIDE_NAMES = ["mu", *(f"log_lik.{i}" for i in range(1, 5000))]


@pytest.mark.parametrize("piece", [1 << 20, 1 << 15])
@pytest.mark.parametrize("form", ["plain", "quoted", "decimal commas", "Parquet"])
def test_wide_tables(read, form, piece, monkeypatch):
    monkeypatch.setattr(_source, "CHUNK_SIZE", piece)
    names, table = [*WIDE_NAMES, "chain"], np.column_stack([WIDE, np.arange(14) % 2])
    lines = [",".join(names), *rows(table, delimiter=",").splitlines()]
    content = {
        "plain": "\n".join(lines),
        "quoted": "".join(f'"a,{i}",{line}\n' for i, line in enumerate(lines)),
        "decimal commas": "\n".join(
            [";".join(names), rows(table, delimiter=";").replace(".", ",")]
        ),
        "Parquet": saved(lambda file: parquet.write_table(pa.table([*table.T], names=names), file)),
    }[form]
    for values, columns in (((), slice(None)), ("log_lik.4999,mu", [4999, 0])):
        found = read(content, values=values)
        assert [x.tolist() for x in found.values] == [WIDE[i::2, columns].tolist() for i in (0, 1)]


def test_a_wide_row_that_is_broken_is_named(read):
    lines = [",".join(WIDE_NAMES), *rows(WIDE, delimiter=",").splitlines()]
    lines[6], lines[7] = lines[6] + ",1", lines[7].partition(",")[2]
    with pytest.raises(ValueError, match=r"line 7.*5001 cell"):
        read("\n".join(lines), values="mu")


def test_the_memory_for_a_wide_file_follows_the_columns_asked_for(write):
    name = write(",".join(WIDE_NAMES) + "\n" + rows(WIDE, delimiter=",") * 100)
    tracemalloc.start()
    found = jregen.io.read_draws(name, values="mu")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert found.values[0][:, 0].tolist() == WIDE[:, 0].tolist() * 100
    assert peak < 100 * WIDE.nbytes / 2


@pytest.mark.parametrize(
    "body", ["vector 4 Net.queue length ETV\n4\t1\t0.5\t2\n4\t2\t0.7\t1\n", "scalar Net.sink n 7\n"]
)
def test_the_results_of_omnet_are_refused_with_the_way_to_export_them(read, body):
    with pytest.raises(ValueError, match=r"OMNeT\+\+.*opp_scavetool export"):
        read(f"version 2\nrun General-0\nattr network Net\n\n{body}", "results.txt")

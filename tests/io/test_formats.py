"""What each program means by its file."""

import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
import scipy.sparse
from cli import file_samples as samples
from cli.file_samples import DRAWS, FIELDS, MOVES, STEPS, rows, saved

from jregen.io import _source, read_draws


def said(found):
    return " ".join(found.notes)


@pytest.mark.parametrize("piece", [1 << 20, 61])
@pytest.mark.parametrize("name", samples.OF_DRAWS)
def test_each_format_gives_its_draws_in_pieces_of_any_size(read, name, piece, monkeypatch):
    monkeypatch.setattr(_source, "CHUNK_SIZE", piece)
    content, names = samples.OF_DRAWS[name]
    found = read(content, name)
    assert found.names == names
    assert [values.tolist() for values in found.values] == [DRAWS.tolist()]
    assert found.weights is found.atoms is found.durations is None


@pytest.mark.parametrize("marked", [True, False])
@pytest.mark.parametrize(("saves", "thin"), [("true", 1), ("1", 2), ("true", 7), ("0", 3)])
def test_stan_loses_its_warm_up_and_nothing_else(read, saves, thin, marked):
    found = read(samples.stan(saves, thin=thin, marked=marked), skip=2)
    assert found.values[0].tolist() == DRAWS[2:].tolist()
    assert np.flatnonzero(found.divergent[0]).tolist() == [3]
    assert "'lp__', 'stepsize__'" in said(found)
    assert ("warm-up" in said(found)) == (saves != "0")


def test_hidden_columns_and_whole_arrays_can_be_asked_for(read):
    assert read(samples.stan(), values="lp__,b").names == ("lp__", "b.1")
    assert read(samples.stan(), values="divergent__").divergent[0].sum() == 1
    cobaya = "# weight minuslogpost a\n2 0.5 1\n1 0.25 4\n"
    assert read(cobaya, values="weight,a").values[0].tolist() == [[2, 1], [2, 1], [1, 4]]


def test_coda_finds_its_index_or_is_refused(write):
    stacked = rows(np.tile(STEPS + 1001, 2), DRAWS.T.ravel())
    files = write(stacked, "CODAchain1.txt"), write(stacked, "CODAchain2.txt")
    with pytest.raises(ValueError, match=r"line 31.*counter restarts.*--index"):
        read_draws(*files)
    index = "mu 1 30\nb[1,2] 31 60\n"
    ways = [read_draws(*files, index=write(index, "names"))]
    write(index, "CODAindex.txt")
    for found in [*ways, read_draws(*files), read_draws(*files, "CODAindex.txt")]:
        assert found.names == ("mu", "b[1,2]")
        assert [values.tolist() for values in found.values] == [DRAWS.tolist()] * 2
    with pytest.raises(ValueError, match="lists 50 rows"):
        read_draws(files[0], index=write("mu 1 25\nb 26 50\n", "names"))
    uneven = write("mu 1 30\nb 31 50\nc 51 60\n", "names")
    with pytest.raises(ValueError, match="different iterations"):
        read_draws(files[0], index=uneven)
    assert (
        read_draws(files[0], index=uneven, values="b").values[0][:, 0].tolist()
        == DRAWS[:20, 1].tolist()
    )


def test_a_resumed_run_keeps_what_it_wrote_last(read):
    lost = rows(STEPS[15:20], np.full((5, 2), 99))
    found = read(
        FIELDS + rows(STEPS[:15], DRAWS[:15]) + lost + FIELDS + rows(STEPS[15:], DRAWS[15:])
    )
    assert [values.tolist() for values in found.values] == [DRAWS.tolist()]
    assert "left out 5 row(s)" in said(found)
    assert len(read((FIELDS + rows(STEPS, DRAWS)) * 2).values) == 2


@pytest.mark.parametrize(
    "content",
    [
        samples.thermo(STEPS[:5], DRAWS[:5] + 9) + samples.thermo(STEPS + 4, DRAWS),
        '@ s0 legend "a"\n' + rows(STEPS, DRAWS[:, 0]) + "&\n" + rows(STEPS, DRAWS),
        "#! FIELDS time d\n" + rows(STEPS, DRAWS[:, 0]) + FIELDS + rows(STEPS + 30, DRAWS),
        saved(np.save, np.ones(7)) + saved(np.save, DRAWS),
    ],
    ids=["LAMMPS", "GROMACS", "PLUMED", "NumPy"],
)
def test_one_of_several_tables_has_to_be_chosen(read, content):
    with pytest.raises(ValueError, match=r"2 table.*1: .*2: .*--table"):
        read(content)
    assert read(content, table=2).values[0].tolist() == DRAWS.tolist()


def test_multiplicities_repeat_their_rows(read, write):
    counts = STEPS % 4 + 1
    expected = DRAWS.repeat(counts, axis=0).tolist()
    write("a  \\alpha\nb*  \\beta\n", "root.paramnames")
    for found in (
        read("# weight a b\n" + rows(counts, DRAWS)),
        read("n a b\n" + rows(counts, DRAWS), counts="n"),
        read(rows(counts, STEPS % 7, DRAWS), "root_1.txt"),
    ):
        assert (found.names, found.values[0].tolist()) == (("a", "b"), expected)
    assert read("weight a b\n" + rows(counts, DRAWS), skip=4).values[0].tolist() == expected[4:]
    reweighted = read(rows(counts / 8, STEPS % 7, DRAWS), "root_2.txt")
    assert (reweighted.weights, reweighted.durations[0].tolist()) == (None, (counts / 8).tolist())


def test_the_meanings_of_a_column_called_weight(read):
    chances = "x weight\n" + rows(DRAWS[:, 0], STEPS % 5 / 4)
    assert read(chances).weights[0].tolist() == (STEPS % 5 / 4).tolist()
    for flag in ("--weights none", "--counts weight", "--durations weight"):
        assert flag in said(read(chances))
    assert read(chances, weights="none").names == ("x", "weight")
    assert read(chances, durations="weight").weights is None
    for kilograms in (70 + DRAWS[:, 1], 70 + STEPS % 7):
        assert read("x weight\n" + rows(DRAWS[:, 0], kilograms)).names == ("x", "weight")
    assert "independent" in said(read("x weight\n" + rows(DRAWS[:, 0], np.ones(30))))


def test_atoms_without_weights_count_only_on_request(read):
    content = "Atoms Temp\n" + rows(np.full(30, 500), DRAWS[:, 0])
    assert (read(content).names, read(content).atoms) == (("Temp",), None)
    assert read(content, atoms="atoms").weights[0].tolist() == [1] * 30


def test_an_event_log_is_weighted_by_time(read):
    log = "time,n\n0,1\n0.5,3\n0.5,2\n4,0\n5,7\n"
    found = read(log, times="time")
    assert (found.values[0][:, 0].tolist(), found.durations[0].tolist()) == (
        [1, 3, 2, 0],
        [0.5, 0, 3.5, 1],
    )
    assert "--times time" in said(read(log.replace("0.5,3\n", "")))
    assert read(
        "run," + log.replace("\n", "\n1,", 5) + "2,0,4\n2,2,5\n", times="time", chains="run"
    ).durations[1].tolist() == [2]
    twice = read("time,event,n\n" + "0,in,1\n1,in,2\n1,out,1\n3,out,0\n" * 2, times=1, counter=1)
    assert (twice.names, np.array(twice.durations).tolist()) == (("n",), [[1, 0, 2]] * 2)
    dated = read(
        "at,n\n2020-01-01 00:00:00,1\n2020-01-01 00:01:30,2\n2020-01-02 00:01:30,1\n", times="at"
    )
    assert dated.durations[0].tolist() == [90, 86400]


@pytest.mark.parametrize("name", ["walker", "ID", "run", "chain__", "subject_id"])
@pytest.mark.parametrize("interleaved", [True, False])
def test_long_tables_are_split_into_their_chains(read, name, interleaved):
    step, chain = divmod(STEPS, 5) if interleaved else divmod(STEPS, 6)[::-1]
    found = read(f"step {name} a b\n" + rows(step, chain, DRAWS))
    assert [x.tolist() for x in found.values] == [DRAWS[chain == i].tolist() for i in range(5)]


def test_panels_and_dates(read):
    for clock in (2000 + STEPS % 3, DRAWS[:, 1]):
        assert len(read("id year a\n" + rows(STEPS // 3, clock, DRAWS[:, 0])).values) == 10
    months = np.arange(240)
    dated = "year month a\n" + rows(months // 12, months % 12, np.tile(DRAWS[:, 0], 8))
    assert len(read(dated, values="a").values) == 1
    by_country = "".join(f"{'ab'[i // 15]},{i % 15},{i % 4}.5\n" for i in STEPS)
    for content in (
        "country,year,x\n" + by_country,
        "k n x\n" + rows(STEPS // 15, STEPS % 15, DRAWS[:, 0]),
    ):
        with pytest.raises(ValueError, match=r"line 17.*restarts"):
            read(content, values="x")


def test_a_counter_that_restarts_starts_a_chain(read):
    for found in (
        read("draw a b\n" + rows(STEPS % 15, DRAWS)),
        read(rows(STEPS % 15, DRAWS), counter=1),
    ):
        assert [x.tolist() for x in found.values] == [DRAWS[:15].tolist(), DRAWS[15:].tolist()]
    assert len(read("draw a b\n" + rows(STEPS % 15, DRAWS), counter="none").values) == 1


@pytest.mark.parametrize(
    ("content", "flags", "message"),
    [
        ("step k a b\n" + rows(STEPS // 3, STEPS % 3, DRAWS), {}, "line 3.*repeats.*--chains"),
        ("step k a b\n" + rows(STEPS // 3, STEPS % 3, DRAWS), {"values": "a"}, "repeats"),
        (rows(STEPS // 3, STEPS % 3, DRAWS), {}, "repeats"),
        (rows(STEPS % 3, STEPS // 3, DRAWS), {}, "column 2: the counter repeats"),
        ("step a b\n" + rows(np.r_[0:20, 10:20], DRAWS), {}, "line 22.*restarts"),
        ("step a b\n" + rows(STEPS[::-1], DRAWS), {}, "line 3.*not one series"),
        (
            "iter name x\n" + "".join(f"{i % 15} {'ab'[i // 15]} {i % 4}.5\n" for i in STEPS),
            {"values": "x"},
            "'name' names chains",
        ),
        ("step a b\n" + rows(STEPS, DRAWS) + "Total 1.5 2.5\n", {"values": "a"}, "line 32.*totals"),
        (
            "who,x\n" + "".join(f"p{i},{i % 4}.5\n" for i in STEPS) + "Mean,2\n",
            {},
            "line 32.*totals",
        ),
        ("x\n" + rows(np.r_[DRAWS[:, 0] + 5, (DRAWS[:, 0] + 5).sum()]), {}, "line 32.*totals"),
        ("time,n\n0,1\n2,3\n1,2\n3,1\n", {"times": "time"}, "line 4"),
        (
            samples.stan(warmup=70, thin=1, marked=False).replace("-9,0.1,1,50,50\n", ""),
            {},
            "all warm-up",
        ),
        (samples.stan().replace("sample (Default)", "optimize"), {}, "no draws"),
        ("a b\n" + rows(DRAWS), {"skip": -1}, "--skip"),
        ("a b\n" + rows(DRAWS), {"table": 2}, "1 table"),
        ("a b\n" + rows(abs(DRAWS)), {"counts": "a"}, "line 2.*not a number of repeats"),
        (saved(np.save, np.zeros((5, 5, 2))), {}, "--time-axis"),
    ],
    ids=lambda value: repr(value)[:20],
)
def test_refusals(read, content, flags, message):
    with pytest.raises(ValueError, match=message):
        read(content, **flags)


def test_arrays_of_chains(read):
    cube = DRAWS.reshape(3, 10, 2)
    for found in (
        read(saved(np.save, cube)),
        read(saved(np.save, cube.swapaxes(0, 1))),
        read(saved(np.savez, a=cube[..., 0], b=cube[..., 1]), time_axis=1),
        read(
            saved(np.savez, **{f"r{i}": x.copy().view("f8,f8")[:, 0] for i, x in enumerate(cube)})
        ),
    ):
        assert np.array(found.values).tolist() == cube.tolist()
    assert "axis 1 for time" in said(read(saved(np.save, cube)))
    assert len(read(saved(np.save, cube), time_axis=0).values) == 10


def test_no_field_of_a_record_is_lost(read):
    records = DRAWS.copy().view([("x", "f8"), ("y", "f8")])[:, 0]
    assert read(saved(np.savez, r=records, x=DRAWS[::-1, 0])).names == ("r.x", "y", "x")
    wide = np.zeros(3, [(f"parameter_{i}", "f8") for i in range(600)])
    assert read(saved(np.save, wide)).values[0].shape == (3, 600)


def test_netcdf(tmp_path):
    xarray = pytest.importorskip("xarray")
    pytest.importorskip("h5netcdf")
    cube, path = DRAWS.reshape(3, 10, 2), tmp_path / "fit.nc"
    groups = {
        "posterior": xarray.Dataset(
            {"b": (("draw", "chain", "k"), cube.swapaxes(0, 1))}, {"k": ["u", "v"]}
        ),
        "sample_stats": xarray.Dataset({"diverging": (("chain", "draw"), cube[..., 0] > 1)}),
    }
    xarray.DataTree.from_dict(groups).to_netcdf(path, engine="h5netcdf")
    found = read_draws(path)
    assert (found.names, np.array(found.values).tolist()) == (("b[u]", "b[v]"), cube.tolist())
    assert np.array(found.divergent).tolist() == (cube[..., 0] > 1).tolist()
    path.write_bytes(path.read_bytes()[:2000])
    with pytest.raises(ValueError, match="damaged"):
        read_draws(path)


@pytest.mark.parametrize("name", samples.OF_MOVES)
def test_each_format_gives_its_matrix(read_square, name):
    assert read_square(samples.OF_MOVES[name], name).entries.tolist() == MOVES.tolist()


def test_a_list_of_moves_is_read_by_its_names(read_square):
    assert read_square("p,note,to,from\n1,x,b,a\n0.5,y,a,b\n0.5,z,b,b\n").entries.tolist() == [
        [0, 1],
        [0.5, 0.5],
    ]
    assert read_square("i,j,k\n" + rows(MOVES, delimiter=",")).labels == ["i", "j", "k"]


def test_text_that_was_handled_on_the_way(read):
    assert read("A title\n" + samples.stan()).values[0].tolist() == DRAWS.tolist()
    colvar = "\x1b[32m" + samples.OF_DRAWS["COLVAR"][0].replace("#! F", "#!\u00a0F")
    assert read(colvar).values[0].tolist() == DRAWS.tolist()
    dated = "".join(f"{i + 1} May 2020,{'ab'[i % 2]}\n" for i in range(20))
    assert read("date,sky\n" + dated).names == ("a", "b")


def test_lists_of_rates_are_generators(read_square):
    rates = "0 1 2\n1 0 3\n1 1 5\n"
    for content in (
        "ctmc\n" + rates,
        "# Transitions (CTMC)\n2 3\n" + rates,
        "from to rate\n" + rates,
    ):
        assert read_square(content).entries.tolist() == [[-2, 2], [3, -3]]
    assert read_square("2 3\n" + rates, rates=True).is_generator
    assert read_square("to,from,p\nb,a,1\nc,b,1\n").entries.tolist() == [
        [0, 1, 0],
        [0, 0, 1],
        [0, 0, 1],
    ]


@pytest.mark.parametrize(("last", "note"), [("", "made absorbing"), ("D;-;–;100%\n", "dash")])
def test_rating_tables(read_square, last, note):
    matrix = read_square("From/To;A;B;D\nA;75,0%;25,0%;0%\nB;12,5%;75,0%;12,5%\n" + last)
    assert matrix.entries.tolist() == [[0.75, 0.25, 0], [0.125, 0.75, 0.125], [0, 0, 1]]
    assert note in said(matrix)
    numbered = read_square(",1,2,3\n1,0.75,0.25,0\n2,0.125,0.75,0.125\n")
    assert numbered.entries.tolist() == matrix.entries.tolist()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("%%MatrixMarket matrix coordinate real general\n900000000 900000000 1\n1 1 1\n", "limit"),
        (saved(scipy.sparse.save_npz, scipy.sparse.coo_array((10**9, 10**9))), "limit"),
        (saved(np.save, np.eye(2)).replace(b"(2, 2), }        ", b"(90000, 90000), }"), "limit"),
        ("900000000 1\n0 0 1\n", "limit"),
        ("from,to,p\n" + "".join(f"{i},{i},1\n" for i in range(1001)), "limit"),
        ("%%MatrixMarket matrix coordinate real general\n1 1 1\n1 1 1,5\n", "not an entry"),
        ("3 8\n" + samples.moves(), "promises 8"),
        ("2 7\n" + samples.moves(), "numbered from 0 to 1"),
        ("mdp\n0 0 0 1\n", "choices"),
        ("2 2\n0 1 2\n1 0 3\n", "--rates"),
    ],
    ids=lambda value: repr(value)[:20],
)
def test_refused_matrices(read_square, content, message):
    with pytest.raises(ValueError, match=message):
        read_square(content, "model.tra")


def test_a_legacy_code_page_in_a_matrix(read_square):
    matrix = read_square(",晴天,雨天\n晴天,0.9,0.1\n雨天,0.5,0.5\n".encode("gbk"))
    assert (matrix.labels, matrix.entries.tolist()) == (["晴天", "雨天"], [[0.9, 0.1], [0.5, 0.5]])


def test_a_large_file_needs_less_than_twice_its_numbers(write, monkeypatch):
    monkeypatch.setattr(_source, "CHUNK_SIZE", 1 << 15)
    name = write("a,b,c\n" + rows(DRAWS, DRAWS[::-1, 0], delimiter=",") * 10_000)
    tracemalloc.start()
    found = read_draws(name)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert found.values[0][-30:, :2].tolist() == DRAWS.tolist()
    # This counts the pages of the result before they are touched, which the system does not.
    assert peak < 2.1 * found.values[0].nbytes


def test_a_late_piece_names_its_line_and_its_decimal_mark(read, monkeypatch):
    monkeypatch.setattr(_source, "CHUNK_SIZE", 64)
    start = "x\ty\r\n" + "7\t1\r\n3\t2\r\n" * 100
    with pytest.raises(ValueError, match="line 202, column 2"):
        read(start + "1\toops\n")
    with pytest.raises(ValueError, match=r"line 202.*--decimal"):
        read(start + "1,234\t1\n")
    assert read(start + "1,5\t1\n").values[0][-1].tolist() == [1.5, 1]


def test_reading_text_imports_nothing_heavy(write):
    script = "import sys, jregen.io; jregen.io.read_draws(sys.argv[1]); print(*sys.modules)"
    name = write("chain,x,weight\n" + "a,1.5,50%\nb,2,true\n" * 5)
    loaded = subprocess.check_output([sys.executable, "-c", script, name], text=True).split()
    assert not {"jax", "pandas", "scipy", "matplotlib"} & set(loaded)


def test_a_broken_row_cannot_shift_a_counted_warm_up(read):
    broken = samples.stan(marked=False).replace("-9,0.1,1,50,50\n", "-9,0.1,\n1,50,50\n", 1)
    with pytest.raises(ValueError, match=r"line 8.*3 cell"):
        read(broken)


def test_a_trace_with_its_generations_moved_keeps_its_first_column(read):
    found = read("[ID: 1]\nLnL\tTL\tGen\n" + rows(DRAWS, 100 * STEPS, delimiter="\t"))
    assert found.names == ("LnL", "TL")
    assert [values.tolist() for values in found.values] == [DRAWS.tolist()]


@pytest.mark.parametrize(
    ("opening", "steps"),
    [
        ("#<beast>\n" * 6000 + "Sample\tposterior\tage\t\n", 5000 * STEPS),
        ("# BEAST v1.10.4\n# keywords: skyline\nstate\tposterior\tage\t\n", 250 * STEPS),
        ("state\trate\tage\t\n", STEPS),
        ("[ID: 0123456789]\nGen\tLnL\tTL{all}\t\n", np.maximum(500 * STEPS, 1)),
    ],
    ids=["BEAST 2", "BEAST 1", "no posterior", "MrBayes"],
)
def test_traces_whose_lines_end_in_a_tab(read, opening, steps):
    found = read(opening + rows(steps, DRAWS, delimiter="\t").replace("\n", "\t\n"))
    assert [values.tolist() for values in found.values] == [DRAWS.tolist()]
    assert len(found.notes) == 1

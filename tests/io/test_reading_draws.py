import io

import numpy as np
import pytest

from jregen.io import read_draws


def npy(array):
    np.save(buffer := io.BytesIO(), array)
    return buffer.getvalue()


def npz(**arrays):
    np.savez(buffer := io.BytesIO(), **arrays)
    return buffer.getvalue()


def states_of(found):
    (codes,) = found.atoms
    return [found.labels[code] for code in codes]


@pytest.mark.parametrize("cell", ["", "NA", "nan", "inf", "1e999", "#DIV/0!", "about 2", "1.2.3"])
@pytest.mark.parametrize("row", [0, 1, 3])
def test_a_bad_cell_is_named(read, cell, row):
    rows = ["1.5,1", "2.5,0.5", "0.5,0", "3.5,1"]
    rows[row] = f"{cell},0.5"
    with pytest.raises(ValueError, match=rf"data.csv, line {row + 4}, column 1 \('x'\)"):
        read("\n".join(["# comment", "", "x,weight", *rows]))


@pytest.mark.parametrize(
    ("content", "flags", "message"),
    [
        ("x,weight\n1.5,1\n2.5\n3.5,1\n4.5,0\n", {}, "line 3, column 2"),
        ("x,weight\n1.5\n2.5,1\n3.5,1\n4.5,0\n", {}, "line 2, column 2"),
        ("x,weight\n1.5,1\n2.5,1,7\n3.5,1\n4.5,0\n", {}, "line 3, column 3"),
        ("x,weight\n1.5,1\n,\n3.5,1\n", {}, "line 3, column 1: the cell is empty"),
        ("x\tweight\n1.5\t1\n\t\n3.5\t1\n", {}, "line 3, column 1: the cell is empty"),
        ('x\n1.5\n""\n3.5\n', {}, "line 3, column 1: the cell is empty"),
        ("x\noops\n1.5\n2.5\n3.5\n", {}, "line 2, column 1"),
        ("x\n1\n5\n2\noops\n2\n", {}, "line 5, column 1"),
        ("oops,0.5\n1.5,1\n2.5,1\n", {"weights": 2}, "line 1, column 1.*--header 1"),
        ("NA,0.5\n1.5,1\n2.5,1\n", {"weights": 2}, "line 1, column 1"),
        ("x,weight\n1.5,1\n2.5,1.01\n", {}, r"line 3, column 2 \('weight'\).*outside"),
        ("x,weight,d\n1.5,1,2\n2.5,1,-1\n", {"durations": "d"}, "line 3, column 3.*negative"),
        ('state\na\n"b\na\nb"\na\n', {}, "line 3, column 1: a quote is not closed"),
        ("state\na\nNA\nb\n", {}, "line 3, column 1.*--na-is-state"),
        ("state\na\n#N/A\nb\n", {}, "line 3, column 1"),
        ("state\na\n#2\na\n#2\n", {}, "line 3, column 1.*--comment none"),
        ("x\tweight\n1,234\t1\n5,678\t0\n", {}, "line 2, column 1.*--decimal"),
        ("x;weight\n1.234;0,5\n5.678;0,25\n", {}, "line 2, column 1.*--decimal"),
        ("x;weight\n1,5;0,5\n2.5;0,25\n", {}, "line 3, column 1.*--decimal"),
        ("x;weight\n1,5;0,5\n2.5e-9;0,25\n", {}, "line 3, column 1.*--decimal"),
        ("0\n0.5\n1.5\n0.25\n", {}, "line 1, column 1.*--header 1 or --no-header"),
        ("x,X,weight\n1.5,2.5,1\n", {"values": "y"}, "not among its columns: 'x', 'X'"),
        ("x,x,weight\n1.5,2.5,1\n", {"values": "x"}, "columns 1 and 2 are both named"),
        ("x,weight\n1.5,1\n", {"skip": 1}, "leaves none"),
        ("x,weight\n", {}, "no rows"),
        ("", {}, "no data"),
        ("state\né\nê\nà\n".encode() + b"\xe9\n", {}, "line 5.*--encoding"),
        (b"\x00\x01\x02\x03\x89PNG", {}, "not text"),
        (",".join(["1"] * 1_000_001), {}, "1,000,001 columns.*limit is 1,000,000"),
        ("s\n" + "\n".join(f"a{i}" for i in range(1001)), {"states": "s"}, "limit is 1,000"),
        (npy(np.zeros((4, 100))), {}, "chains by draws"),
        (npy(np.array([1.0, np.nan])), {}, "row 2, column 1"),
        (npy(np.array([{}])), {}, "Python objects"),
        (npy(np.ones(50, complex)), {}, "complex128"),
        (npy(np.ones(50))[:-9], {}, "damaged"),
        (npz(x=np.ones(50))[:-9], {}, "damaged"),
        (npz(x=np.ones(5), weights=np.ones(4)), {}, "same number of rows"),
    ],
    ids=lambda value: repr(value)[:30],
)
def test_refusals(read, content, flags, message):
    with pytest.raises(ValueError, match=message):
        read(content, **flags)


@pytest.mark.parametrize(
    ("content", "flags", "values"),
    [
        ("x\tweight\n1,234\t1\n5,678\t0\n", {"decimal": "comma"}, [1.234, 5.678]),
        ("x\tweight\n1,234\t1\n5,678\t0\n", {"decimal": "point"}, [1234, 5678]),
        ("x;weight\n1.234,5;1\n5.678;0\n", {}, [1234.5, 5678]),
        ("0\n0.5\n1.5\n", {"header": 1}, [0.5, 1.5]),
        ("0\n0.5\n1.5\n", {"no_header": True}, [0, 0.5, 1.5]),
        ("0,1\n1,0.25\n1,1\n0,0.25\n", {"weights": 2}, [0, 1, 1, 0]),
        ("0,1,2\n0.5,1.5,1.0\n2.5,0.5,0.0\n", {"weights": 2}, [0.5, 2.5]),
        ("seed,42\nx,weight\n1.5,1\n2.5,0\n", {"header": 2}, [1.5, 2.5]),
        ("# x weight\n1.5 1\n2.5 0\n", {}, [1.5, 2.5]),
        ("x,weight\nTRUE,True\nfalse,FALSE\n", {}, [1, 0]),
        ("x,weight\n1.5D+01,1\n+.5,0\n", {}, [15, 0.5]),
        ("x,weight\nnan,7\n1.5,1\n2.5,0\n", {"skip": 1}, [1.5, 2.5]),
        ("n,x,weight\n10,7,1\n20,3,0\n30,4,1\n", {}, [7, 3, 4]),
        ('"b[1,2]",y,weight\n1.5,2.5,1\n', {"values": "B[1,2]"}, [1.5]),
        (npy(np.array([[3, 1], [200, 0]], np.uint8)), {"weights": 2}, [3, 200]),
        (npy(np.array([(1.5, 1)], [("x", "f4"), ("Weight", "?")])), {}, [1.5]),
        (npz(values=np.array([[1.5, 9], [2.5, 8]]), weights=np.ones(2)), {}, [1.5, 2.5]),
    ],
    ids=lambda value: repr(value)[:30],
)
def test_first_column_of_values(read, content, flags, values):
    assert read(content, **flags).values[0][:, 0].tolist() == values


def test_late_evidence_of_a_decimal_comma_is_used(read):
    chain = read("x\tweight\n" + "7\t1\n" * 15_000 + "1,234\t1\n2,5\t0\n")
    assert chain.values[0][-2:, 0].tolist() == [1.234, 2.5]


@pytest.mark.parametrize(
    ("content", "flags", "states"),
    [
        ("a\nb\na\nb\n", {}, "abab"),
        ("first\nb\na\nb\n", {"no_header": True}, ["first", "b", "a", "b"]),
        ("weather\nfog\nrain\nrain\n", {}, ["fog", "rain", "rain"]),
        ("state 1\nstate 2\nstate 1\n", {}, ["state 1", "state 2", "state 1"]),
        ("state\n2\n1.0\n2.000e+00\n", {}, "212"),
        ("code,rain\n3,6+\n1,0\n3,6+\n1,0\n", {}, ["6+", "0", "6+", "0"]),
        ("date,sky\n2020-01-01,a\n2020-01-02,b\n2020-01-03,a\n", {}, "aba"),
        ("state\nNA\nEU\n", {"na_is_state": True}, ["NA", "EU"]),
        ("state\n#1\n#2\n#1\n", {"comment": "none"}, ["#1", "#2", "#1"]),
        ("4\n7\n4\n", {"states": 1}, "474"),
        (npy(np.array(["a", "b", "a"])), {}, "aba"),
        (npy(np.array([2, 10, 2])), {"states": 1}, ["2", "10", "2"]),
    ],
    ids=lambda value: repr(value)[:30],
)
def test_sequences(read, content, flags, states):
    assert states_of(read(content, **flags)) == list(states)


def test_a_label_that_returns_late_is_not_a_header(read):
    assert len(states_of(read("rare\n" + "a\nb\n" * 500 + "rare\n"))) == 1002


@pytest.mark.parametrize(
    ("content", "note"),
    [
        ("start\na\nb\na\n", "took line 1 for column names"),
        ("state\na\n\nb\na\n", "from line 3; the rows on either side count as neighbours"),
        ("x,weight\n1.5,1\n# 2.5,0\n0.5,1\n", "from line 3"),
        ("My run\nx,weight\n1.5,1\n", "skipped the title above line 2"),
        ("x,who,weight\n1.5,me,1\n0.5,me,1\n", "ignored 'who'"),
        ("iter,x,weight\n1,1.5,1\n2,0.5,1\n5,2.5,0\n", "'iter' jumps to 5"),
        ("duration,weight\n1.5,1\n0.5,1\n", "--durations duration"),
        ("1.5 2.5 " * 10 + "\n" + "0.5 3.5 " * 10 + "\n", "more columns than rows"),
        ("state\nRain\nrain\n", "differ only in letter case"),
        ("state\nrain.\nrain\nｒａｉｎ\n", "'rain', 'rain.', 'ｒａｉｎ' differ only"),
    ],
)
def test_nothing_is_left_out_silently(read, content, note):
    assert note in " ".join(read(content).notes)


def test_a_file_with_nothing_to_guess_has_no_notes(read):
    assert read("x,y\n1.5,1\n0.5,0\n2.5,1\n").notes == ()


def test_files_with_different_labels_share_one_list(write):
    found = read_draws(write("state\nb\nc\nb\n"), write("state\na\nc\na\n", "other.csv"))
    assert [codes.tolist() for codes in found.atoms] == [[1, 2, 1], [0, 2, 0]]
    assert found.names == ("a", "b", "c")
    assert found.values[1].tolist() == [[1, 0, 0], [0, 0, 1], [1, 0, 0]]


def test_a_column_of_chains_is_never_run_together(read):
    found = read("chain,x,weight\n1,9,1\n2,8,1\n1,1.5,1\n2,2.5,0\n1,0.5,0\n", skip=1)
    assert [values.tolist() for values in found.values] == [[[1.5], [0.5]], [[2.5]]]

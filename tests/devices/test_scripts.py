"""The check for whoever has an accelerator, and the counting of launches."""

import contextlib
import dataclasses
import inspect

import check_accelerator
import jax
import numpy as np
import pytest
from benchmarks import _agreement as agreement
from benchmarks._launches import Count, Program
from benchmarks._many_chains import plain_queue
from core.oracles import assert_mean, short_paths

import jregen

pytestmark = [short_paths, pytest.mark.usefixtures("unoptimised")]


def test_without_an_accelerator_the_check_says_so_and_writes_nothing(tmp_path, capsys):
    assert check_accelerator.main(["--out", str(tmp_path)]) == 2
    assert "There is no accelerator" in capsys.readouterr().err
    assert not any(tmp_path.iterdir())


def test_a_rehearsal_writes_its_table_and_names_no_gpu(tmp_path):
    assert check_accelerator.main(["--quick", "--out", str(tmp_path)]) == 0
    text = (tmp_path / "accelerator.md").read_text()
    assert text.startswith("Measured on a CPU that runs the accelerator's loops")
    for precision in ("float32", "float64"):
        assert f"| {precision} | queue | Standard |" in text
    assert "| float64 | 16 | plain JAX |" in text


def test_a_check_that_runs_out_of_time_does_not_pass(tmp_path, monkeypatch):
    monkeypatch.setattr(check_accelerator, "LATEST_START", -1)
    assert check_accelerator.main(["--quick", "--out", str(tmp_path)]) == 1
    assert "Time ran out" in (tmp_path / "accelerator.md").read_text()


def test_a_case_that_fails_is_named_and_the_rest_are_kept(tmp_path, monkeypatch, capsys):
    broken = agreement.Case("a broken case", lambda cpu: 1 / 0)
    monkeypatch.setattr(agreement, "QUICK_CASES", [broken, *agreement.QUICK_CASES])
    assert check_accelerator.main(["--quick", "--out", str(tmp_path)]) == 1
    text = (tmp_path / "accelerator.md").read_text()
    assert "ZeroDivisionError ended a broken case in float32." in text
    assert "| float32 | queue | Standard |" in text
    assert "Traceback" in capsys.readouterr().err


def test_the_check_has_every_method():
    checked = {type(x).__name__ for x in (agreement._ONE_ATOM | agreement._TWO_ATOMS).values()}
    assert checked == {name for name, _ in inspect.getmembers(jregen.methods, inspect.isclass)}


@pytest.mark.parametrize(
    ("field", "change"), [("tavc", 1e-7), ("mean", np.nan), ("status", 1), ("mean", 0)]
)
def test_one_chain_that_differs_is_noticed(field, change):
    sound = jregen.simulate(jregen.models.TwoState(0.3), key=jax.random.key(0), steps=99, chains=4)
    changed = dataclasses.replace(sound, **{field: getattr(sound, field).at[2].add(change)})
    results = iter([changed, sound])
    case = agreement.Case("made up", lambda cpu: {"Derandomized": next(results)})
    (row,) = agreement.compare(case, contextlib.nullcontext, contextlib.nullcontext)
    assert row[-2:] == (["0 of 4", "agrees"] if change == 0 else ["1 of 4", "DIFFERS"])


def test_plain_jax_estimates_the_same_constant():
    assert_mean(plain_queue(jax.random.key(0), 512, 10_000), 29, bias=0.1)


PROGRAM = """HloModule made_up

%kernel (x: f64[]) -> f64[] {
  ROOT %a = f64[] fusion(%x), kind=kLoop, calls=%fused
}

%idle (x: f64[]) -> f64[] {
  ROOT %x = f64[] parameter(0)
}

%segment (x: f64[]) -> f64[] {
  %b = (f64[]) while(%x), condition=%idle, body=%kernel, config={"known_trip_count":{"n":"4"}}
  %c = f64[2]{0} copy(%b)
  ROOT %d = f64[] conditional(%c), branch_computations={%kernel, %idle}
}

ENTRY %main (x: f64[]) -> f64[] {
  %e = f64[] call(%x), to_apply=%kernel
  %f = (f64[], /*index=1*/f64[]) while(%e), condition=%kernel, body=%segment
  ROOT %g = (f64[]) while(%f), condition=%idle, body=%kernel
}
"""


def test_launches_and_waits_are_counted_by_segment():
    assert Program(PROGRAM).segment_and_rest() == (Count(6, 2), Count(2, 1))

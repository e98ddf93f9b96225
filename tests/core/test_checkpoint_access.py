"""A checkpoint that could not be saved is refused before the first step."""

import errno
import os
import pathlib

import jax
import pytest
from core.oracles import assert_same, short_paths

import jregen
from jregen import models, studies
from jregen.drivers import _kernel as kernel
from jregen.studies import _functions

pytestmark = [pytest.mark.usefixtures("unoptimised"), short_paths]

COIN, KEY = models.TwoState(0.2), jax.random.key(0)


def simulate(folder, steps=100, name="run", **settings):
    return jregen.simulate(COIN, key=KEY, steps=steps, checkpoint=folder / name, **settings)


def until(folder, half_width=0.2):
    target = {"half_width": half_width, "max_steps": 10**6, "min_dof": 20}
    return jregen.simulate_until(COIN, key=KEY, checkpoint=folder / "run", **target)


def study(method, folder, replications=4):
    size = {"steps": 64, "replications": replications, "burn_in": 0, "progress": False}
    return studies.compare(COIN, {"own": method}, key=KEY, checkpoint=folder, **size)


def spread(values, weights):
    return values.var()


DRIVERS = {
    "simulate": simulate,
    "whole_cycles": lambda folder: simulate(folder, whole_cycles=True),
    "until": until,
    "study": lambda folder: study(jregen.Derandomized(), folder),
    "functions": lambda folder: study(spread, folder),
}


def fail_writes(monkeypatch, folder, code=errno.EROFS):
    """Permissions would not stop root."""
    real = pathlib.Path.open

    def failing_open(path, mode="r", *rest, **more):
        if path.parent == folder.resolve() and mode != "rb":
            raise OSError(code, os.strerror(code))
        return real(path, mode, *rest, **more)

    monkeypatch.setattr(pathlib.Path, "open", failing_open)


def forbid_steps(monkeypatch):
    monkeypatch.setattr(kernel, "advance", lambda *_: pytest.fail("It took a step."))


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.mark.parametrize("driver", DRIVERS)
def test_a_new_run_is_refused(driver, tmp_path, monkeypatch):
    fail_writes(monkeypatch, tmp_path)
    forbid_steps(monkeypatch)
    monkeypatch.setattr(_functions, "map_groups", lambda *_: pytest.fail("It drew a path."))
    with pytest.raises(ValueError, match=r"cannot be written: Read-only.*folder that you can"):
        DRIVERS[driver](tmp_path)
    assert contents(tmp_path) == {}


@pytest.mark.parametrize("driver", DRIVERS)
def test_a_finished_run_is_read_back_from_a_read_only_folder(driver, tmp_path, monkeypatch):
    first = DRIVERS[driver](tmp_path)
    fail_writes(monkeypatch, tmp_path)
    assert repr(DRIVERS[driver](tmp_path)) == repr(first)


@pytest.mark.parametrize(
    ("driver", "longer"),
    [
        ("simulate", lambda folder: simulate(folder, 200)),
        ("until", lambda folder: until(folder, 0.05)),
        ("functions", lambda folder: study(spread, folder, 1000)),
    ],
)
def test_a_run_is_not_extended_if_its_file_cannot_be_replaced(
    driver, longer, tmp_path, monkeypatch
):
    def refuse(*_):
        raise PermissionError(errno.EPERM, "as in a folder with the sticky bit")

    DRIVERS[driver](tmp_path)
    before = contents(tmp_path)
    forbid_steps(monkeypatch)
    monkeypatch.setattr(os, "replace", refuse)
    with pytest.raises(ValueError, match=r"not permitted.*copy the checkpoint there"):
        longer(tmp_path)
    assert contents(tmp_path) == before


def test_finding_out_leaves_the_file_as_it_was(tmp_path, monkeypatch):
    def state():
        status = (tmp_path / "run").stat()
        return contents(tmp_path), status.st_mode, status.st_mtime_ns

    simulate(tmp_path)
    (tmp_path / "run").chmod(0o400)
    before = state()
    forbid_steps(monkeypatch)
    with pytest.raises(pytest.fail.Exception, match="took a step"):
        simulate(tmp_path, 200)
    assert state() == before


def test_a_full_disk_is_named_with_the_room_that_is_needed(tmp_path, monkeypatch):
    fail_writes(monkeypatch, tmp_path, errno.ENOSPC)
    with pytest.raises(ValueError, match=r"No space.*needs about [\d,]+ bytes"):
        simulate(tmp_path)


@pytest.mark.parametrize("name", ["n" * 255, "n." + "n" * 253, "é" * 125 + ".npz"], ids=len)
def test_the_longest_name_works_and_a_longer_one_is_refused(name, tmp_path, monkeypatch):
    simulate(tmp_path, name=name)
    assert_same(simulate(tmp_path, 200, name), jregen.simulate(COIN, key=KEY, steps=200))
    forbid_steps(monkeypatch)
    with pytest.raises(ValueError, match=r"too long\. Choose a shorter name"):
        simulate(tmp_path, name=name + "nn")
    assert list(contents(tmp_path)) == [name]


def test_a_link_into_a_missing_folder_is_refused(tmp_path, monkeypatch):
    (tmp_path / "run").symlink_to(tmp_path / "gone" / "run")
    forbid_steps(monkeypatch)
    with pytest.raises(ValueError, match=r"no file can be made in .*gone"):
        simulate(tmp_path)

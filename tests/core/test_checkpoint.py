"""A run that is stopped at any moment resumes to the result of an unbroken one."""

import functools
import json
import os
import pathlib
import shutil
import signal
import subprocess
import sys
import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from core.oracles import assert_same, short_paths, short_queues

import jregen
from jregen import models

pytestmark = [pytest.mark.usefixtures("unoptimised"), short_queues]

KEY = jax.random.key(7)
STORED = pathlib.Path(__file__).parent / "data"


def run(steps, load=0.5, method=None, **settings):
    settings = {"key": KEY, "chains": 3, "burn_in": 10} | settings
    method = method or jregen.Rerandomized(0.5)
    return jregen.simulate(models.WaitingTimes(load), method, steps=steps, **settings)


@pytest.fixture
def saved(tmp_path):
    run(1001, checkpoint=tmp_path / "run.ckpt")
    return tmp_path / "run.ckpt"


def edited(path, change):
    with np.load(path, allow_pickle=False) as archive:
        arrays = dict(archive)
    header = json.loads(arrays["header"].tobytes())
    change(header, arrays)
    with path.open("wb") as file:
        np.savez(file, **arrays | {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)})


def test_a_finished_run_repeats_and_extends_exactly_on_the_optimised_kernel(tmp_path):
    jax.config.update("jax_disable_most_optimizations", False)
    for steps in (1001, 1001, 1002, 5000):
        assert_same(run(steps, checkpoint=tmp_path / "run"), run(steps), rtol=0)
    assert [path.name for path in tmp_path.iterdir()] == ["run"]


def test_a_killed_run_resumes_on_other_devices(tmp_path):
    path = tmp_path / "run.ckpt"
    line = "run waiting-times --p 0.5 --chains 3 --burn-in 10 --seed 7 --steps 1e11"
    command = [sys.executable, "-m", "jregen", *line.split(), "--checkpoint-seconds", "1e-9"]
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "1"}
    with subprocess.Popen([*command, "--checkpoint", path], env=environment) as process:
        deadline = time.monotonic() + 300
        while not path.exists() and process.poll() is None and time.monotonic() < deadline:
            time.sleep(0.002)
        time.sleep(0.02)
        process.send_signal(signal.SIGKILL)
    with np.load(path, allow_pickle=False) as archive:
        steps = json.loads(archive["header"].tobytes())["clock"] + 1000
    assert_same(run(steps, checkpoint=path), run(steps))


def test_a_failed_write_leaves_the_old_file(saved, monkeypatch):
    def fill_the_disk(file, **arrays):
        file.write(b"half")
        raise OSError("disk full")

    before = saved.read_bytes()
    monkeypatch.setattr(np, "savez", fill_the_disk)
    with pytest.raises(OSError, match="disk full"):
        run(2000, checkpoint=saved)
    assert [path.read_bytes() for path in saved.parent.iterdir()] == [before]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"load": 0.5001}, "another model"),
        ({"method": jregen.Rerandomized(0.6)}, r"p=0\.5.*p=0\.6"),
        ({"key": jax.random.key(8)}, "with key"),
        ({"burn_in": 0}, "burn_in 10, not 0"),
        ({"steps": 500}, "more than asked for"),
    ],
)
def test_other_settings_are_refused(saved, change, message):
    before = saved.read_bytes()
    with pytest.raises(ValueError, match=message):
        run(**{"steps": 2000, "checkpoint": saved} | change)
    assert saved.read_bytes() == before


def queue_with_room(room):
    def step(length, key):
        up = jax.random.uniform(key) < 0.3
        return jnp.clip(length + jnp.where(up, 1, -1), 0, room), 1.0 * (length == 0)

    return jregen.Chain(lambda key: 0, step)


@short_paths
@pytest.mark.parametrize(
    ("first", "second"),
    [
        ({"model": queue_with_room(20)}, {"model": queue_with_room(100)}),
        ({"observe": lambda wait: wait > 20}, {"observe": lambda wait: wait > 40}),
        ({"observe": lambda x: x > np.r_[0, 20]}, {"observe": lambda x: x > np.r_[0, 40]}),
    ],
)
def test_a_model_that_differs_only_in_rare_states_is_refused_unless_trusted(
    first, second, tmp_path
):
    rest = {"model": models.WaitingTimes(0.5), "key": KEY, "checkpoint": tmp_path / "run"}
    saved = jregen.simulate(steps=200, **rest | first)
    with pytest.raises(ValueError, match=r"computation differs.*trust_checkpoint=True"):
        jregen.simulate(steps=200, **rest | second)
    assert_same(jregen.simulate(steps=200, trust_checkpoint=True, **rest | second), saved)


CUT = 3.0


def above_the_cut(x):
    return np.asarray(x > CUT, float)


def above(level):
    return lambda x: np.asarray(x > level, float)


class Above:
    def __call__(self, x):
        return above(3.0)(x)


def with_callback(callback, path, steps=200, **settings):
    def observe(x):
        return jax.pure_callback(callback, x, x, vmap_method="expand_dims")

    model = models.Independent(0.5)
    return jregen.simulate(
        model, key=KEY, steps=steps, observe=observe, checkpoint=path, **settings
    )


@short_paths
@pytest.mark.filterwarnings("error:The model has a callback")
@pytest.mark.parametrize(
    "make",
    [
        above,
        lambda level: above(np.array(level)),
        lambda level: lambda x, level=level: above(level)(x),
        lambda level: functools.partial(lambda x, cut: above(cut)(x), cut=level),
        lambda level: (lambda x: 1.0 * (x > 3)) if level == 3 else lambda x: 1.0 * (x > 3.5),
        lambda level: globals().update(CUT=level) or above_the_cut,
    ],
    ids=["closure", "array", "default", "partial", "literal", "global"],
)
def test_another_callback_is_refused_and_the_same_one_is_not(make, tmp_path):
    saved = with_callback(make(3.0), tmp_path / "run")
    with pytest.raises(ValueError, match="computation differs"):
        with_callback(make(3.5), tmp_path / "run")
    assert_same(with_callback(make(3.0), tmp_path / "run"), saved)


@short_paths
def test_a_callback_that_cannot_be_compared_resumes_with_a_warning(tmp_path):
    with_callback(Above(), tmp_path / "object")
    with_callback(above(3.0), tmp_path / "old")
    edited(tmp_path / "old", lambda header, arrays: header.pop("callbacks"))
    for callback, name in ((Above(), "object"), (above(3.0), "old")):
        with warnings.catch_warnings():
            warnings.filterwarnings("error", "The model has a callback")
            with_callback(callback, tmp_path / name, trust_checkpoint=True)
        with pytest.warns(UserWarning, match="callback that cannot be compared"):
            resumed = with_callback(callback, tmp_path / name, 3000)
        assert_same(resumed, with_callback(callback, None, 3000))


@short_paths
def test_every_setting_of_a_method_is_compared(tmp_path):
    run(1000, method=jregen.BatchMeans(40), checkpoint=tmp_path / "run")
    for other in (jregen.BatchMeans(5000), jregen.BatchMeans(40, covariance=True)):
        with pytest.raises(ValueError, match=r"with methods.*size=40"):
            run(2000, method=other, checkpoint=tmp_path / "run")


LEVEL = 1.0


def around_the_level(state, key):
    return LEVEL + jax.random.normal(key), 1.0


def test_a_new_chain_sees_a_changed_global(monkeypatch):
    means = []
    for level in (1.0, 50.0):
        monkeypatch.setitem(globals(), "LEVEL", level)
        chain = jregen.Chain(jax.random.normal, around_the_level)
        drawn = jregen.sample(chain, key=KEY, steps=200).values.mean()
        means.append([jregen.simulate(chain, key=KEY, steps=200).mean, drawn])
    np.testing.assert_allclose(np.diff(means, axis=0), 49)


@pytest.mark.parametrize(
    "damage",
    [
        lambda data: b"",
        lambda data: data[: len(data) // 2],
        lambda data: b"a user's own notes",
        lambda data: data.replace(b'"clock": 1', b'"clock": 2'),
    ],
)
def test_damage_is_refused(saved, damage):
    saved.write_bytes(content := damage(saved.read_bytes()))
    with pytest.raises(ValueError, match="damaged"):
        run(5000, checkpoint=saved)
    assert saved.read_bytes() == content


def test_a_newer_format_is_refused(saved):
    edited(saved, lambda header, arrays: header.update(version=4))
    with pytest.raises(ValueError, match="newer jregen"):
        run(2000, checkpoint=saved)


@short_paths
def test_format_1_still_opens(tmp_path):
    """The file was written by `run(1001, method=...)`. Never regenerate it: add a migration."""
    method = [
        jregen.Rerandomized(0.5),
        jregen.MultiAtom(1),
        jregen.Permuted(),
        jregen.BatchMeans(9),
    ]
    path = shutil.copy(STORED / "format1.ckpt", tmp_path)
    resumed, unbroken = run(3000, method=method, checkpoint=path), run(3000, method=method)
    for pair in zip(resumed, unbroken, strict=True):
        assert_same(*pair)


def test_counts_stay_exact_past_2_to_the_32_in_float32(tmp_path):
    """A saved chain is aged by 2^32 draws, which would take too long to simulate."""
    path, model, old = tmp_path / "run.ckpt", models.Independent(0.5), 2**32 - 64

    def age(header, arrays):
        for name in (name for name in arrays if name.startswith("running")):
            if arrays[name].shape == (2, 1) and (arrays[name] == 1024).all():
                arrays[name] = np.full((2, 1), old, arrays[name].dtype)
        header["clock"] = old

    with jax.enable_x64(False), warnings.catch_warnings(action="ignore"):
        jregen.simulate(model, key=KEY, steps=1024, chains=2, checkpoint=path)
        edited(path, age)
        runs = jregen.simulate(model, key=KEY, steps=old + 100_001, chains=2, checkpoint=path)
        assert runs.draws.tolist() == [old + 100_001] * 2
        assert runs.pool().draws == 2 * (old + 100_001)
    np.testing.assert_allclose(runs.time, old + 100_001, rtol=2e-7)
    np.testing.assert_allclose(runs.regenerations, (1023 + 100_001) / 2, rtol=2e-7)

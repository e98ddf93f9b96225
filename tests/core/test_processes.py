"""Two real processes on loopback share a run and its checkpoint."""

import contextlib
import json
import os
import signal
import socket
import subprocess
import sys
import time

import jax
import numpy as np
import pytest
from core.oracles import short_queues

import jregen

pytestmark = [pytest.mark.usefixtures("unoptimised"), short_queues]

LINE = "run waiting-times --p 0.5 --chains 3 --burn-in 10 --seed 7 --json"


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@contextlib.contextmanager
def started(count, *flags):
    """The command in so many processes. A proxy in the environment must not come between them."""
    cluster = ["--coordinator", f"127.0.0.1:{free_port()}", "--processes", "2", "--process-id"]
    environment = {name: x for name, x in os.environ.items() if "proxy" not in name.lower()}
    environment["JAX_NUM_CPU_DEVICES"] = "1"
    settings = {"env": environment, "stdout": subprocess.PIPE, "text": True}
    command = [sys.executable, "-m", "jregen", *LINE.split(), *flags]
    each = [[*cluster, "0"], [*cluster, "1"]] if count == 2 else [[]]
    processes = [subprocess.Popen(command + own, **settings) for own in each]
    try:
        yield processes
    finally:
        for process in processes:
            process.kill()


def run(steps, **settings):
    model, method = jregen.models.WaitingTimes(0.5), jregen.Rerandomized(0.5)
    rest = {"key": jax.random.key(7), "chains": 3, "burn_in": 10}
    return jregen.simulate(model, method, steps=steps, **rest, **settings)


def clock(path):
    with np.load(path) as archive:
        return json.loads(archive["header"].tobytes())["clock"]


def test_two_processes_extend_what_one_began_and_one_extends_it_again(tmp_path):
    run(1000, checkpoint=(path := tmp_path / "run"))
    with started(2, "--steps=5000", f"--checkpoint={path}") as processes:
        first, second = (process.communicate(timeout=300)[0] for process in processes)
        assert [process.returncode for process in processes] == [0, 0]
    (record,), alone = json.loads(first)["estimates"], run(5000).pool()
    assert second == ""
    np.testing.assert_allclose([record["mean"], record["tavc"]], [alone.mean, alone.tavc], 1e-10)
    np.testing.assert_allclose(run(9000, checkpoint=path).tavc, run(9000).tavc, 1e-10)
    assert clock(path) > 8900


def test_two_processes_refuse_together_a_checkpoint_that_cannot_be_written(tmp_path, capfd):
    (tmp_path / "run").symlink_to(tmp_path / "gone" / "run")
    with started(2, "--steps=1e11", f"--checkpoint={tmp_path / 'run'}") as processes:
        assert [process.wait(120) for process in processes] == [1, 1]
    assert capfd.readouterr().err.count("cannot be written") == 2


@pytest.mark.parametrize("count", [1, 2])
def test_sigterm_to_one_process_saves_the_run_and_ends_them_all(count, tmp_path):
    """The first timed save shows that the run is under way. The next is not due for 3 s."""
    path, deadline = tmp_path / "run", time.monotonic() + 300
    flags = "--steps=1e11", f"--checkpoint={path}", "--checkpoint-seconds=3"
    with started(count, *flags) as processes:
        while not path.exists() and processes[0].poll() is None and time.monotonic() < deadline:
            time.sleep(0.002)
        before = clock(path)
        processes[-1].send_signal(signal.SIGTERM)
        assert [process.wait(120) for process in processes] == [143] * count
    assert clock(path) > before
    steps = clock(path) + 1000
    np.testing.assert_allclose(run(steps, checkpoint=path).tavc, run(steps).tavc, 1e-10)

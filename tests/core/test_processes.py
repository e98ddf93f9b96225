"""Two real processes on loopback share a run and its checkpoint."""

import json
import os
import socket
import subprocess
import sys

import jax
import numpy as np
import pytest

import jregen

pytestmark = pytest.mark.usefixtures("unoptimised")

LINE = "run waiting-times --p 0.5 --chains 3 --burn-in 10 --seed 7 --json"


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def in_two_processes(*arguments):
    """What each prints. A proxy in the environment must not come between them."""
    cluster = ["--coordinator", f"127.0.0.1:{free_port()}", "--processes", "2", "--process-id"]
    environment = {name: x for name, x in os.environ.items() if "proxy" not in name.lower()}
    environment["JAX_NUM_CPU_DEVICES"] = "1"
    settings = {"env": environment, "stdout": subprocess.PIPE, "text": True}
    processes = [
        subprocess.Popen([sys.executable, *arguments, *cluster, i], **settings) for i in "01"
    ]
    try:
        outputs = [process.communicate(timeout=300)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert [process.returncode for process in processes] == [0, 0]
    return outputs


def test_two_processes_extend_what_one_began_and_one_extends_it_again(tmp_path):
    model, method, path = (
        jregen.models.WaitingTimes(0.5),
        jregen.Rerandomized(0.5),
        tmp_path / "run",
    )

    def run(steps, **settings):
        key = jax.random.key(7)
        return jregen.simulate(
            model, method, key=key, steps=steps, chains=3, burn_in=10, **settings
        )

    run(1000, checkpoint=path)
    first, second = in_two_processes(
        "-m", "jregen", *LINE.split(), "--steps=5000", f"--checkpoint={path}"
    )
    (record,), alone = json.loads(first)["estimates"], run(5000).pool()
    assert second == ""
    np.testing.assert_allclose([record["mean"], record["tavc"]], [alone.mean, alone.tavc], 1e-10)
    np.testing.assert_allclose(run(9000, checkpoint=path).tavc, run(9000).tavc, 1e-10)
    with np.load(path) as archive:
        assert json.loads(archive["header"].tobytes())["clock"] > 8900

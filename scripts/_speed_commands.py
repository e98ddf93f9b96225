"""Timing the command from cold."""

import os
import subprocess
import sys
import tempfile
import time
from typing import Any

import numpy as np
import pyarrow as pa
from _figure import Options, Rows, progress
from pyarrow import csv


def time_commands(options: Options) -> Rows:
    """Each of `options.commands`, and `analyze` on a CSV file of each of `options.file_rows`."""
    random, lines = np.random.default_rng(options.seed), list(options.commands)
    with tempfile.TemporaryDirectory() as folder:
        for rows in options.file_rows:
            table = pa.table({"value": random.normal(size=rows), "weight": random.random(rows)})
            csv.write_csv(table, os.path.join(folder, f"{rows}-rows.csv"))
            lines.append(f"analyze {rows}-rows.csv")
        return [_time_command(line, folder) for line in progress(lines, "commands")]


def _time_command(line: str, folder: str) -> dict[str, Any]:
    """The seconds and peak memory of the command in a new process, which compiles from nothing."""
    command = [sys.executable, "-m", "jregen", *line.split()]
    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    began = time.perf_counter()
    with subprocess.Popen(
        command, stdout=subprocess.DEVNULL, env=environment, cwd=folder
    ) as process:
        peak = _peak_megabytes(process)
    if process.returncode:
        raise SystemExit(f"jregen {line} failed.")
    seconds = time.perf_counter() - began
    return {"work": "command", "contender": line, "seconds": seconds, "megabytes": peak}


def _peak_megabytes(process: subprocess.Popen) -> float:
    """From Linux's own count; NaN elsewhere. `getrusage` would include this parent's memory."""
    peak = float("nan")
    while process.poll() is None:
        try:
            with open(f"/proc/{process.pid}/status") as status:
                peak = next((int(x.split()[1]) / 1e3 for x in status if "VmHWM" in x), peak)
        except OSError:
            pass
        time.sleep(0.02)
    return peak

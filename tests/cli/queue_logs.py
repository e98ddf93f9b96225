"""Logs of queues, as a simulator would write them."""

import numpy as np
import pandas as pd


def queue_log(seed, load, events=400):
    """An M/M/1 queue, with a row for each arrival and each departure."""
    random, rows, time, length = np.random.default_rng(seed), [], 0.0, 0
    for _ in range(events):
        rate = load + (length > 0)
        time += random.exponential(1 / rate)
        arrives = random.random() < load / rate
        length += 1 if arrives else -1
        rows.append((time, "arrival" if arrives else "departure", length, int(length > 0)))
    return pd.DataFrame(rows, columns=["time", "event", "length", "busy"])


def monitor(seed=0, loads=(("press", 0.7), ("kiln", 0.4)), replications=1):
    """The queues of several resources in one log. The time restarts with each replication."""
    runs = []
    for replication in range(1, replications + 1):
        queues = [
            queue_log([seed, replication, index], load).drop(columns="event").assign(resource=name)
            for index, (name, load) in enumerate(loads)
        ]
        runs.append(pd.concat(queues).sort_values("time").assign(replication=replication))
    return pd.concat(runs, ignore_index=True)


def time_average(runs, column):
    """Over some logs, in each of which a row holds until the next."""
    area = sum(np.diff(run["time"]) @ run[column][:-1] for run in runs)
    return area / sum(np.ptp(run["time"]) for run in runs)

"""Any file made by cutting or altering a good one gives a result or a one-line error."""

import faulthandler
import os
import random

import numpy as np
import pytest
from cli import file_samples as samples

ROUNDS = int(os.environ.get("JREGEN_DAMAGE_ROUNDS", "60"))
PIECES = [
    b"",
    b"\n",
    b",",
    b" ",
    b'"',
    b"#",
    b"-",
    b"&",
    b"0",
    b"9" * 20,
    b"nan",
    b"1e999",
    b"\xff",
    b"\0",
]


def damaged(content, name):
    data = content.encode() if isinstance(content, str) else content
    for seed in range(ROUNDS):
        chance, altered = random.Random(f"{name} {seed}"), data
        for _ in range(chance.choice([1, 1, 2, 5])):
            start = chance.randrange(min(len(altered), chance.choice([120, 10**9])) + 1)
            stop = start + chance.choice([0, 1, 1, 1, 4, 40, 10**9])
            other = chance.randrange(len(data))
            middle = chance.choice([*PIECES, chance.randbytes(1), data[other : other + 60]])
            altered = altered[:start] + middle + altered[stop:]
        yield altered


def results(read, content, name):
    # A hang inside a library's parser would not let an exception through.
    faulthandler.dump_traceback_later(60 + ROUNDS, exit=True, file=2)
    try:
        for data in damaged(content, name):
            try:
                yield read(data, name)
            except ValueError as error:
                assert str(error).startswith(name), data
                assert "\n" not in str(error), data
    finally:
        faulthandler.cancel_dump_traceback_later()


@pytest.mark.parametrize("name", [*samples.OF_DRAWS, "long.csv"])
def test_draws(read, name):
    long = "step,walker,x,weight\n" + samples.rows(
        *divmod(samples.STEPS, 2), abs(samples.DRAWS) / 3, delimiter=","
    )
    for found in results(read, samples.OF_DRAWS.get(name, [long])[0], name):
        for values in found.values:
            assert values.shape[1] == len(found.names)
            assert len(values) and np.isfinite(values).all(0).any()
            assert np.isfinite(values).all() or "no finite number" in " ".join(found.notes)


@pytest.mark.parametrize("name", samples.OF_MOVES)
def test_matrices(read_square, name):
    for matrix in results(read_square, samples.OF_MOVES[name], name):
        assert matrix.entries.shape == (len(matrix.labels),) * 2
        slack = 1e-9 * abs(matrix.entries).max()
        assert matrix.entries.sum(axis=1) == pytest.approx(
            0 if matrix.is_generator else 1, abs=slack
        )

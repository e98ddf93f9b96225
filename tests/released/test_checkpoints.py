"""A checkpoint that a released version wrote resumes to the results that it gave there."""

import json
import pathlib
import shutil

import numpy as np
import pytest
from core.oracles import short_paths
from released.runs import RESUMED, RUNS, numbers

DATA = pathlib.Path(__file__).parent / "data"
# From format 2 on, the trace of a user's code is part of its identity, and that changes with JAX.
WITH_USERS_CODE = {"pytree", "hitting", "own_chain", "sampler"}


@short_paths
@pytest.mark.usefixtures("unoptimised")
@pytest.mark.parametrize("path", sorted(DATA.glob("*/*.ckpt")), ids=lambda x: x.as_posix()[-24:])
def test_a_stored_checkpoint_resumes_to_its_results(path, tmp_path):
    expected = json.loads(path.with_name("results.json").read_text())[path.stem]
    trusted = path.parent.name != "format1" and path.stem in WITH_USERS_CODE
    run = RUNS[path.stem]
    found = numbers(run(RESUMED, shutil.copy(path, tmp_path), trust_checkpoint=trusted))
    for new, old in zip(found, expected, strict=True):
        for name in old:
            tolerance = 1e-4 if path.stem == "float32" else 1e-9
            np.testing.assert_allclose(new[name], old[name], tolerance, err_msg=name)


@short_paths
@pytest.mark.usefixtures("unoptimised")
@pytest.mark.parametrize("name", ["derandomized", "own_chain", "whole_cycles", "float32"])
def test_the_blocks_of_format_2_give_the_interval_of_an_unbroken_run(name, tmp_path):
    path = shutil.copy(DATA / "format2" / f"{name}.ckpt", tmp_path)
    runs = (
        RUNS[name](RESUMED, path, trust_checkpoint=name in WITH_USERS_CODE),
        RUNS[name](RESUMED, None),
    )
    resumed, unbroken = (run[0] if isinstance(run, list) else run for run in runs)
    assert np.all(unbroken._skew != 0)
    np.testing.assert_allclose(resumed._skew, unbroken._skew, 1e-3 if name == "float32" else 1e-9)
    np.testing.assert_allclose(resumed.interval(), unbroken.interval(), 1e-5)

"""One table says which status wins."""

import dataclasses
import itertools

import numpy as np
import pytest
from core.oracles import random_path, short_paths

import jregen
from jregen import Status
from jregen.checks._precedence import PRECEDENCE, Drift, status_of, winner


def status_for(*found):
    findings = {finding: np.bool_(finding in found) for finding in (*PRECEDENCE, *Drift)}
    return Status(status_of(winner(findings)))


def test_every_status_has_its_place_and_faults_come_first():
    assert sorted(PRECEDENCE) == sorted(Status)[1:]
    assert list(PRECEDENCE) == sorted(PRECEDENCE, key=lambda status: not status.is_fault)
    assert status_for() == Status.OK


def test_of_two_statuses_the_earlier_wins_unless_the_later_explains_it():
    for first, second in itertools.combinations(PRECEDENCE, 2):
        assert status_for(first, second) == (second if second in PRECEDENCE[first] else first)


@pytest.mark.parametrize(
    ("found", "expected"),
    [
        ((Status.CHAINS_DISAGREE, Status.DRIFT), Status.DRIFT),
        ((Status.CHAINS_DISAGREE, Status.DRIFT, Status.BAD_START), Status.BAD_START),
        ((Status.STARTUP_BIAS, Status.DRIFT), Status.STARTUP_BIAS),
        ((Status.STARTUP_BIAS, Status.DRIFT, Drift.LARGE), Status.DRIFT),
        ((Status.SHARED_RANDOMNESS, Status.DRIFT), Status.SHARED_RANDOMNESS),
        ((Status.SHARED_RANDOMNESS, Status.DRIFT, Drift.SMOOTH), Status.DRIFT),
    ],
)
def test_the_status_names_the_cause(found, expected):
    assert status_for(*found) == expected


@short_paths
def test_a_function_of_means_inherits_the_status_that_wins():
    result = jregen.estimate(*random_path(1000, columns=(2,)), jregen.Derandomized(covariance=True))
    both = np.array([Status.WRONG_WEIGHTS, Status.BAD_START], np.int32)
    result = dataclasses.replace(result, status=both)
    assert jregen.diagnostics.function_of_means(result, sum).status == Status.BAD_START

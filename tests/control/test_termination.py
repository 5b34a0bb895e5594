"""When a run is over, from numbers alone."""

import subprocess
import sys
from math import inf, nan

import pytest

from decsp_mpi.control.termination import (
    Course,
    Criteria,
    ErrorEstimate,
    Reason,
    Record,
    Residuals,
    needs_error_estimate,
    reason_to_stop,
)
from tests.commands import ROOT

CRITERIA = Criteria(tol=1e-8, most_growth=1e10, most_forecast=1e6)


def record(now=100, residual=1e-9, disagreement=1e-9, error=1e-6, estimated=1e-6, **rest):
    rest = {"estimate": ErrorEstimate(now, residual, estimated)} | rest
    return Record(Residuals(now, residual, disagreement, error), **rest)


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({}, Reason.CONVERGED),
        ({"residual": 2e-8}, None),
        ({"disagreement": 2e-8}, None),
        ({"error": 2e-4}, None),
        ({"estimated": 2e-4}, None),
        ({"residual": nan}, None),
        ({"is_convex_concave": False}, Reason.NO_SADDLE_POINT),
        ({"is_finite": False}, Reason.BLOWN_UP),
        ({"growth": 2e10}, Reason.BLOWN_UP),
        ({"residual": 1, "now": 20_000, "forecast": 2e6}, Reason.TOO_SLOW),
        ({"residual": 1, "now": 20_000, "forecast": 2e6, "is_badly_scaled": False}, None),
        ({"residual": 1, "now": 19_999, "forecast": 2e6}, None),
        ({"residual": 1, "now": 20_000, "forecast": 9e5}, None),
        ({"residual": 1, "now": 20_000, "forecast": 2e6, "is_final": True}, None),
    ],
    ids=str,
)
def test_reasons(changes, reason):
    assert reason_to_stop(record(**changes), CRITERIA) is reason


@pytest.mark.parametrize(
    ("course", "now", "residual", "reason"),
    [
        (Course(growth=2e12, is_clear=True), 100, 1, Reason.UNBOUNDED),
        (Course(growth=2e12), 100, 1, Reason.ASTRAY),
        (Course(growth=2e6, is_clear=True), 100, 1, None),
        (Course(growth=2e6, is_clear=True), 201, 1e-6, Reason.UNBOUNDED),
        (Course(growth=2e6), 5001, 1, Reason.ASTRAY),
        (Course(is_clear=True), 5001, 1, Reason.STALLED),
        (Course(is_blocked=True), 200, 1, None),
        (Course(is_blocked=True), 201, 1, Reason.BLOWN_UP),
        (Course(drifts=60), 100, 1e-9, Reason.UNATTAINED),
        (Course(growth=1e11, drifts=59), 100, 1, None),
        (Course(milestone=100), 401, 1e-6, Reason.AT_ROUNDING),
        (Course(milestone=100), 400, 1e-6, None),
        (Course(milestone=100), 6000, 1e-3, None),
        (Course(milestone=100), 6001, 1e-3, Reason.STALLED),
    ],
    ids=str,
)
def test_reasons_that_follow_from_milestones(course, now, residual, reason):
    assert reason_to_stop(record(now, residual, course=course), CRITERIA._replace(precision=1e-8)) is reason


def test_a_run_that_is_stuck_where_it_is_not_convex_concave_ends_early():
    stuck = record(201, 1, course=Course())
    assert reason_to_stop(stuck, CRITERIA) is None
    assert reason_to_stop(stuck._replace(is_convex_concave=False), CRITERIA) is Reason.STALLED


def test_without_a_tolerance_or_a_limit_nothing_ends_a_run():
    assert reason_to_stop(record(residual=0, disagreement=0, error=0, estimated=0), Criteria(tol=0)) is None
    assert reason_to_stop(record(now=10**6, residual=1, forecast=inf), Criteria(tol=1e-8)) is None


@pytest.mark.parametrize(
    ("changes", "reason"), [({}, None), ({"now": 0}, Reason.BLOWN_UP), ({"is_final": True}, Reason.BLOWN_UP)]
)
def test_a_safeguard_gets_its_chance_if_it_can_go_back(changes, reason):
    assert reason_to_stop(record(is_finite=False, **changes), CRITERIA._replace(may_recover=True)) is reason


@pytest.mark.parametrize(
    ("changes", "is_needed"),
    [
        ({"estimate": ErrorEstimate()}, True),
        ({"estimate": ErrorEstimate(), "residual": 1e-7}, False),
        ({"estimate": ErrorEstimate(100, 1e-9, 0.5)}, False),
        ({"estimate": ErrorEstimate(90, 2e-9, 0.5)}, False),
        ({"estimate": ErrorEstimate(90, 2e-9, 0.5), "is_final": True}, True),
        ({"estimate": ErrorEstimate(60, 2e-9, 0.5)}, True),
        ({"estimate": ErrorEstimate(90, 2e-8, 0.5)}, True),
        ({"estimate": ErrorEstimate(90, 2e-9, 1.5e-4)}, True),
    ],
    ids=str,
)
def test_the_error_is_estimated_only_where_that_may_end_the_run(changes, is_needed):
    assert needs_error_estimate(record(**changes), CRITERIA) == is_needed


@pytest.mark.launches
def test_it_needs_neither_mpi_nor_numpy():
    script = "import sys, decsp_mpi.control.termination; sys.exit(bool({'mpi4py', 'numpy'} & {*sys.modules}))"
    subprocess.run([sys.executable, "-c", script], check=True, cwd=ROOT)

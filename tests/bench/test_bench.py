"""The benchmarks run and report. How fast they are is no test."""

import json

import pytest

from decsp_mpi.bench import BENCHMARKS
from decsp_mpi.bench.harness import medians
from tests.commands import decsp


def test_contestants_take_turns():
    clock = iter([1, 10, 9, 20, 2, 90])
    assert medians({"a": lambda: next(clock), "b": lambda: next(clock)}, 3) == {"a": 2, "b": 20}


@pytest.mark.launches
def test_every_benchmark_that_needs_no_root():
    names = [name for name in BENCHMARKS if name != "links"]
    job = decsp("bench", *names, "--quick", "--ranks", 2, "--repeats", 1, "--json", timeout=400)
    assert job.returncode == 0, job.stderr
    figures = [json.loads(line) for line in job.stdout.splitlines()]
    assert {figure["benchmark"] for figure in figures} == set(names)
    assert all(figure["value"] > 0 for figure in figures if "memory" not in figure["name"])


@pytest.mark.launches
def test_bad_data_is_reported():
    job = decsp("bench", "--data", "missing.svm", "--ranks", 2)
    assert job.returncode == 2
    assert "missing.svm" in job.stderr

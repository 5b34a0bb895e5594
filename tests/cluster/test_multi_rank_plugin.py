"""Multi-rank tests report one by one, whichever way one of them goes wrong."""

import re

import pytest

from decsp_mpi.network.launching.mpirun import run_job
from tests.commands import ENVIRONMENT
from tests.scripts import run_python

pytestmark = pytest.mark.launches

TESTS = """
import os, time, pytest

pytestmark = pytest.mark.mpi

def test_fails_on_the_last_rank(comm):
    assert comm.rank < 3, "the planted failure"

def test_passes(comm):
    assert comm.allreduce(1) == 4

def test_skips(comm):
    pytest.skip("not today")

def test_leaves_the_others_waiting(comm):
    assert comm.rank != 2, "the lone failure"
    comm.barrier()

def test_dies(comm):
    os._exit(9) if comm.rank == 1 else comm.barrier()

def test_hangs(comm):
    time.sleep(1000)

def test_runs_after_those(comm):
    assert comm.allreduce(1) == 4
"""


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "pytest.ini").write_text(
        "[pytest]\nmarkers = mpi\naddopts = -v --color=no -p tests.multi_rank\n"
    )
    (tmp_path / "test_planted.py").write_text(TESTS)
    return tmp_path


def outcomes(output):
    return dict(re.findall(r"^test_planted.py::test_(\w+) ([A-Z]+)", output, re.MULTILINE))


def test_under_plain_pytest(folder):
    done = run_python("-m", "pytest", "-k", "not hangs", cwd=folder)
    assert done.returncode == 1 and outcomes(done.stdout) == {
        "fails_on_the_last_rank": "FAILED",
        "passes": "PASSED",
        "skips": "SKIPPED",
        "leaves_the_others_waiting": "FAILED",
        "dies": "FAILED",
        "runs_after_those": "PASSED",
    }
    assert all(words in done.stdout for words in ("On rank 3", "planted failure", "lone failure"))


def test_one_test_by_name_and_a_hang(folder):
    done = run_python("-m", "pytest", "-k", "hangs", cwd=folder, environment={"DECSP_TEST_SECONDS": "2"})
    assert outcomes(done.stdout) == {"hangs": "FAILED"} and "took over 2 s" in done.stdout


def test_under_mpirun(folder):
    job = run_job(4, ["-m", "pytest", "-k", "last_rank or passes"], 120, cwd=folder, environment=ENVIRONMENT)
    assert job.returncode and outcomes(job.stdout) == {"fails_on_the_last_rank": "FAILED", "passes": "PASSED"}

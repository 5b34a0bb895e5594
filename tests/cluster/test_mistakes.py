"""Scripts under mpirun in which one rank fails, or is slow."""

import re
import subprocess
from contextlib import ExitStack

import pytest

from decsp_mpi.network.jobs import finish_job, start_job
from tests.cluster.support import hosts_or_skip
from tests.commands import ENVIRONMENT
from tests.scripts import run_python

pytestmark = pytest.mark.launches

START = """
import sys, time, decsp_mpi
from mpi4py import MPI
rank = MPI.COMM_WORLD.rank

def solve(gradient=lambda x, y, _: (x - 1, -y), **options):
    return decsp_mpi.solve(decsp_mpi.Problem(gradient, 2, 1), **options)

def slow(x, y, _):  # Its calls in the set-up take rank 1 about three times the timeout.
    calls.append(None)
    time.sleep(0.15 * (rank == 1 and len(calls) <= 20))
    return x - 1, -y

def endless(x, y, _):
    while rank == 1 and calls:
        decsp_mpi.prox.Ball(1)(x)
    calls.append(None)
    return x - 1, -y

calls = []
"""
SLOW = "print('rounds:', solve(slow, hang_timeout=1, tol=0, rounds=5).rounds)"
# name: the rest of the script, the job's status (None for any but 0), and what it must print
CASES = {
    "raises first": ("1 / rank; solve()", None, "ZeroDivisionError"),
    "raises between, with a hook": (
        "sys.excepthook = lambda kind, *_: print('mine', kind); solve(); 1 / rank; solve()",
        None,
        "mine <class 'ZeroDivisionError'>",
    ),
    "exits with a message": ("rank or sys.exit('no such file'); solve()", None, "no such file"),
    "all exit alike": ("print('done'); sys.exit(75)", 75, "done"),
    "one ends early and well": (
        "try: sys.exit(1)\nexcept SystemExit as e: assert e.code == 1\n"
        "rank and sys.exit(); time.sleep(6); print('went on')",
        0,
        "went on",
    ),
    "slow set-up": (SLOW, 0, "rounds: 5"),
    "endless gradient": ("solve(endless, hang_timeout=1)", None, "Rank 1 on .* hangs"),
}


@pytest.fixture(scope="module")
def jobs():
    """All at once, since they spend their time waiting."""
    options = {"environment": ENVIRONMENT | {"OMPI_MCA_mpi_yield_when_idle": "1"}, "stdout": subprocess.PIPE}
    with ExitStack() as stack:
        started = {}
        for name, (script, _, _) in CASES.items():
            ranks = 3 if script == SLOW else 2
            job = start_job(ranks, ["-c", START + script], stderr=subprocess.STDOUT, **options)
            started[name] = stack.enter_context(job)
            stack.callback(job.terminate)
        yield started


@pytest.mark.parametrize("name", CASES)
def test_the_job_ends_as_it_should(jobs, name):
    job, (_, status, words) = finish_job(jobs[name], 90), CASES[name]
    assert job.returncode != 0 if status is None else job.returncode == status, job.stdout
    assert re.search(words, job.stdout), job.stdout


@pytest.mark.cluster
def test_a_slow_set_up_on_another_host_is_waited_for():
    with hosts_or_skip(3) as hosts:
        job = hosts.run_job(3, ["-c", START + SLOW], 90, environment=ENVIRONMENT)
    assert (job.returncode, job.stdout.count("rounds: 5")) == (0, 3), job.stderr


def test_the_import_starts_no_mpi_and_leaves_a_lone_process_as_it_was():
    script = "import sys; before = sys.exit, sys.excepthook; from decsp_mpi import launch\n"
    script += "print(before == (sys.exit, sys.excepthook), {'mpi4py.MPI', 'numpy'} & sys.modules.keys())"
    assert run_python("-c", script).stdout == "True set()\n"

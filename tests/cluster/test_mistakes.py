"""Scripts under mpirun in which one rank fails, or is slow."""

import re
import subprocess
from contextlib import ExitStack

import pytest

from decsp_mpi.network.launching.mpirun import finish_job, run_job, start_job
from tests.cluster.support import hosts_or_skip
from tests.commands import ENVIRONMENT
from tests.scripts import run_python

pytestmark = pytest.mark.launches

START = """
import sys, time, decsp_mpi.engine.solve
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
    "reports long after the others have a status": (
        "solve(); rank or (time.sleep(7), print('reported')); sys.exit(75)",
        75,
        "reported",
    ),
    "a status, while another rank takes any message": (
        "solve(); rank and sys.exit(75); time.sleep(2); print('stray:', MPI.COMM_WORLD.Iprobe())",
        75,
        "stray: False",
    ),
    "a status between two solves": (
        "solve(); rank and sys.exit(3); solve()",
        3,
        "Rank 1 has ended with status 3 while rank 0 waits",
    ),
    "a message after a solve": (
        "solve(); rank and sys.exit('no disk'); MPI.COMM_WORLD.Barrier()",
        None,
        "no disk",
    ),
    "a status before any solve": (
        "print('ran'); rank and sys.exit(3); MPI.COMM_WORLD.Barrier()",
        None,
        "ran",
    ),
    "raises SystemExit": (
        "if rank: raise SystemExit(3)\nsolve(hang_timeout=1)",
        None,
        "Rank 0 on .* has waited in vain for rank 1 to call solve.* Every rank has to call it",
    ),
    "solves on one rank, after loading on all": (
        "decsp_mpi.load_data('synthetic:20x2'); rank or solve(comm=MPI.COMM_WORLD)",
        None,
        "Rank 1 has ended while rank 0 waits",
    ),
    "one rank is late": (
        "time.sleep(8 * rank); print(solve().stop_reason)",
        0,
        "(?s)Rank 0 on .* to call solve, and goes on waiting.*converged",
    ),
    "one rank finalizes by itself": ("solve(); rank and MPI.Finalize(); print('done')", 0, "done"),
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


def test_the_timeout_covers_the_start_of_mpi():
    script = "import time, decsp_mpi as d; from decsp_mpi.network.launching.mpi_init import launched\n"
    script += "time.sleep(80 * launched()[1]); d.solve(d.Problem(lambda x, y, _: x, 1, 0), hang_timeout=1)"
    job = run_job(2, ["-c", script], 60, environment=ENVIRONMENT)
    assert job.returncode and "Every rank has to call it" in job.stderr, job.stderr


@pytest.mark.parametrize(("asked", "level"), [("", "FUNNELED"), ("multiple", "MULTIPLE")])
def test_the_thread_level_is_the_users(asked, level):
    script = "from decsp_mpi.network.launching.mpi_init import start_mpi; mpi = start_mpi()\n"
    script += f"print(mpi.Query_thread() == mpi.THREAD_{level})\n"
    script += "try: mpi.COMM_WORLD.Send(b'', 5)\nexcept mpi.Exception: print('raises')"
    environment = {"MPI4PY_RC_THREAD_LEVEL": asked} if asked else {}
    assert run_python("-c", script, environment=environment).stdout == "True\nraises\n"
